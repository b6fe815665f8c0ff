"""One stream from an admitted agent: requests out, and only the matching answers in."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import grpc

from cachepact.agreement.transcript import Transcript
from cachepact.errors import Refusal
from cachepact.protocol.terms import Offer
from cachepact.runtime.events import quote, warn
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.wire.capabilities import WHOLE_STEPS
from cachepact.runtime.wire.stream import REDIAL, SMALL_MESSAGE_BYTES, Disconnected, Stream, parse
from cachepact.runtime.wire.transport import STREAM_ERRORS
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


class ProtocolViolation(Refusal):
    """The negotiation cannot go on, because of what ``party`` sent or refused."""

    def __init__(self, party: str, text: str) -> None:
        super().__init__(text)
        self.party = party

    @classmethod
    def rejected(cls, party: str, cause: str) -> "ProtocolViolation":
        return cls(party, f"a message from {party} is rejected: {cause}")


@dataclass(eq=False)
class Link:
    """The mediator's end of one agent's stream.

    Attributes:
        offers: The terms in the agent's own config.
        release: The version of cachepact that the agent runs.
        capabilities: The capabilities that the agent announced.
        needs: The capabilities that it needs of every process.
        key_share: Its encryption key, if it asks for blind mode.
        is_open: It has accepted an ``Open`` on this stream.
        nonce: The salt for its part of the agreement, from its ``Ready``. Empty in blind mode.
        ended: The status with which the stream is to end.
        on_failure: Called if the agent fails for a reason of its own.
        is_busy: A request is in flight. If it is cancelled, the stream cannot be reused.
    """

    party: str
    offers: tuple[Offer, ...]
    signing_key: str
    stream: Stream
    transcript: Transcript
    release: str = ""
    capabilities: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    key_share: pb.KeyShare | None = None
    is_open: bool = False
    nonce: str = ""
    ended: asyncio.Future[tuple[grpc.StatusCode, str]] = field(default_factory=asyncio.Future)
    on_failure: Callable[[], None] = lambda: None
    is_busy: bool = False
    _must_redial: bool = False
    _sequence: int = 0

    @property
    def is_blind(self) -> bool:
        return self.key_share is not None

    @property
    def reads_planes(self) -> bool:
        """Whether an array may be packed ``by_plane`` for this party."""
        return WHOLE_STEPS in self.capabilities

    def end(self, code: grpc.StatusCode, text: str = "") -> None:
        if not self.ended.done():
            self.ended.set_result((code, text))

    def redial(self) -> None:
        """Have the agent dial again once it has answered, so that a new Welcome brings it news."""
        self._must_redial = True
        if not self.is_busy:
            self.end(grpc.StatusCode.UNAVAILABLE, REDIAL)

    async def exchange(
        self, message: pb.MediatorMessage, kind: str | None = None, limit: int = SMALL_MESSAGE_BYTES
    ) -> pb.AgentMessage:
        """Send ``message``, and return the answer, which must be a ``kind`` within ``limit`` bytes.

        Raises:
            Disconnected: The stream ended first, or the agent failed for a reason of its own.
            ProtocolViolation: The agent refused, or its answer breaks the protocol.
        """
        if self.ended.done():
            raise Disconnected
        self._sequence += 1
        message.header.sequence = self._sequence
        self.is_busy = True
        trip = asyncio.ensure_future(self._round_trip(message.SerializeToString(), limit))
        asked = {key: getattr(message.header, key) for key in ("negotiation", "round", "sequence")}
        del message  # It may be large, and the agent is about to need memory.
        try:
            either: list[asyncio.Future[Any]] = [trip, self.ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not trip.done():
                raise Disconnected
            answer = trip.result()
            if answer.HasField("failure") and not answer.failure.refusal:
                warn("failed", f"{self.party} has failed; its own log says why", party=self.party)
                self.end(grpc.StatusCode.UNAVAILABLE)
                self.on_failure()
                raise Disconnected
        except STREAM_ERRORS:
            self.end(grpc.StatusCode.UNAVAILABLE)
            raise Disconnected from None
        except Refusal as error:
            raise ProtocolViolation.rejected(self.party, str(error)) from None
        finally:
            trip.cancel()
        self.is_busy = False
        if answer.failure.refusal:
            raise ProtocolViolation(
                self.party, f"{self.party} refuses: {quote(answer.failure.refusal)}"
            )
        for key, value in asked.items():
            if getattr(answer.header, key) != value:
                raise ProtocolViolation.rejected(
                    self.party, f"it is replayed or misplaced: its {key} is not the request's"
                )
        if kind not in (None, answer.WhichOneof("body")):
            raise ProtocolViolation.rejected(self.party, f"it is not the {kind} that was asked for")
        if self._must_redial:
            self.redial()
        return answer

    async def _round_trip(self, request: bytes, limit: int) -> pb.AgentMessage:
        self.transcript.append(self.party, request, sent=True)
        await self.stream.send(request)
        del request
        release_if_large()
        answer = await self.stream.receive(limit)
        self.transcript.append(self.party, answer, sent=False)
        return parse(pb.AgentMessage, answer)
