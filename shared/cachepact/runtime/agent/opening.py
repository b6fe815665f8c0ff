"""The opening that an agent has accepted on a stream, with blind mode's order and channels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from cachepact.bargaining.order import Order
from cachepact.bargaining.party import Party
from cachepact.errors import InputError
from cachepact.protocol.terms import Offer
from cachepact.runtime.events import quote
from cachepact.runtime.wire.encryption import Channel

_T = TypeVar("_T")


class DifferentTerms(InputError):
    """A CDN's terms are not the CP's. Only ``public`` is sent, which gives neither value."""

    def __init__(self, key: str, at_cp: object, here: object) -> None:
        remedy = (
            "at a renewal, each agent gives --follows with its own results of the same deal"
            if key == "follows"
            else "make the configs agree. An agent reads the terms in its config, not in terms.toml"
        )
        super().__init__(
            f"different terms: `{key}` is {quote(str(at_cp or 'not given'))} at the CP and "
            f"{here or 'not given'} here; {remedy}"
        )
        self.public = f"its `{key}` differs from the CP's, and its own log gives both"


@dataclass(frozen=True)
class Opening:
    """The terms and the agenda that an agent has accepted on one stream.

    Attributes:
        order: In blind mode, the secret order in which the mediator sees the party's agenda.
        channels: In blind mode, an encrypted channel to each party, which the mediator cannot read.
    """

    negotiation: str
    party: Party
    offers: tuple[Offer, ...]
    commitment: str
    order: Order | None = None
    channels: Mapping[str, Channel] = field(default_factory=dict)

    def unshuffle(self, received: _T) -> _T:
        """Put the vectors of a request into the order of the party's own agenda."""
        return self.order.inverse.move(received) if self.order else received

    def shuffle(self, reply: _T) -> _T:
        """Put the vectors of a reply into the order that the mediator sees."""
        return self.order.move(reply) if self.order else reply

    def encrypt(self, peer: str, subject: str, content: bytes) -> bytes:
        return self.channels[peer].encrypt(subject, content) if self.order else content

    def decrypt(self, peer: str, subject: str, received: bytes) -> bytes:
        return self.channels[peer].decrypt(subject, received) if self.order else received
