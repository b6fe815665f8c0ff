"""How a config is read and checked. ``settings`` declares its keys."""

import difflib
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, model_validator

from cachepact.agreement.document import Agreement
from cachepact.agreement.part import Clauses
from cachepact.agreement.renewal import clauses_for, read_predecessor, record_renewal
from cachepact.errors import InputError
from cachepact.formats.text.toml import read_toml
from cachepact.inputs.terms import CEILING_KEYS, CONDITION_KEYS, TERM_KEYS, terms_from
from cachepact.protocol.terms import CP, ONLY_CDN, Terms, ceilings_text
from cachepact.runtime.settings import CommonSettings, TermSettings
from cachepact.runtime.wire.capabilities import BLIND, FORMAT_2, FORMAT_3, POWER, SEALED

SEALED_KEYS = ("price", *CEILING_KEYS, *CONDITION_KEYS)
"""The terms that in blind mode only the agents have."""


def without_sealed_terms(content: Mapping[str, Any]) -> dict[str, Any]:
    """Remove from a config or terms all that a blind mediator must not know."""
    kept = {key: value for key, value in content.items() if key not in SEALED_KEYS}
    if isinstance(named := kept.get("cdn"), dict):
        kept["cdn"] = {
            n: without_sealed_terms(t) if isinstance(t, dict) else t for n, t in named.items()
        }
    return kept


def refuse_round_limits(given: Collection[str]) -> None:
    """Refuse the mediator's settings that only ADMM has, in a negotiation by sealed bids."""
    if unused := [f"`{key}`" for key in ("gap", "max_rounds", "penalty") if key in given]:
        raise InputError(f"sealed bids take no rounds of ADMM, so leave out {' and '.join(unused)}")


class Config(CommonSettings, TermSettings):
    """What all three configs have, and how one is read."""

    _path: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_blind_if_sealed(cls, content: Any) -> Any:
        if content.get("sealed") is not True:
            return content
        if content.get("blind") is False:
            raise InputError("`sealed = true` implies blind mode, so remove `blind = false`")
        return {"blind": True, **content}

    @cached_property
    def terms(self) -> Terms:
        """The terms, with the CDNs sorted by name, so the configs may list them in any order."""
        stated = self.model_fields_set & set(TERM_KEYS)
        return terms_from({key: getattr(self, key) for key in stated}, "the terms")

    @cached_property
    def predecessor(self) -> Agreement | None:
        """The agreement that the new one is to follow."""
        if self.follows is None:
            return None
        if self.follows.resolve() == self.out.resolve():
            raise InputError("`follows` names the last negotiation's folder, so give another --out")
        earlier = read_predecessor(self.follows)
        if self.party not in (earlier.signers or earlier.parts):
            raise InputError(
                f"cannot follow {self.follows}: its agreement has no part for {self.party!r}; name "
                "this process's own results, or none if it took no part"
            )
        return earlier

    @property
    def party(self) -> str:
        """The party whose part of an agreement this process sees. The mediator sees the CP's."""
        return CP

    def facts(self) -> list[tuple[str, str]]:
        """Return the name and the wording of each stated condition, for ``--check``."""
        last = self.predecessor
        follows = [("follows", f"agreement {last.digest[:16]}")] if last else []
        blind = [("blind", "the mediator gets no id, size or price")] if self.blind else []
        if self.sealed:
            blind.append(("sealed", "the mediator gets masked bids, and the parties only the deal"))
        ceilings = [
            (f"terms of {o.name}", f"price {o.price:g}{ceilings_text(o.rebate_cap, o.tiers)}")
            for o in self.terms.offers
            if o.has_ceilings
        ]
        return self.terms.facts() + ceilings + follows + blind

    @property
    def needs(self) -> list[str]:
        """The capabilities that every process must have for these terms."""
        needs = {
            FORMAT_2: self.clauses(self.party).stated,
            FORMAT_3: any(offer.has_ceilings for offer in self.terms.offers),
            POWER: self.terms.power,
            BLIND: self.blind,
            SEALED: self.sealed,
        }
        return [name for name, stated in needs.items() if stated]

    def clauses(self, party: str) -> Clauses:
        """Return the clauses for ``party`` that every config states, and that format 2 signs."""
        return clauses_for(party, self.terms.conditions, self.predecessor)

    def record_renewal(self, agreement: Agreement) -> None:
        """Leave a copy of the new agreement beside the one that it ends, if it ends one."""
        if self.follows and self.predecessor:
            record_renewal(self.follows, self.predecessor, agreement)

    @model_validator(mode="after")
    def _has_valid_terms(self) -> Self:
        _ = self.terms, self.predecessor
        return self

    @classmethod
    def read(cls, path: Path, out: Path | None = None, follows: Path | None = None) -> Self:
        """Read a config file, or raise an ``InputError`` with each of its faults.

        ``out`` and ``follows`` override the file's, and are relative to the working folder.
        """
        given = {"out": out, "follows": follows}
        content = read_toml(path) | {k: v.expanduser().absolute() for k, v in given.items() if v}
        try:
            config = cls.model_validate(content, context=path.parent)
        except ValidationError as error:
            named = content.get("cdn")
            parties = {ONLY_CDN, *(named if isinstance(named, dict) else ())}
            problems = (f"{path}: {cls._explain(e, parties)}" for e in error.errors())
            raise InputError(problems) from None
        config._path = path
        return config

    @classmethod
    def _explain(cls, error: Any, parties: set[str]) -> str:
        key = ".".join(map(str, error["loc"]))
        # In [signing_keys] a party's name is in its place, even if a setting has the same name.
        if len(error["loc"]) > 1 and (last := error["loc"][-1]) in set(cls.model_fields) - parties:
            return f"the key `{last}` must stand above the first [table]"
        if error["type"] == "missing":
            return f"the key `{key}` is missing"
        if error["type"] == "extra_forbidden":
            close = difflib.get_close_matches(key, cls.model_fields, n=1)
            return f"unknown key `{key}`" + (f"; did you mean `{close[0]}`?" if close else "")
        cause = str(error.get("ctx", {}).get("error") or error["msg"])
        return f"`{key}`: {cause}" if key else cause
