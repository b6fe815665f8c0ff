"""The course of a negotiation: convene, run the engine's rounds, ratify, and hand out the result.

Each stage ends in a checkpoint, and the engine is deterministic. So a restart redoes at most the
stage that was interrupted, and arrives where an undisturbed run would have. Sealed bids take the
place of the rounds, and are one stage.
"""

import asyncio
import math
import secrets
import time
from collections.abc import Awaitable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import grpc

from cachepact.agreement.document import Agreement
from cachepact.agreement.drafting import signed_tables
from cachepact.agreement.keys.folder import Credentials
from cachepact.errors import InputError, Refusal
from cachepact.outputs import words
from cachepact.outputs.files import csv_bytes, summary_text
from cachepact.outputs.manifest import PRECEDENT
from cachepact.outputs.notices import warn_user
from cachepact.outputs.page import Section
from cachepact.protocol.packed import is_large
from cachepact.protocol.state import Outcome, State
from cachepact.protocol.stored import dump_state
from cachepact.protocol.terms import CP, Terms
from cachepact.reports.labels import Legend
from cachepact.reports.lists import Changes
from cachepact.runtime.events import emit, warn
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.metrics import Meters
from cachepact.runtime.summary import undecided, with_signed_gap
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.workspace import START_ANEW, Workspace
from cachepact_mediator.bids import BidTaker, prepare_solver
from cachepact_mediator.checkpoint import Record, open_store
from cachepact_mediator.config import MediatorConfig
from cachepact_mediator.link import ProtocolViolation
from cachepact_mediator.ratification import (
    SigningBundle,
    collect_signatures,
    deal_for,
    draft,
    sign_claim,
)
from cachepact_mediator.roster import Roster
from cachepact_mediator.session import Absent, Session, convene, run_for_all
from cachepact_mediator.start import first_state
from cachepact_mediator.terms import check_offers, intersect

_NOTIFY_SECONDS = 5


