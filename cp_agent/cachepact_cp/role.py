"""The content provider's agent: it discloses the agenda, and answers for every slice of it."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from pydantic import model_validator

from cachepact.agreement.drafting import PartHeaders, build_parts
from cachepact.agreement.part import Part
from cachepact.arrays import Floats
from cachepact.bargaining.cp import CpParty, open_cp
from cachepact.bargaining.renewal import carried_over
from cachepact.errors import Refusal
from cachepact.inputs.deal.cp import read_provider
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.packed import is_large
from cachepact.protocol.places import PLACES_FORMAT, viewer_of
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Terms
from cachepact.runtime.agent.client import Agent
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.role import Role
from cachepact.runtime.agent.utility import load_utility
from cachepact.runtime.renewing import earlier_lists
from cachepact.runtime.settings import CpSettings
from cachepact.runtime.wire.capabilities import FORMAT_3
from cachepact.runtime.wire.opening import encode_disclosure
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


class CpConfig(AgentConfig, CpSettings):
    @model_validator(mode="after")
    def _pins_every_cdn(self) -> Self:
        self.require_keys_of([offer.name for offer in self.terms.bargaining])
        return self


@dataclass
class CpRole(Role):
    party: CpParty
    terms: Terms
    size_unit: str
    name: str = CP

    def __post_init__(self) -> None:
        # An earlier release would take a viewer's rows for users, and settle none of their tags.
        if any(viewer_of(user) != user for user in self.party.agenda.users):
            self.needs = (FORMAT_3,)

    def disclose(self, *, by_plane: bool = False) -> pb.Disclosure:
        agenda, shares = replace(self.party.agenda, size_unit=self.size_unit), self.party.shares
        return encode_disclosure(agenda, shares, self.terms.names, by_plane=by_plane)

    def open(self, agenda: pb.Agenda) -> CpParty:
        return self.party

    def check(self, agenda: pb.Agenda | None) -> str:
        own = self.party.agenda
        return f"{len(own.users):,} users, {len(own.items):,} items and {own.pairs:,} pairs"

    def served(self) -> Mapping[str, Agenda]:
        return {name: own.agenda for name, own in self.slices().items()}

    def parts(self, policy: Sparse, headers: PartHeaders) -> dict[str, Part]:
        """Build every part. A CDN sees only its slice, so only the CP can tell that it is true."""
        if self.needs and headers.format < PLACES_FORMAT:
            raise Refusal(
                f"an agreement of format {headers.format} cannot sign place weights; upgrade every "
                "process, and start afresh"
            )
        return build_parts(self.party.agenda, self.slices(), policy, headers)

    def shares(self) -> list[Floats]:
        return list(self.party.shares)

    def slices(self) -> dict[str, Slice]:
        return {
            offer.name: Slice(self.party.agenda, share)
            for offer, share in zip(self.terms.offers, self.party.shares, strict=True)
            if offer.bargains
        }


def agent(config: CpConfig) -> Agent:
    return Agent.of(config, partial(_load, config))


@contextmanager
def _load(config: CpConfig) -> Iterator[CpRole]:
    terms, utility = config.terms, load_utility(config.utility) if config.utility else None
    earlier = earlier_lists(config.follows) if config.follows else None
    with ExitStack() as stack:
        if config.scheduler is None:
            provider = read_provider(config.data, terms, config.shares)
            party = open_cp(carried_over(provider, earlier) if earlier else provider, terms)
        else:
            from cachepact.runtime import cluster

            client = stack.enter_context(cluster.connect(config.scheduler, config.deadline_seconds))
            party = cluster.open_cp(client, config.data, terms, config.shares, earlier)
        party.is_lean = is_large(party.agenda.pairs) and not config.sealed  # A bid has them all.
        party.allows_survey = config.survey
        if utility:
            party.adopt(utility)
        if config.outside_option:
            party.hold_out()
        yield CpRole(party, terms, config.unit)
