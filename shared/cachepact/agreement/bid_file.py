"""A sealed bid as bytes: what the mediator is sent, and the file ``bid`` that its party keeps.

The file has, with little-endian numbers:

1. the format's line, and a ``BidHead`` as a line of JSON;
2. each of the bid's vectors, as float64;
3. a ``_DealHead`` as a line of JSON;
4. each user's number of pairs and of slots as uint32, for the CP each CDN's shares as float64,
   and the policy's positions as int64 and its values as float64.

The first two are what is sent. The mediator and the party each add the rest for themselves, so the
file's SHA-256 in the agreement binds both to the bid and to the deal that came of it. All is in the
secret order, and there is no id and no price. No error here quotes a number of the bid.
"""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, BinaryIO, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cachepact.agreement.digests import buffer_of, canonical
from cachepact.agreement.part import Digest, SignedModel
from cachepact.arrays import Floats, Ints, offsets_of
from cachepact.errors import InputError, Refusal
from cachepact.limits import MAX_CDNS
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import Bid
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Offer

_FORMAT = b"cachepact bid 1\n"
_LONGEST_LINE = 1 << 16
_Count = Annotated[int, Field(ge=1)]


class BidHead(SignedModel):
    """All of a bid but its vectors, which have one number for each of ``pairs``."""

    party: str
    salt: Digest
    pairs: _Count
    vectors: list[Literal["coefficient", "slope", "floor"]]
    constant: float
    is_tangent: bool

    @classmethod
    def parse(cls, lines: bytes) -> Self:
        try:
            if lines.startswith(_FORMAT) and lines.index(b"\n", len(_FORMAT)) == len(lines) - 1:
                head = cls.model_validate_json(lines.removeprefix(_FORMAT))
                if "coefficient" in head.vectors and len({*head.vectors}) == len(head.vectors):
                    return head
        except ValueError:
            pass
        raise Refusal("the head of the bid is malformed")

    def bid(self, vectors: Sequence[Floats]) -> Bid:
        named: dict[str, Any] = dict(zip(self.vectors, vectors, strict=True))
        return Bid(**named, constant=self.constant, is_tangent=self.is_tangent)


class _Range(SignedModel):
    cdn: str
    low: float
    high: float
    power: float


class _DealHead(SignedModel):
    negotiation: str
    offers: Annotated[list[_Range], Field(min_length=1, max_length=MAX_CDNS)]
    discounts: list[float]
    users: _Count
    entries: _Count


@dataclass(frozen=True, eq=False, repr=False)
class BidDeal:
    """The deal that came of a bid, over its party's own agenda in the secret order.

    Attributes:
        offers: The discounts and the power that were negotiated on. Their prices mean nothing.
        shares: For the CP a row for each offer, and for a CDN none.
    """

    negotiation: str
    offers: tuple[Offer, ...]
    discounts: tuple[float, ...]
    offsets: Ints
    slots: Ints
    shares: Sequence[Floats]
    policy: Sparse

    def chunks(self) -> list[bytes | memoryview]:
        """Return the end of the file."""
        policy = self.policy.nonzero()
        head = _DealHead(
            negotiation=self.negotiation,
            offers=[_Range(cdn=o.name, low=o.low, high=o.high, power=o.power) for o in self.offers],
            discounts=list(map(float, self.discounts)),
            users=len(self.slots),
            entries=len(policy.index),
        )
        return [
            _line(head),
            buffer_of(np.diff(self.offsets), "<u4"),
            buffer_of(self.slots, "<u4"),
            *(buffer_of(share, "<f8") for share in self.shares),
            buffer_of(policy.index, "<i8"),
            buffer_of(policy.value, "<f8"),
        ]

    def digest(self, bid: "hashlib._Hash") -> str:
        """Return the file's SHA-256, given the state of that hash after the bid's own bytes."""
        state = bid.copy()
        for chunk in self.chunks():
            state.update(chunk)
        return state.hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class KeptBid:
    """What a file ``bid`` holds."""

    party: str
    bid: Bid
    deal: BidDeal

    @property
    def outline(self) -> Agenda:
        """The party's agenda, of which only the rows and the slots are known."""
        deal, ones = self.deal, np.ones(len(self.deal.slots))
        item = np.broadcast_to(np.int32(0), int(deal.offsets[-1]))
        users, nothing = ("",) * len(ones), np.empty(0, np.int64)
        return Agenda(users, ("",), np.ones(1), ones, deal.slots, ones, deal.offsets, item, nothing)


def bid_chunks(party: str, salt: str, bid: Bid) -> list[bytes | memoryview]:
    """Return a bid's bytes: first its head, and then each vector."""
    given: dict[Any, Floats | None] = {
        "coefficient": bid.coefficient,
        "slope": bid.slope,
        "floor": bid.floor,
    }
    vectors = {name: vector for name, vector in given.items() if vector is not None}
    head = BidHead(
        party=party,
        salt=salt,
        pairs=len(bid.coefficient),
        vectors=list(vectors),
        constant=float(bid.constant),
        is_tangent=bool(bid.is_tangent),
    )
    return [_FORMAT + _line(head), *(buffer_of(vector, "<f8") for vector in vectors.values())]


def read_bid(path: Path) -> KeptBid:
    """Read a file ``bid``, or raise an ``InputError`` that says why it cannot be used."""
    try:
        with path.open("rb") as file:
            if (first := file.readline(_LONGEST_LINE)) != _FORMAT:
                is_later = first.startswith(_FORMAT[:-2]) and first.endswith(b"\n")
                fault = "of a later format; upgrade cachepact" if is_later else "not a sealed bid"
                raise InputError(f"{path} is {fault}")
            try:
                return _read(file)
            except (InputError, Refusal, ValueError):
                raise InputError(f"{path} is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _read(file: BinaryIO) -> KeptBid:
    def array(dtype: str, count: int) -> NDArray[Any]:
        if file.tell() + count * np.dtype(dtype).itemsize > os.fstat(file.fileno()).st_size:
            raise ValueError
        return np.fromfile(file, dtype, count)

    head = BidHead.parse(_FORMAT + file.readline(_LONGEST_LINE))
    bid = head.bid([array("<f8", head.pairs) for _ in head.vectors])
    own = _DealHead.model_validate_json(file.readline(_LONGEST_LINE))
    deal = BidDeal(
        own.negotiation,
        tuple(Offer(o.cdn, 1.0, o.low, o.high, o.power) for o in own.offers),
        tuple(own.discounts),
        offsets_of(array("<u4", own.users).astype(np.int64)),
        array("<u4", own.users).astype(np.int64),
        [array("<f8", own.users) for _ in own.offers if head.party == CP],
        Sparse(array("<i8", own.entries), array("<f8", own.entries)),
    )
    if file.read(1) or deal.offsets[-1] != head.pairs or len(own.discounts) != len(own.offers):
        raise ValueError
    kept = KeptBid(head.party, bid, deal)
    kept.outline.check_vector(deal.policy, "the policy")
    return kept


def _line(head: SignedModel) -> bytes:
    return canonical(head.content(), 3) + b"\n"
