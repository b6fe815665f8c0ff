"""Opening a negotiation (``convene``), and its requests, each retried until a deadline."""

import asyncio
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import grpc

from cachepact.errors import Refusal
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.engine import Engine
from cachepact.protocol.exchange import Exchange
from cachepact.protocol.messages import Proposal, Reply, Request, ScalarReply, Step
from cachepact.protocol.terms import CP, Terms
from cachepact.runtime.events import warn
from cachepact.runtime.wire.capabilities import (
    CAPABILITIES,
    FORMAT_3,
    FORMATS,
    WHOLE_STEPS,
    latest_format,
    program_of,
    require,
)
from cachepact.runtime.wire.opening import encode_offers
from cachepact.runtime.wire.rounds import decode_reply, encode_request
from cachepact.runtime.wire.stream import (
    SMALL_MESSAGE_BYTES,
    Disconnected,
    agenda_limit,
    parse,
    reply_limit,
)
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator.config import MediatorConfig
from cachepact_mediator.disclosure import DisclosedAgenda
from cachepact_mediator.link import Link, ProtocolViolation
from cachepact_mediator.roster import Roster
from cachepact_mediator.terms import intersect, offers_for

_T = TypeVar("_T")
Consult: TypeAlias = Callable[[str, Request], Coroutine[Any, Any, Reply]]


class Absent(Exception):
    """The deadline has passed without word from a party."""


