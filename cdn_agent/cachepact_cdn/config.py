"""A CDN's config. docs/how-to/operations.md describes each key."""

from dataclasses import fields
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from cachepact.api.log_options import LogOptions
from cachepact.errors import InputError
from cachepact.protocol.terms import CP
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.config import Location


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_text(value: object) -> object:
    """Turn a date back into text, since TOML reads one without quotes as a date."""
    return value.isoformat() if hasattr(value, "isoformat") else value


_Bucket = Annotated[str, Field(pattern="^[a-zA-Z][a-zA-Z0-9+]+://")]


class CdnConfig(AgentConfig):
    max_churn: float = Field(0.6, ge=0, le=1)
    log: Annotated[list[_Bucket | Location] | None, BeforeValidator(_listed)] = None
    log_item: str | None = None
    log_fields: dict[str, str] | None = None
    log_request_size: str | None = None
    log_location: str | None = None
    log_start: Annotated[str | None, BeforeValidator(_as_text)] = None
    log_end: Annotated[str | None, BeforeValidator(_as_text)] = None
    log_format: str | None = None
    log_hosts: Annotated[list[str] | None, BeforeValidator(_listed)] = None
    log_cache_statuses: dict[str, str] | None = None
    log_assume: dict[str, str | int] | None = None
    log_overlap: str | None = None

    @property
    def reading(self) -> LogOptions:
        """How to read ``log``. Each key is an option's name with ``log_`` before it."""
        keys = {own.name: "log_" + own.name.removeprefix("log_") for own in fields(LogOptions)}
        return LogOptions(**{name: getattr(self, key) for name, key in keys.items()})

    @property
    def party(self) -> str:
        return self.terms.names[0]

    @model_validator(mode="after")
    def _is_for_one_cdn(self) -> Self:
        if len(self.terms.offers) != 1:
            raise InputError("a CDN's config has only its own terms, in one [cdn.NAME] table")
        self.require_keys_of([CP])
        if not self.log and (keys := [k for k in self.model_fields_set if k.startswith("log")]):
            raise InputError(f"`{min(keys)}` is given, but `log` names no file")
        return self
