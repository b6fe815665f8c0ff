"""A CDN's config."""

from dataclasses import fields
from typing import Self

from pydantic import model_validator

from cachepact.api.log_options import LogOptions
from cachepact.errors import InputError
from cachepact.protocol.terms import CP
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.settings import CdnSettings


class CdnConfig(AgentConfig, CdnSettings):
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