class Session:
    """The mediator's requests to the parties of one negotiation, over whatever streams they have.

    Attributes:
        terms: What all parties allow.
        commitments: By party, the keyed hash of its data, which must not change.
        agreement_format: The latest that every party can sign.
        max_gaps: By party, the widest gap that it signs.
        round: The round that messages now belong to.
    """

    def __init__(
        self,
        negotiation: str,
        config: MediatorConfig,
        roster: Roster,
        terms: Terms,
        disclosed: DisclosedAgenda,
    ) -> None:
        self.id, self._config, self._roster = negotiation, config, roster
        self.terms, self.agenda, self._disclosed = terms, disclosed.agenda, disclosed
        self.shares = disclosed.shares
        self.parties, self.is_blind = roster.parties, config.blind
        self.engine = Engine(self.agenda, disclosed.shares, terms, config.options)
        self.commitments: dict[str, str] = {}
        self.max_gaps: dict[str, float] = {}
        self.agreement_format = 1
        self.round = 0
        roster.agenda_of = None if self.is_blind else self.agenda_of

    @classmethod
    def restore(
        cls, negotiation: str, config: MediatorConfig, roster: Roster, terms: Terms, stored: bytes
    ) -> "Session":
        disclosed = DisclosedAgenda.of(parse(pb.Disclosure, stored), terms.names, config.blind)
        return cls(negotiation, config, roster, terms, disclosed)

    def agenda_of(self, party: str) -> Agenda:
        return self.agenda if party == CP else self.engine.slices[party].agenda

    async def play(self, exchange: Exchange[_T], consult: Consult | None = None) -> _T:
        """Run one of the engine's exchanges, and send each batch of requests that it yields."""
        replies, consult = None, consult or self.consult
        while True:
            batch = await asyncio.to_thread(_advance, exchange, replies)
            if isinstance(batch, StopIteration):
                result: _T = batch.value
                return result
            replies = await run_for_all({p: consult(p, request) for p, request in batch.items()})
            del batch  # Its vectors are large, and the engine is about to make more.

    async def consult(self, party: str, request: Request) -> Reply:
        """Ask a party. One without ``WHOLE_STEPS`` is sent a step and its proofs one by one."""
        if not isinstance(request, Step):
            return await self._round_trip(party, request)
        if WHOLE_STEPS in (await self.opened_link(party)).capabilities:
            return await self._round_trip(party, request, by_plane=True)
        reply = await self._round_trip(party, replace(request, review=None, direction=None))
        if not isinstance(reply, Proposal):
            return reply
        agenda = self.agenda_of(party)
        agenda.check_policy(reply.policy, f"the proposal of {party}")
        assess = await asyncio.to_thread(request.assessment, agenda, reply.policy)
        proofs = assess, request.separation()
        figures = [await self._round_trip(party, proof) if proof else None for proof in proofs]
        return Proposal(reply.policy, *(f if isinstance(f, ScalarReply) else None for f in figures))

    async def _round_trip(self, party: str, request: Request, *, by_plane: bool = False) -> Reply:
        agenda = self.agenda_of(party)

        async def encoded() -> pb.MediatorMessage:
            message = await asyncio.to_thread(encode_request, request, by_plane=by_plane)
            self.address(message)
            return message

        async def talk(link: Link) -> pb.AgentMessage:  # It keeps no message while it waits.
            return await link.exchange(await encoded(), limit=reply_limit(agenda.pairs))

        answer = await self.on_one_stream(party, talk)
        try:
            return await asyncio.to_thread(decode_reply, answer, agenda)
        except Refusal as error:
            raise ProtocolViolation.rejected(party, str(error)) from None

    async def ask(
        self,
        party: str,
        message: pb.MediatorMessage,
        kind: str | None = None,
        limit: int = SMALL_MESSAGE_BYTES,
    ) -> pb.AgentMessage:
        self.address(message)
        return await self.on_one_stream(party, lambda link: link.exchange(message, kind, limit))

    def address(self, message: pb.MediatorMessage) -> None:
        message.header.negotiation, message.header.round = self.id, self.round

    async def on_one_stream(self, party: str, talk: Callable[[Link], Awaitable[_T]]) -> _T:
        """Run ``talk`` on the party's stream, and from its start on the next if that one breaks."""
        async with self._answer_deadline(party):
            while True:
                with suppress(Disconnected):
                    return await talk(await self.opened_link(party))

    async def opened_link(self, party: str) -> Link:
        """Return the party's stream, once the party has accepted the terms and the agenda on it."""
        async with self._answer_deadline(party):
            while True:
                link = await self._roster.link(party)
                with suppress(Disconnected):
                    if not link.is_open:
                        await self.open(link)
                    return link

    def _answer_deadline(self, party: str) -> AbstractAsyncContextManager[None]:
        return _deadline(self._config, lambda: f"{self._roster.describe(party)} did not answer")

    async def open(self, link: Link) -> None:
        """Send the terms and the agenda on a new stream. The party's data must be as before."""
        party = link.party
        message = pb.MediatorMessage(header=pb.Header(negotiation=self.id, round=self.round))
        message.open.offers.extend(
            encode_offers(offers_for(self.terms, party), blind=self.is_blind)
        )
        message.open.capabilities.extend(CAPABILITIES)
        for other in self._roster.counterparties(party):
            message.open.signing_keys[other.party] = other.signing_key
            message.open.releases[other.party] = other.release
        self._disclosed.add_to(message.open, party)
        if party != CP and not self.is_blind:
            message.open.agenda.CopyFrom(await self._roster.slice_message(link))
        with _rejecting(self._roster, link):
            needs = [FORMATS[self.agreement_format]] if self.agreement_format > 1 else []
            require(needs, link.capabilities, party, program_of(party))
            if link.key_share != self._disclosed.key_shares.get(party):
                raise Refusal(
                    "its encryption key has changed since the negotiation began; in blind mode it "
                    "needs the `out` folder that it began with, or every party must start afresh"
                )
            ready = (await link.exchange(message, "ready")).ready
            if not (self.is_blind or re.fullmatch("[0-9a-f]{64}", ready.nonce)):
                raise Refusal("its nonce is malformed")
            if self.commitments.setdefault(party, ready.commitment.hex()) != ready.commitment.hex():
                raise Refusal(
                    "its data, terms or signing key have changed since the negotiation began; "
                    "restore them, or have every party start afresh with --force"
                )
        link.is_open, link.nonce = True, ready.nonce
        self._roster.absences.pop(party, None)
        self.max_gaps[party] = ready.max_gap if ready.HasField("max_gap") else math.inf


def _advance(
    exchange: Exchange[_T], replies: dict[str, Reply] | None
) -> dict[str, Request] | StopIteration:
    """Resume an exchange. Its ``StopIteration`` is returned, since no future can raise one."""
    try:
        return next(exchange) if replies is None else exchange.send(replies)
    except StopIteration as stop:
        return stop.with_traceback(None)


