"""What the CP's and a CDN's configs share."""

from datetime import datetime
from functools import cached_property

from cachepact.agreement.part import Clauses
from cachepact.agreement.renewal import handover_time
from cachepact.errors import InputError
from cachepact.formats.text.units import unit_to_sign
from cachepact.inputs.deal.headers import party_units, terms_units
from cachepact.protocol.terms import CP, DEFAULT_UNIT, moment_text
from cachepact.runtime.config import Config
from cachepact.runtime.settings import AgentSettings, split_address
from cachepact.runtime.wire.capabilities import FORMAT_2, FORMAT_3


class AgentConfig(Config, AgentSettings):
    @property
    def needs(self) -> list[str]:
        """The capabilities that every process must have. ``max_gap`` needs a signed gap."""
        own = {FORMAT_2: self.max_gap is not None, FORMAT_3: not self.allow_older_peers}
        return list(dict.fromkeys([*super().needs, *(name for name in own if own[name])]))

    @cached_property
    def stated_unit(self) -> str | None:
        """The unit of size in this config and in the party's tables, if they state one."""
        own = party_units(self.data, is_cp=self.party == CP)
        return unit_to_sign(terms_units(self._path, self.terms) | own)

    @property
    def unit(self) -> str:
        """The unit of size that this party signs."""
        return self.stated_unit or DEFAULT_UNIT

    def facts(self) -> list[tuple[str, str]]:
        unit = self.stated_unit or f"{DEFAULT_UNIT}, as neither `size_unit` nor a header names one"
        own = {"unit of size": unit}
        if self.outside_option:
            own["outside option"] = "it bargains for its gain above what it could have alone"
        return list((dict(super().facts()) | own).items())

    def signed_clauses(self, party: str, agreement_format: int, now: datetime) -> Clauses:
        """Return what the part of ``party`` is to state in an agreement that is signed ``now``."""
        clauses, handover = self.clauses(party), None
        if agreement_format < 3:
            return clauses
        if self.predecessor and clauses.follows and party != CP:
            start = self.terms.conditions.start
            handover = moment_text(handover_time(self.predecessor, party, start, now))
        return clauses.model_copy(update={"size_unit": self.unit, "handover": handover})

    @property
    def server_name(self) -> str:
        """What the mediator's certificate must name."""
        return self.mediator_name or split_address(self.mediator)[0]

    def require_keys_of(self, parties: list[str]) -> None:
        if missing := [party for party in parties if party not in self.signing_keys]:
            raise InputError(f"[signing_keys] must pin the key of {', '.join(missing)}")