class Negotiation:
    def __init__(
        self,
        config: MediatorConfig,
        workspace: Workspace,
        roster: Roster,
        meters: Meters,
        credentials: Credentials,
    ) -> None:
        self._credentials = credentials
        self._solved: Outcome | None = None
        self._config, self._workspace, self._roster = config, workspace, roster
        self._meters, self._store = meters, open_store(workspace.state)
        self._amending = asyncio.Lock()
        self._summary: dict[str, Any] | None = None
        self._id = secrets.token_hex(16)
        self._is_convened = False
        if stored := self._store.load():
            self._resume(*stored)

    async def run(self) -> Mapping[str, Any]:
        """Go on until the end, the deadline or a cancellation, and return the summary."""
        if self._config.sealed and self._solved is None:
            prepare_solver()
        try:
            if not self._is_convened:
                await self._convene()
            await self._conclude(
                await (self._take_bids if self._config.sealed else self._bargain)()
            )
        except Absent as absence:
            if self._summary is not None:
                warn("undelivered", f"{absence}; start again to hand over the result")
            else:
                self._suspend(reason := f"{absence}; start all processes again to resume")
                await self._notify_agents(reason)
        except asyncio.CancelledError:
            if self._summary is None:
                if self._is_convened and self._record.released:
                    raise  # The final results are in the folder already, from an earlier start.
                self._suspend("the mediator was stopped; start it again to resume")
        except Refusal as error:
            self._meters.refusals += 1
            await self._dismiss(grpc.StatusCode.ABORTED, error, "another party broke off")
            raise
        except InputError as error:
            await self._dismiss(
                grpc.StatusCode.FAILED_PRECONDITION, error, "the terms do not overlap"
            )
            raise
        assert self._summary is not None
        return self._summary

    async def _convene(self) -> None:
        session, disclosure = await convene(self._id, self._config, self._roster)
        self._adopt_mode(session.is_blind)
        record = Record(
            negotiation=self._id,
            mode=self._config.mode,
            blind=session.is_blind,
            by_bids=self._config.sealed,
            penalty=self._config.penalty,
            offers=session.terms.offers,
            configured=self._config.terms.offers,
            clauses=self._config.clauses(CP).stated,
            agreement_format=session.agreement_format,
            disclosure=await asyncio.to_thread(self._store.save_disclosure, disclosure),
            commitments=session.commitments,
            setup_bytes=self._meters.transcript.total_bytes,
        )
        follows = None if session.is_blind else self._config.follows
        state = await asyncio.to_thread(first_state, session.engine, follows)
        self._adopt_state(session, record, state)
        await self._save()
        emit("convened", f"negotiation {self._id} begins, over {session.agenda.pairs:,} pairs")

    def _resume(self, record: Record, state: State | Outcome, disclosure: bytes) -> None:
        if isinstance(state, Outcome):
            self._solved, state = state, State(history=state.history)
        self.check_unchanged(self._config, record)
        self._adopt_mode(record.blind)
        config, terms = self._config, Terms(record.offers)
        if not record.concluded:
            record = record.model_copy(update={"configured": config.terms.offers})
        self._id = record.negotiation
        session = Session.restore(self._id, config, self._roster, terms, disclosure)
        session.commitments, session.agreement_format = record.commitments, record.agreement_format
        self._roster.released.update(record.released)
        self._adopt_state(session, record, state)
        emit("resumed", f"negotiation {self._id} resumes after round {state.rounds}")

    @staticmethod
    def check_unchanged(config: MediatorConfig, record: Record) -> None:
        """Refuse to resume a negotiation under a config with other terms.

        Until it is concluded, the config's range may change around what all parties allow.
        """
        folder, config = config.out, config.blinded if record.blind else config
        try:
            check_offers(config.terms, CP, record.offers)
            is_same = intersect(config.terms, record.offers).offers == record.offers
        except InputError:
            is_same = False
        if record.concluded and record.configured not in (None, config.terms.offers):
            is_same = False
        is_same &= record.clauses == config.clauses(CP).stated
        is_same &= (record.mode, record.penalty) == (config.mode, config.penalty)
        is_same &= record.by_bids == config.sealed
        if not is_same or record.blind != config.blind:
            raise InputError(
                f"the negotiation in {folder} began with another mode, penalty or terms; "
                f"restore them, or {START_ANEW}, at every party"
            )
        if record.concluded and record.configured is None and config.terms.offers != record.offers:
            warn_user(
                f"the finished negotiation in {folder} allowed fewer discounts than this config "
                f"does; if the config has changed since, the result is outdated: {START_ANEW}"
            )

    def _adopt_mode(self, is_blind: bool) -> None:
        self._config = self._config.blinded if is_blind else self._config
        self._config.warn_about_unused()
        self._roster.is_blind = is_blind

    def _adopt_state(self, session: Session, record: Record, state: State) -> None:
        self._session, self._record, self._state, self._is_convened = session, record, state, True
        self._meters.round, self._meters.gap = state.rounds, state.gap
        session.round = state.rounds

    async def _save(self) -> None:
        await asyncio.to_thread(self._store.save, self._record, self._state)

    async def _amend(self, **changes: object) -> None:
        async with self._amending:
            self._record = self._record.model_copy(update=changes)
            await asyncio.to_thread(self._store.amend, self._record)

    async def _take_bids(self) -> Outcome:
        self._session.round = self._meters.round = 1  # The CP must not learn how often a CDN bids.
        if self._solved is None:
            self._solved, digests = await BidTaker(self._session).decide()
            self._record = self._record.model_copy(update={"bids": digests})
            await asyncio.to_thread(self._store.save, self._record, self._solved)
            sent = self._meters.transcript.total_bytes
            text = f"solved from the bids, with {sent / 1e6:,.2f} MB on the wire"
            emit("round", text, round=1, gap=self._solved.gap, bytes=sent)
        self._meters.gap = self._solved.gap
        return self._solved

    async def _bargain(self) -> Outcome:
        session, meters = self._session, self._meters
        while not (self._record.concluded or session.engine.is_over(self._state)):
            session.round = self._state.rounds + 1
            self._state = state = await session.play(session.engine.round(self._state))
            await self._save()
            meters.round, meters.gap = state.rounds, state.gap
            sent = meters.transcript.total_bytes
            gap = (
                "no proposal suits all yet" if state.gap is None else f"gap {words.gap(state.gap)}"
            )
            text = f"round {state.rounds}: {gap}, {sent / 1e6:,.2f} MB on the wire"
            emit("round", text, round=state.rounds, gap=state.gap, bytes=sent)
        outcome = await asyncio.to_thread(session.engine.conclude, self._state)
        if outcome.status == "agreed" and not self._record.concluded and outcome.gap_covers:
            outcome = await session.play(session.engine.confirmed(self._state))
        return outcome

    async def _conclude(self, outcome: Outcome) -> None:
        session = self._session
        if outcome.status == "agreed" and not self._record.concluded:
            outcome = await self._within_max_gaps(outcome)
        is_final, bundle = outcome.status != "undecided", None
        if is_final and not self._record.concluded:
            await self._amend(concluded=True)
        # While the parties check the policy, the mediator is idle. In a large deal it stays so,
        # or on one host their peaks of memory would add up.
        contents: Awaitable[tuple[list[Section], dict[str, bytes]]] | None = None
        if not is_large(session.agenda.pairs):
            contents = asyncio.create_task(asyncio.to_thread(self._contents, outcome))
        if outcome.status == "agreed":
            if self._record.agreement is None:
                bundle = await self._ratify(outcome)
                sealed = {party: copy.hex() for party, copy in bundle.sealed.items()}
                await self._amend(agreement=bundle.agreement.text(), sealed=sealed)
                emit("ratified", "every party has signed")
            copies = {party: bytes.fromhex(copy) for party, copy in self._record.sealed.items()}
            bundle = SigningBundle(Agreement.parse(self._record.agreement or ""), copies)

        async def deliver(party: str) -> None:
            close = pb.Close(summary=summary_text(self._public(outcome, party)))
            if bundle is not None:
                close.deal.CopyFrom(deal_for(party, session, outcome, bundle))
            await session.ask(party, pb.MediatorMessage(close=close), "receipt")
            if is_final:
                self._roster.released.add(party)
                await self._amend(released=tuple(sorted(self._roster.released)))
            if link := self._roster.links.get(party):
                link.end(grpc.StatusCode.OK)

        details, files = await (contents or asyncio.to_thread(self._contents, outcome))
        public, agreement = self._public(outcome, CP), bundle.agreement if bundle else None
        public = with_signed_gap(public, agreement) if agreement else public
        self._publish(public, details, agreement, files)
        files.clear()
        if agreement:
            self._config.record_renewal(agreement)
        owed = [party for party in self._roster.parties if party not in self._roster.released]
        await run_for_all({party: deliver(party) for party in owed})

    def _contents(self, outcome: Outcome) -> tuple[list[Section], dict[str, bytes]]:
        """Return the report's sections, and the files of the signed tables and the precedent."""
        session, policy = self._session, outcome.policy
        if policy is None or session.is_blind:
            return [], {}
        served = {name: own.agenda for name, own in session.engine.slices.items()}
        legend = Legend(unit=self._config.terms.conditions.size_unit)
        details = [Changes(session.agenda, policy, legend).section()]
        release_if_large()
        files = {PRECEDENT: dump_state(session.engine.precedent(self._state))}
        release_if_large()
        tables = signed_tables(session.agenda, served, policy, billing=session.agreement_format > 1)
        return details, files | {name: csv_bytes(columns) for name, columns in tables.items()}

    async def _within_max_gaps(self, outcome: Outcome) -> Outcome:
        """Leave the run undecided if a party would not sign its gap.

        This comes before any signature, since a party that has signed answers no further round.
        """
        session, gap = self._session, math.inf if outcome.gap is None else outcome.gap
        await run_for_all({party: session.opened_link(party) for party in self._roster.parties})
        has_regrets = session.agreement_format > 1 and not self._config.sealed
        if has_regrets and min(session.max_gaps.values()) < math.inf:
            gap = await session.play(session.engine.gap_to_sign(self._state))
        if not (strict := [party for party, most in session.max_gaps.items() if gap > most]):
            return outcome
        limits = ", ".join(f"{session.max_gaps[party]:g} at {party}" for party in strict)
        warn("max_gap", f"the gap of {gap:.2g} is above `max_gap`, which is {limits}")
        remedy = "raise that" if self._config.sealed else "raise the mediator's `max_rounds`"
        if self._state.verdict is not None:
            remedy = "lower the mediator's `gap`"
            self._state = replace(self._state, verdict=None)
            await self._save()
        reason = (
            f"the best policy so far has a gap of {gap:.2g}, which is above a party's `max_gap`; "
            f"{remedy}, and start all processes again"
        )
        unsigned: dict[str, Any] = {"gap": None, "policy": None, "settings": {}, "curve": ()}
        discount = None if session.terms.is_open else outcome.discount
        return replace(outcome, status="undecided", reason=reason, discount=discount, **unsigned)

    async def _ratify(self, outcome: Outcome) -> SigningBundle:
        now = self._record.time or int(time.time())
        digests, head = self._record.bids, self._meters.transcript.durable_head()
        claim = (
            sign_claim(self._credentials, self._id, outcome, digests.values()) if digests else None
        )
        bundle = await draft(self._session, outcome, head, now, claim)
        await self._amend(time=now)  # A party signs one handover, so a restart must not move it.
        return await collect_signatures(self._session, outcome, bundle)

    def _public(self, outcome: Outcome, party: str) -> dict[str, Any]:
        return (outcome if self._config.may_know(party) else outcome.for_cdn(party)).summary()

    def _publish(
        self,
        public: Mapping[str, Any],
        details: Sequence[Section] = (),
        agreement: Agreement | None = None,
        files: Mapping[str, bytes] | None = None,
    ) -> None:
        total = self._meters.transcript.total_bytes
        setup = self._record.setup_bytes if self._is_convened else total
        summary = {
            **public,
            **self._config.terms.summary(None),
            "bytes": total,
            "setup_bytes": setup,
        }
        summary |= {"blind": True} if self._config.blind else {}
        summary |= {"sealed": True} if self._config.sealed else {}
        self._workspace.publish(summary, details, agreement, ready=files)
        self._summary = summary
        emit("finished", f"the results are in {self._workspace.folder}", status=public["status"])

    def _suspend(self, reason: str) -> None:
        self._publish(undecided(self._config.mode, self._meters.round, reason))

    async def _notify_agents(self, reason: str) -> None:
        """Tell the parties that are still connected that the run is suspended."""
        round_ = self._session.round if self._is_convened else 0
        header = pb.Header(negotiation=self._id, round=round_)

        async def tell(party: str) -> None:
            told = reason if self._config.may_know(party) else "another party is absent"
            summary = summary_text(undecided(self._config.mode, self._meters.round, told))
            message = pb.MediatorMessage(header=header, close=pb.Close(summary=summary))
            await asyncio.wait_for(links[party].exchange(message), _NOTIFY_SECONDS)
            links[party].end(grpc.StatusCode.OK)

        links = {party: link for party, link in self._roster.links.items() if not link.is_busy}
        await asyncio.gather(*map(tell, links), return_exceptions=True)

    async def _dismiss(self, code: grpc.StatusCode, error: Exception, vague: str) -> None:
        def cause(party: str) -> str:
            is_own = isinstance(error, ProtocolViolation) and error.party == party
            return str(error) if is_own or self._config.may_know(party) else vague

        await self._roster.dismiss(code, {party: cause(party) for party in self._roster.parties})