async def convene(
    negotiation: str, config: MediatorConfig, roster: Roster
) -> tuple[Session, bytes]:
    """Wait until every party has accepted the same opening. Return the session and the disclosure.

    Until then nobody is bound: a party may leave, mend its data or its config, and come back.
    """

    def absence() -> str:
        idle = {party for party, link in roster.links.items() if not link.is_busy}
        absent = (p for p in roster.parties if p not in idle)
        return f"{', '.join(map(roster.describe, absent))} did not join"

    discloser = None
    async with _deadline(config, absence):
        while True:
            cp = roster.links.get(CP)
            with suppress(Disconnected):
                if cp is not None and not cp.is_blind and cp is not discloser:
                    # At once, so that a CDN's --check can compare its data with the agenda.
                    message, disclosed = await _ask_agenda(negotiation, config, roster, cp)
                    discloser = cp
                elif cp is None or len(roster.links) < len(roster.parties):
                    await roster.change()
                elif cp.is_blind:  # The CP seals each slice for the key that its CDN has now.
                    message, disclosed = await _ask_agenda(negotiation, config.blinded, roster, cp)
                    return await _open_all(negotiation, config.blinded, roster, disclosed), message
                else:
                    return await _open_all(negotiation, config, roster, disclosed), message


async def _open_all(
    negotiation: str, config: MediatorConfig, roster: Roster, disclosed: DisclosedAgenda
) -> Session:
    links = roster.links.values()
    if len(links) < len(roster.parties):
        raise Disconnected
    terms = intersect(config.terms, (offer for link in links for offer in link.offers))
    session = await asyncio.to_thread(Session, negotiation, config, roster, terms, disclosed)
    session.agreement_format = min(latest_format(link.capabilities) for link in links)
    # Each opening runs to its end, so that no stream is left in mid-request.
    for error in await asyncio.gather(*map(session.open, links), return_exceptions=True):
        if error is not None:
            raise error
    return session


@asynccontextmanager
async def _deadline(config: MediatorConfig, absence: Callable[[], str]) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(config.deadline_seconds):
            yield
    except TimeoutError:
        raise Absent(f"{absence()} within {config.deadline_seconds:g} s") from None


async def run_for_all(jobs: Mapping[str, Coroutine[Any, Any, _T]]) -> dict[str, _T]:
    """Run a job for each party at once. The first failure ends them all."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = {party: group.create_task(job) for party, job in jobs.items()}
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    return {party: task.result() for party, task in tasks.items()}


async def _ask_agenda(
    negotiation: str, config: MediatorConfig, roster: Roster, link: Link
) -> tuple[bytes, DisclosedAgenda]:
    request = pb.MediatorMessage(header=pb.Header(negotiation=negotiation), disclose=pb.Disclose())
    for party, cdn in roster.links.items():
        if party != CP and cdn.key_share is not None:
            request.disclose.key_shares[party].CopyFrom(cdn.key_share)
            request.disclose.signing_keys[party] = cdn.signing_key
            if FORMAT_3 in cdn.capabilities:
                ask = pb.MediatorMessage(
                    header=request.header, bind=pb.Bind(key_share=link.key_share)
                )
                with _rejecting(roster, cdn):
                    answer = await cdn.exchange(ask, "binding")
                request.disclose.bindings[party].CopyFrom(answer.binding)
    names, most, roster.agenda_of = config.terms.names, config.max_pairs, None
    with _rejecting(roster, link):
        message = (await link.exchange(request, "disclosure", agenda_limit(most))).disclosure
        disclosed = await asyncio.to_thread(DisclosedAgenda.of, message, names, config.blind, most)
        expected = {CP: link.key_share, **request.disclose.key_shares}
        if config.blind and disclosed.key_shares != expected:
            raise Refusal("the disclosure is sealed for other keys than the parties'")
    if not config.blind:
        agenda, shares = disclosed.agenda, disclosed.shares
        roster.agenda_of = lambda name: Slice(agenda, shares[names.index(name)]).agenda
    return message.SerializeToString(), disclosed


@contextmanager
def _rejecting(roster: Roster, link: Link) -> Iterator[None]:
    """End the stream of a party that is at fault in the opening. The others hear, and wait."""
    try:
        yield
    except Refusal as error:
        warn("refused", f"refused {link.party}: {error}", party=link.party)
        link.end(grpc.StatusCode.FAILED_PRECONDITION, str(error))
        roster.report_absence(link.party, str(error))
        raise Disconnected from None
