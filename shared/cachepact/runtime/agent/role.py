"""What the CP's agent and a CDN's do differently. All the rest they share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from cachepact.agreement.drafting import PartHeaders
from cachepact.agreement.part import Part
from cachepact.arrays import Floats
from cachepact.bargaining.party import Party
from cachepact.bargaining.party_outcome import PartyOutcome
from cachepact.errors import Refusal
from cachepact.outputs.files import Tables
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.messages import Setting
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

if TYPE_CHECKING:
    from cachepact.runtime.agent.bidding import LastBid


@dataclass(frozen=True)
class Review:
    """A policy that the party accepts, and the parts of the agreement that describe it.

    Attributes:
        bid: In a sealed negotiation, the party's last bid with this deal.
    """

    party: Party
    setting: Setting
    policy: Sparse
    party_outcome: PartyOutcome
    parts: dict[str, Part]
    bid: "LastBid | None" = None


class Role(Protocol):
    name: str
    """The party's name in the terms and in its certificate."""
    needs: tuple[str, ...] = ()
    """The capabilities that the mediator must have for this party's data."""
    reactive_label: str = ""
    """The kinds of the party's own caches that fill themselves, in words; or empty."""

    def disclose(self, *, by_plane: bool = False) -> pb.Disclosure:
        raise Refusal("a CDN discloses nothing")

    def open(self, agenda: pb.Agenda) -> Party:
        """Return the party's model for the agenda that the mediator sent. The CP uses its own."""

    def check(self, agenda: pb.Agenda | None) -> str:
        """Test the data as far as the agenda, if any, allows, and say what was found."""

    def served(self) -> Mapping[str, Agenda]:
        """Return the agenda of each bargaining CDN, as far as this party may see them."""

    def slices(self) -> Mapping[str, Slice]:
        """Return each bargaining CDN's slice of the CP's agenda. A CDN returns none."""
        return {}

    def shares(self) -> list[Floats]:
        """Return the CP's row of shares for each CDN of the terms. A CDN returns none."""
        return []

    def parts(self, policy: Sparse, headers: PartHeaders) -> dict[str, Part]:
        """Build, from the party's own data, the parts of the agreement that it can check."""

    def vet(self, review: Review) -> None:
        """Refuse to sign a policy that gains in the model, if the party has another test."""
        return

    def private_tables(self, party_outcome: PartyOutcome) -> Tables:
        """Return the tables of results that only this role has."""
        return {}
