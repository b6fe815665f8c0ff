"""The mediator's config."""

from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from cachepact.agreement.document import Agreement
from cachepact.inputs.terms import TERM_KEYS, terms_from
from cachepact.outputs.notices import warn_user
from cachepact.protocol.engine import Options
from cachepact.protocol.terms import CP, Terms
from cachepact.runtime.config import (
    SEALED_KEYS,
    Config,
    refuse_round_limits,
    without_sealed_terms,
)
from cachepact.runtime.settings import MediatorSettings
from cachepact.runtime.wire.opening import UNKNOWN_PRICE


class MediatorConfig(Config, MediatorSettings):
    @model_validator(mode="before")
    @classmethod
    def _is_blind_without_a_price(cls, content: Any) -> Any:
        tables = [content, *_tables(content.get("cdn")).values()]
        return content if any("price" in t for t in tables) else {"blind": True, **content}

    @model_validator(mode="after")
    def _has_no_round_limits_if_sealed(self) -> Self:
        if self.sealed:
            refuse_round_limits(self.model_fields_set)
        return self

    @cached_property
    def blinded(self) -> "MediatorConfig":
        """This config as it is used with agents that ask for blind mode."""
        if self.blind:
            return self
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return MediatorConfig.model_construct(None, **given | {"blind": True})

    @cached_property
    def terms(self) -> Terms:
        if not self.blind:
            return super().terms
        stated = {key: getattr(self, key) for key in self.model_fields_set & set(TERM_KEYS)}
        return terms_from(without_sealed_terms(stated) | {"price": UNKNOWN_PRICE}, "the terms")

    @cached_property
    def predecessor(self) -> Agreement | None:
        return None if self.blind else super().predecessor

    def may_know(self, party: str) -> bool:
        """Tell whether ``party`` may hear of all the others. One of several CDNs may not."""
        return party == CP or len(self.terms.offers) == 1

    def warn_about_unused(self) -> None:
        """Warn about the keys that a blind mediator leaves to the agents."""
        given = self.model_fields_set.union(*_tables(self.cdn).values())
        unused = [f"`{key}`" for key in (*SEALED_KEYS, "follows") if key in given]
        if self.blind and unused:
            warn_user(
                f"in blind mode the mediator does not use {', '.join(unused)}; remove what it need "
                "not know from its config. The agents compare these with each other."
            )

    @property
    def options(self) -> Options:
        return Options(
            mode=self.mode, gap=self.gap, max_rounds=self.max_rounds, penalty=self.penalty
        )


def _tables(named: object) -> dict[str, dict[str, Any]]:
    """Return the CDNs' tables of a config. ``terms_from`` reports anything else in their place."""
    tables = named if isinstance(named, dict) else {}
    return {name: table for name, table in tables.items() if isinstance(table, dict)}
