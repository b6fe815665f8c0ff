"""Messages sent as chunks. One that declares too large a size is refused at its first chunk."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

from google.protobuf.message import DecodeError, EncodeError, Message

from cachepact.errors import InputError, Refusal
from cachepact.limits import MAX_ID_BYTES, MAX_ITEMS, MAX_MESSAGE_BYTES, MAX_USERS
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.wire.window import MAX_CHUNK_BYTES, SendWindow

VERSION = 1
"""It stays 1. A new protocol feature is a capability that the parties announce."""

REDIAL = "dial again for news of another party"
"""The status text of a stream that the mediator ends on purpose, which is no outage."""

SMALL_MESSAGE_BYTES = 64 << 10
"""The limit for a message that holds no array."""
DRAFT_BYTES = 1 << 20
"""The limit for the CP's draft, which may hold a sealed copy of the agreement for each party."""

_VECTOR_BYTES_PER_PAIR = 13  # An index, a value, and what compression may add.
_SUMMARY_BYTES = 8 << 20
_TOO_LARGE = (
    "the deal is too large, as a message would pass the limit of 2 GiB that Protocol Buffers has; "
    "give each user fewer candidates, or group the users into segments"
)

_M = TypeVar("_M", bound=Message)


class Disconnected(Exception):
    """The stream has ended. The peer may come back on another."""


def version_clash(mediator: int, agent: int) -> str:
    return (
        f"the mediator speaks protocol version {mediator} and the agent version {agent}; "
        "upgrade cachepact on the older side"
    )


def reply_limit(pairs: int) -> int:
    """Return the most bytes in an answer about so many ``pairs``, which is one vector."""
    return min(MAX_MESSAGE_BYTES, SMALL_MESSAGE_BYTES + _VECTOR_BYTES_PER_PAIR * pairs)


def request_limit(pairs: int) -> int:
    """Return the most bytes in a request about so many ``pairs``: six vectors, or a summary."""
    return min(MAX_MESSAGE_BYTES, _SUMMARY_BYTES + 6 * reply_limit(pairs))


def agenda_limit(max_pairs: int) -> int:
    """Return the most bytes in a message that may hold an agenda."""
    ids = min(max_pairs, MAX_USERS) + min(max_pairs, MAX_ITEMS)
    return min(MAX_MESSAGE_BYTES, request_limit(max_pairs) + ids * MAX_ID_BYTES)


def serialise(message: Message) -> bytes:
    """Encode a message, or raise an ``InputError`` if it is too large to be sent."""
    try:
        data = message.SerializeToString()
    except EncodeError:  # With no required field in the protocol, its size is the only cause.
        raise InputError(_TOO_LARGE) from None
    check_size(len(data))
    return data


def check_size(size: int) -> None:
    """Raise an ``InputError`` if one message cannot hold so many bytes."""
    if size > MAX_MESSAGE_BYTES:
        raise InputError(_TOO_LARGE)


def parse(kind: type[_M], data: bytes | bytearray) -> _M:
    try:
        return kind.FromString(bytes(data))
    except DecodeError:
        raise Refusal("a message is malformed") from None


@dataclass(eq=False)
class Stream:
    """One end of a ``Negotiate`` call. The two ends take turns to send.

    Attributes:
        read: Gives bytes, or gRPC's EOF once the call has ended.
        on_progress: Called whenever a message of several chunks advances, in either direction.
    """

    read: Callable[[], Awaitable[object]]
    write: Callable[[bytes], Awaitable[object]]
    on_progress: Callable[[], None] = lambda: None
    _window: SendWindow = field(default_factory=SendWindow)
    _peer_can_ack: bool = False
    _unread: pb.Chunk | None = None

    async def send(self, message: bytes) -> None:
        """Send ``message``, or stop if the peer answers before its end, as when refusing it."""
        window, size, end = self._window, len(message), 0
        while end < size:
            start, end = end, end + (window.chunk_bytes if self._peer_can_ack else MAX_CHUNK_BYTES)
            data, wants_ack = message[start:end], self._peer_can_ack and end < size
            if wants_ack:
                window.in_flight.append((len(data), time.monotonic()))
            chunk = pb.Chunk(size=size, data=data, can_ack=True, wants_ack=wants_ack)
            await self.write(chunk.SerializeToString())
            while window.is_full or (window.in_flight and end >= size):
                if (answer := await self._chunk()).size:
                    self._unread = answer
                    return
                window.acknowledge(time.monotonic())
                self.on_progress()

    async def receive(self, limit: int) -> bytearray:
        chunk, self._unread = self._unread or await self._chunk(), None
        size, self._peer_can_ack = chunk.size, chunk.can_ack
        if size > limit:
            raise Refusal(f"a message is oversized: {size:,} bytes, against at most {limit:,}")
        message = bytearray(chunk.data)
        while len(message) < size and chunk.size == size and chunk.data:
            self.on_progress()
            if chunk.wants_ack:
                await self.write(pb.Chunk().SerializeToString())
            chunk = await self._chunk()
            message += chunk.data
        if len(message) != size or chunk.size != size:
            raise Refusal("a message does not have the size that it declares")
        return message

    async def _chunk(self) -> pb.Chunk:
        frame = await self.read()
        if not isinstance(frame, bytes):
            raise Disconnected
        return parse(pb.Chunk, frame)
