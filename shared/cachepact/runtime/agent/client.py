"""The agent's gRPC client: it answers the mediator's requests, and reconnects with backoff."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import grpc
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact import __version__
from cachepact.agreement.keys.folder import CERTIFICATE, Credentials, read_signing_key
from cachepact.agreement.keys.signing import public_text
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.outputs.notices import warn_user
from cachepact.protocol.terms import CP
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.diagnosis import diagnose
from cachepact.runtime.agent.opening import DifferentTerms
from cachepact.runtime.agent.preparing import prepare_kernels
from cachepact.runtime.agent.responder import Responder, check_mediator, check_pins, check_unit
from cachepact.runtime.agent.role import Role
from cachepact.runtime.agent.store import AgentStore
from cachepact.runtime.credentials import load_credentials
from cachepact.runtime.events import emit, quote, warn
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.metrics import exporting
from cachepact.runtime.wire import stream as wire
from cachepact.runtime.wire.capabilities import (
    BLIND,
    CAPABILITIES,
    FORMAT_2,
    FORMAT_3,
    SEALED,
    program_of,
    release_of,
    too_old,
)
from cachepact.runtime.wire.opening import encode_offers
from cachepact.runtime.wire.stream import Disconnected, Stream, agenda_limit, parse
from cachepact.runtime.wire.transport import STREAM_ERRORS, Call, open_channel, start_call
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.workspace import Workspace, already_finished, check_workspace, open_workspace

Loader: TypeAlias = Callable[[], AbstractContextManager[Role]]

_MIN_BACKOFF_SECONDS, _MAX_BACKOFF_SECONDS = 0.05, 5.0
_LINGER_SECONDS = 15.0
"""How long an agent that holds its result keeps trying to tell the mediator so."""
_STARTUP_SECONDS = 1.0
"""An outage this short is not diagnosed: the mediator may just be starting."""
_SILENCE_WARNING_SECONDS, _SILENCE_LIMIT_SECONDS = 5.0, 60.0
"""How long after dialling the lack of a Welcome is logged, and counts as a broken stream."""
_SEND_FAILURE_SECONDS = 2.0
_NO_PRICE = "must be a positive number"
"""How a mediator of the first release ends its refusal of a blind Hello, which has no price."""


class _ClosedOk(Exception):
    """The mediator has ended the stream with the status OK."""


class _Redial(Disconnected):
    """The mediator has ended the stream only so that the next Welcome can bring news."""


@dataclass(frozen=True)
class Agent:
    """A party's config and keys, and how to read its data."""

    config: AgentConfig
    credentials: Credentials
    key: Ed25519PrivateKey
    load: Loader

    @classmethod
    def of(cls, config: AgentConfig, load: Loader) -> "Agent":
        credentials = load_credentials(config.keys, "cp" if config.party == CP else "cdn")
        if credentials.identity.name != config.party:
            raise InputError(
                f"{config.keys / CERTIFICATE} certifies {credentials.identity}, "
                f"but the config has the terms of {config.party!r}"
            )
        _ = config.unit  # Units that differ are found before the tables are loaded.
        return cls(config, credentials, read_signing_key(config.keys), load)

    async def run(self, *, afresh: bool = False) -> Mapping[str, Any]:
        """Negotiate until the end, the deadline or a cancellation, and return the summary."""
        with ExitStack() as stack:
            role = await asyncio.to_thread(stack.enter_context, self.load())
            workspace = stack.enter_context(open_workspace(self.config.out, afresh=afresh))
            store = AgentStore(workspace, role, self.config)
            responder = Responder(self.config, role, self.key, store)
            store.erase_secrets()
            meters = store.meters  # This checks the transcript's chain, or begins one.
            if store.summary is not None:
                await asyncio.to_thread(responder.check_finished)
                emit("resumed", f"{workspace.folder} already holds the result; --force starts anew")
                if store.record.released:
                    return store.summary
            stack.enter_context(exporting(meters, self.config.metrics))
            if store.summary is None:
                prepare_kernels(role.name)
            try:
                async with asyncio.timeout(None) as deadline:
                    await self._run_with_backoff(responder, deadline)
            except _ClosedOk:
                if store.summary is None:
                    raise CachepactError(
                        f"the mediator has already given this party the result, but "
                        f"{workspace.folder} does not hold it; ask its operator for a copy"
                    ) from None
                store.release()
                return store.summary
            except TimeoutError:
                if not deadline.expired():
                    raise
                reason = f"nothing came from the mediator for {self.config.deadline_seconds:g} s"
            except asyncio.CancelledError:
                reason = "this process was stopped"
            return store.suspend(f"{reason}; start it again to resume")

    async def check(self, *, afresh: bool = False) -> list[str]:
        """Test the keys, the folder, the connection and the data, without joining."""
        check_workspace(self.config.out, afresh=afresh)
        with ExitStack() as stack:
            role = await asyncio.to_thread(stack.enter_context, self.load())
            workspace = Workspace(self.config.out)
            if not afresh and (store := AgentStore.finished(workspace, role, self.config)):
                responder = Responder(self.config, role, self.key, store)
                await asyncio.to_thread(responder.check_finished)
                warn_user(already_finished(store.folder))
            try:
                welcome = await self._check_connection()
            except Disconnected:
                raise await asyncio.to_thread(diagnose, self.config, self.credentials) from None
            check_pins(self.config, welcome.signing_keys)
            check_mediator(self.config, role, welcome.capabilities)
            if outdated := self._outdated(welcome):
                raise InputError(outdated)
            agenda = welcome.agenda if welcome.HasField("agenda") else None
            check_unit(self.config, welcome.agenda)
            data = await asyncio.to_thread(role.check, agenda)
        if self.config.blind and role.name != CP:
            data = "the tables are sound; a run compares them, and the price, with the CP's"
        unseen = sorted(set(self.config.signing_keys) - set(welcome.signing_keys))
        terms = "the terms that it sees" if self.config.blind else "its terms"
        return [
            f"keys: {self.credentials.identity}, signing with {public_text(self.key)}",
            f"mediator: {self.config.mediator} admits this party, and {terms} agree",
            f"pinned keys: not compared for {', '.join(unseen)}, which has not joined yet"
            if unseen
            else "pinned keys: the same as the mediator sees",
            *(f"{name}: {words}" for name, words in self.config.facts()),
            f"data: {data}",
        ]

    def _outdated(self, welcome: pb.Welcome) -> list[str]:
        peers = [peer for peer in self.config.signing_keys if peer in welcome.outdated]
        return [too_old(self.config.needs or [FORMAT_2], peer, program_of(peer)) for peer in peers]

    async def _check_connection(self) -> pb.Welcome:
        # gRPC loses a status that arrives while the hello is being written, so try twice.
        with suppress(Disconnected):
            async with self._connect(None) as (_, welcome):
                return welcome
        async with self._connect(None) as (_, welcome):
            return welcome

    async def _run_with_backoff(self, responder: Responder, deadline: asyncio.Timeout) -> None:
        clock, meters = asyncio.get_running_loop().time, responder.store.meters
        backoff, reported, outage = _MIN_BACKOFF_SECONDS, "", clock()
        self._reset_deadline(deadline, responder)
        while True:
            try:
                async with self._connect(responder) as (stream, welcome):
                    meters.connected, meters.connections = 1, meters.connections + 1
                    release = quote(release_of(welcome.release, welcome.capabilities))
                    text = f"connected to the mediator at {self.config.mediator}: version {release}"
                    emit("connected", text, release=release)
                    for text in self._outdated(welcome):
                        warn("outdated", f"{text}. Still waiting.")
                    for party, cause in sorted(welcome.absences.items()):
                        warn("absent", f"{quote(party)} has left: {quote(cause)}. Still waiting.")
                    responder.start_stream(welcome.capabilities)
                    await self._answer_requests(stream, responder, deadline)
            except Disconnected as ending:
                if meters.connected:
                    if not isinstance(ending, _Redial):
                        warn("disconnected", "lost the mediator; dialling again")
                    backoff, reported, outage = _MIN_BACKOFF_SECONDS, "", clock()
                elif clock() > outage + _STARTUP_SECONDS:
                    fault = await asyncio.to_thread(diagnose, self.config, self.credentials)
                    # A mediator that has served this agent may be mended. Its own expired
                    # certificate needs a restart, unless the agent already holds its result.
                    is_stuck = self.credentials.invalid() and responder.store.summary is None
                    if isinstance(fault, InputError) and (is_stuck or not meters.connections):
                        raise fault from None
                    if str(fault) != reported:
                        warn("waiting", f"{fault}. Still trying.")
                    reported = str(fault)
                meters.connected = 0
            await asyncio.sleep(backoff * random.uniform(0.8, 1.2))
            backoff = min(1.4 * backoff, _MAX_BACKOFF_SECONDS)

    async def _answer_requests(
        self, stream: Stream, responder: Responder, deadline: asyncio.Timeout
    ) -> None:
        stream.on_progress = partial(self._reset_deadline, deadline, responder)
        while True:
            try:
                request = await stream.receive(responder.limit)
                deadline.reschedule(None)
                answer = await asyncio.to_thread(responder.respond, request)
            except STREAM_ERRORS:
                raise
            except Exception as error:
                refusal = str(error) if isinstance(error, Refusal) else ""
                told = error.public if isinstance(error, DifferentTerms) else refusal
                await _send_failure(stream, pb.Failure(refusal=told))
                if refusal:
                    responder.store.meters.refusals += 1
                    raise Refusal(f"refused the mediator: {refusal}") from None
                raise
            self._reset_deadline(deadline, responder)
            release_if_large()  # The mediator is about to need the memory.
            await stream.send(answer)
            del answer  # It is large, and would last through the next step.
            release_if_large()

    def _reset_deadline(self, deadline: asyncio.Timeout, responder: Responder) -> None:
        seconds = self.config.deadline_seconds
        if responder.store.summary is not None:
            seconds = min(seconds, _LINGER_SECONDS)
        deadline.reschedule(asyncio.get_running_loop().time() + seconds)

    @asynccontextmanager
    async def _connect(
        self, responder: Responder | None
    ) -> AsyncIterator[tuple[Stream, pb.Welcome]]:
        """Open a stream, and yield it with the Welcome. Without a responder it is only a test."""
        config = self.config
        needs = [*config.needs, *(responder.needs_of_peers if responder else ())]
        hello = pb.Hello(
            version=wire.VERSION,
            release=__version__,
            mode=config.mode,
            offers=encode_offers(config.terms.offers, blind=config.blind),
            signing_key=public_text(self.key),
            check=responder is None,
            capabilities=CAPABILITIES,
            clauses=None if config.blind else pb.Clauses(**config.clauses(config.party).stated),
            needs=[
                name
                for name in dict.fromkeys(needs)
                if name in (BLIND, SEALED, FORMAT_3) or not config.blind
            ],
            blind=config.blind,
            sealed=config.sealed,
            key_share=responder.key_share if responder else None,
        )
        async with open_channel(
            config.mediator,
            self.credentials,
            server_name=config.server_name,
            proxy=config.proxy,
            keepalive_seconds=config.keepalive_seconds,
        ) as channel:
            call = start_call(channel)
            stream = Stream(call.read, call.write)
            try:
                welcome = await self._handshake(stream, hello)
                if welcome is None:
                    call.cancel()
                    raise Disconnected
                if welcome.version != wire.VERSION:
                    raise InputError(wire.version_clash(welcome.version, wire.VERSION))
                yield stream, welcome
            except STREAM_ERRORS:
                raise await _status_error(call) from None

    async def _handshake(self, stream: Stream, hello: pb.Hello) -> pb.Welcome | None:
        """Send ``hello``, and return the mediator's answer, or None if it stays silent."""
        config, loop = self.config, asyncio.get_running_loop()
        limit = agenda_limit(config.max_pairs) if hello.check else wire.SMALL_MESSAGE_BYTES
        text = f"no answer from {config.mediator} for {_SILENCE_WARNING_SECONDS:g} s. Still trying."
        warning = loop.call_later(_SILENCE_WARNING_SECONDS, warn, "waiting", text)

        def on_progress() -> None:
            warning.cancel()
            timeout.reschedule(loop.time() + _SILENCE_LIMIT_SECONDS)

        try:
            async with asyncio.timeout(_SILENCE_LIMIT_SECONDS) as timeout:
                stream.on_progress = on_progress
                await stream.send(pb.AgentMessage(hello=hello).SerializeToString())
                return parse(pb.MediatorMessage, await stream.receive(limit)).welcome
        except TimeoutError:
            return None
        finally:
            warning.cancel()


async def _status_error(call: Call) -> Exception:
    """Return the exception that stands for a finished call's status."""
    code, details = await call.code(), quote(await call.details() or "")
    if code == grpc.StatusCode.OK:
        return _ClosedOk()
    if code in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.FAILED_PRECONDITION):
        if details.endswith(_NO_PRICE):
            details = too_old([BLIND], "it", "cachepact-mediator")
        return InputError(f"the mediator refuses this party: {details}")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return InputError("the server is no mediator, or speaks another protocol version")
    if code == grpc.StatusCode.ABORTED:
        return CachepactError(f"the mediator ended the stream: {details}")
    return _Redial() if details == wire.REDIAL else Disconnected()


async def _send_failure(stream: Stream, failure: pb.Failure) -> None:
    with suppress(TimeoutError, Refusal, *STREAM_ERRORS):
        async with asyncio.timeout(_SEND_FAILURE_SECONDS):
            await stream.send(pb.AgentMessage(failure=failure).SerializeToString())
            await stream.receive(0)  # Closing the channel first could discard the message.
