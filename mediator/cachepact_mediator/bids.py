"""Taking sealed bids. They stay in memory: a restart asks for them again, and gets the same."""

import asyncio
import hashlib
import threading
from collections.abc import Mapping
from functools import partial

import numpy as np

from cachepact.agreement.bid_file import BidDeal, BidHead
from cachepact.compiled.ahead import compile_unclaimed
from cachepact.errors import Refusal
from cachepact.protocol.messages import Bid, Confirm, Reply, Request, Tender
from cachepact.protocol.sealed.engine import SealedEngine
from cachepact.protocol.state import Outcome
from cachepact.protocol.terms import CP
from cachepact.runtime.events import emit
from cachepact.runtime.wire.rounds import decode_reply
from cachepact.runtime.wire.stream import SMALL_MESSAGE_BYTES
from cachepact.runtime.wire.tenders import PIECE_BYTES, encode_tender
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator.link import Link, ProtocolViolation
from cachepact_mediator.session import Session
from cachepact_mediator.terms import offers_for


def prepare_solver() -> None:
    """Compile or load the solver's kernels while the parties read their tables."""
    lists = "cachepact.protocol.central.lists"
    threading.Thread(target=compile_unclaimed, args=(lists,), daemon=True).start()


class BidTaker:
    """Runs the engine of a sealed negotiation over a session."""

    def __init__(self, session: Session) -> None:
        self._session, self._hashes = session, dict[str, "hashlib._Hash"]()
        options = session.engine.options
        self._engine = SealedEngine(session.agenda, session.shares, session.terms, options)

    async def decide(self) -> tuple[Outcome, Mapping[str, str]]:
        """Return the outcome and, after a deal, the digest of each party's file ``bid``."""
        outcome = await self._session.play(self._engine.run(), self._consult)
        parties = self._session.parties if outcome.status == "agreed" else ()
        return outcome, await asyncio.to_thread(
            lambda: {p: self._digest(p, outcome) for p in parties}
        )

    async def _consult(self, party: str, request: Request) -> Reply:
        assert isinstance(request, Tender | Confirm)
        message = await asyncio.to_thread(encode_tender, request)
        if isinstance(request, Confirm):
            answer = await self._session.ask(party, message, "ability")
            return decode_reply(answer, self._session.agenda)
        try:
            bid = await self._session.on_one_stream(party, partial(self._take_bid, message))
        except ProtocolViolation:
            raise
        except Refusal as error:
            raise ProtocolViolation.rejected(party, str(error)) from None
        emit("bid", f"{party} has bid", party=party)
        return bid

    async def _take_bid(self, tender: pb.MediatorMessage, link: Link) -> Bid:
        party, state = link.party, hashlib.sha256()

        async def piece(message: pb.MediatorMessage, limit: int) -> bytes:
            self._session.address(message)
            data = (await link.exchange(message, "bid_piece", limit)).bid_piece.data
            state.update(data)
            return data

        head = BidHead.parse(await piece(tender, SMALL_MESSAGE_BYTES))
        served = self._engine.slices.get(party)
        if (head.party, head.pairs) != (party, (served or self._session).agenda.pairs):
            raise Refusal("the bid is for another party or agenda")
        vectors = np.empty((len(head.vectors), head.pairs), "<f8")
        rest = vectors.reshape(-1).view(np.uint8).data
        while rest:
            ask = pb.MediatorMessage(next_piece=pb.NextPiece())
            data = await piece(ask, PIECE_BYTES + SMALL_MESSAGE_BYTES)
            if len(data) != min(len(rest), PIECE_BYTES):
                raise Refusal("a piece of the bid does not have the size that is due")
            rest[: len(data)], rest = data, rest[len(data) :]
        self._hashes[party] = state
        return head.bid(list(vectors))

    def _digest(self, party: str, outcome: Outcome) -> str:
        session, served, policy = self._session, self._engine.slices.get(party), outcome.policy
        assert policy is not None
        agenda = (served or session).agenda
        deal = BidDeal(
            session.id,
            offers_for(session.terms, party),
            outcome.settings[party].discounts,
            agenda.offsets,
            agenda.slots,
            list(session.shares) if party == CP else [],
            served.restrict(policy) if served else policy,
        )
        return deal.digest(self._hashes[party])
