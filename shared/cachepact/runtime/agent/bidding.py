"""An agent's side of sealed bids. It trusts the mediator in nothing:

- The CP gives one bid, and considers one policy. A CDN answers at most ``MAX_TENDERS`` requests,
  and considers at most ``MAX_SHOWN`` policies. Each is on record before it is answered, so a
  restart resets nothing. A repeat is free, since it gets the very same answer.
- A bid is in no log and no transcript. Until there is a deal it is only in a file without a name.
- The digest that it signs is that of its own bid in the final setting, with the deal that it signs.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from weakref import finalize

from cachepact.agreement.bid_file import BidDeal, bid_chunks
from cachepact.agreement.digests import digest, python_json
from cachepact.agreement.proof import vector_digest
from cachepact.arrays import Floats
from cachepact.bargaining.bidder import Bidder
from cachepact.errors import CachepactError, Refusal
from cachepact.limits import MAX_SHOWN, MAX_TENDERS
from cachepact.outputs.notices import warn_user
from cachepact.protocol.messages import Bid, Confirm, Setting, Tender, final_tender
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP
from cachepact.runtime.agent.blinding import Blinding
from cachepact.runtime.agent.opening import Opening
from cachepact.runtime.agent.store import AgentStore
from cachepact.runtime.events import emit
from cachepact.runtime.wire.rounds import encode_reply
from cachepact.runtime.wire.tenders import PIECE_BYTES, decode_tender
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


class _Spool:
    """A bid's bytes on disk, where they take no memory while the mediator solves."""

    def __init__(self, request: str, chunks: list[bytes | memoryview], folder: Path) -> None:
        self.request, self.hash, self._head = request, hashlib.sha256(), len(chunks[0])
        with _writing(folder):
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            finalize(self, self.file.close)
            for chunk in chunks:
                self.hash.update(chunk)
                self.file.write(chunk)
            self.file.flush()

    def pieces(self) -> Iterator[bytes]:
        """Yield the head, and then the vectors piece by piece."""
        at, size = 0, self._head
        while piece := os.pread(self.file.fileno(), size, at):
            at, size = at + len(piece), PIECE_BYTES
            yield piece


@dataclass(frozen=True, eq=False, repr=False)
class LastBid:
    """A party's bid in the final setting, with the deal. ``digest`` is that of its file."""

    spool: _Spool
    deal: BidDeal
    digest: str

    def write(self, path: Path) -> None:
        with path.open("xb") as file:
            self.spool.file.seek(0)
            shutil.copyfileobj(self.spool.file, file, 1 << 20)
            file.writelines(self.deal.chunks())


class Bidding:
    """Answers the requests of a sealed negotiation, over any number of streams."""

    def __init__(self, store: AgentStore, blinding: Blinding) -> None:
        self._store, self._blinding = store, blinding
        self._spool: _Spool | None = None

    def open(self, opening: Opening) -> None:
        """Get ready to bid, or raise an ``InputError`` if the party's utility allows no bid."""
        seed = self._blinding.secret_for(f"masks {opening.negotiation}")
        self._opening, self._pieces = opening, iter(list[bytes]())
        self._bidder = Bidder(opening.party, opening.offers, seed, opening.order)
        if len(opening.offers) == 1 and opening.offers[0].low < opening.offers[0].high:
            warn_user(
                "with an open discount and one CDN, each side can tell the other's gain from its "
                "own. A fixed discount keeps it private."
            )

    def answer(self, message: pb.MediatorMessage) -> pb.AgentMessage:
        if not message.HasField("next_piece"):
            request = decode_tender(message, self._opening.party.agenda)
            self._admit(request)
            if isinstance(request, Confirm):
                return encode_reply(self._bidder.answer(request))
            self._pieces = self._spooled(request).pieces()
            emit("bidding", "sending a sealed bid")
        if (piece := next(self._pieces, None)) is None:
            raise Refusal("a piece is asked for, and no bid is under way")
        return pb.AgentMessage(bid_piece=pb.BidPiece(data=piece))

    def consider(self, *policies: Sparse | None) -> None:
        """Put policies in the secret order on record, and refuse more than the mode allows."""
        shown = {*self._store.record.shown, *map(_policy_digest, policies)} - {""}
        if len(shown) > (most := 1 if self._opening.party.name == CP else MAX_SHOWN):
            raise Refusal(f"the mediator has shown more policies than the {most} that are allowed")
        if len(shown) > len(self._store.record.shown):
            self._store.amend(shown=tuple(sorted(shown)))

    def last_bid(self, setting: Setting, policy: Sparse, shares: list[Floats]) -> LastBid:
        """Return the bid on which the gap must rest. All is given in the party's own order."""
        opening, order = self._opening, self._opening.order
        assert order is not None
        deal = BidDeal(
            opening.negotiation,
            opening.offers,
            setting.discounts,
            order.inverse.offsets,
            order.move(opening.party.agenda.slots),
            [order.move(share) for share in shares],
            order.move(policy),
        )
        spool = self._spooled(order.move(final_tender(setting)))
        return LastBid(spool, deal, deal.digest(spool.hash))

    def _admit(self, request: Tender | Confirm) -> None:
        is_cp, setting = self._opening.party.name == CP, request.setting
        if is_cp and (isinstance(request, Confirm) or not setting.same_as(Setting(()))):
            raise Refusal("the CP gives one bid, and is asked nothing else")
        asked = {*self._store.record.asked, self._request_digest(request)}
        if len(asked) > (most := 1 if is_cp else MAX_TENDERS):
            raise Refusal(f"the mediator asks for more bids than the {most} that are allowed")
        policy = request.policy if isinstance(request, Confirm) else None
        self.consider(setting.basis, setting.linearised_at, policy)
        if len(asked) > len(self._store.record.asked):
            self._store.amend(asked=tuple(sorted(asked)))

    def _request_digest(self, request: Tender | Confirm) -> str:
        """Name a request. A new stream may bring other ranges, and so ask for another bid."""
        setting = request.setting
        own = request.is_ceiling if isinstance(request, Tender) else _policy_digest(request.policy)
        ranges = [(offer.low, offer.high) for offer in self._opening.offers]
        policies = _policy_digest(setting.basis), _policy_digest(setting.linearised_at)
        return digest(
            "request", python_json([ranges, setting.discounts, setting.guess, own, policies])
        )

    def _spooled(self, tender: Tender) -> _Spool:
        request = self._request_digest(tender)
        if self._spool is None or self._spool.request != request:
            bid, self._spool = self._bidder.answer(tender), None
            assert isinstance(bid, Bid)
            salt = self._blinding.secret_for(f"salt {self._opening.negotiation}").hex()
            chunks = bid_chunks(self._opening.party.name, salt, bid)
            self._spool = _Spool(request, chunks, self._store.folder)
        return self._spool


def _policy_digest(policy: Sparse | None) -> str:
    return "" if policy is None else vector_digest("shown", policy)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CachepactError(f"cannot write the bid in {folder}: {error.strerror}") from None
