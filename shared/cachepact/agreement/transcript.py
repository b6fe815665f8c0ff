"""An append-only record of the messages that a process sent and received, chained by SHA-256.

After a line that gives the format, each entry is

    sent (1 byte), stored (1), length of the peer's name (2), length of the message (8),
    the peer's name, the message's SHA-256, the head, the message if it is stored

with little-endian numbers. The head is the SHA-256 of the previous head (at first, of the format
line) and of all that precedes it in the entry. Agents store their messages. The mediator stores
none, so that its folder holds no proposal, yet it can confirm any message that an agent shows.
An entry with an empty name is a note that an agent keeps for itself in blind mode. Of a sealed bid
even an agent stores only the hashes.
"""

import hashlib
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cachepact.errors import CachepactError
from cachepact.outputs.files import write_durably

NOTE = ""
"""The peer of an entry that was never sent."""

_FORMAT = b"cachepact transcript 1\n"
_FIXED = struct.Struct("<??HQ")
_HASH = 32


@dataclass(frozen=True)
class Entry:
    """One message. ``end`` is the file position after it."""

    sent: bool
    peer: str
    size: int
    message: bytes | None
    head: str
    end: int


def read_entries(path: Path) -> Iterator[Entry]:
    """Yield each entry, checked against the chain. One that a crash cut short is left out."""
    with _access(path, "read"), path.open("rb") as file:
        if file.readline(len(_FORMAT)) != _FORMAT:
            raise CachepactError(f"{path} is not a transcript that this version can read")
        head, length = _sha256(_FORMAT), os.fstat(file.fileno()).st_size
        while len(fixed := file.read(_FIXED.size)) == _FIXED.size:
            sent, stored, name_size, size = _FIXED.unpack(fixed)
            if file.tell() + name_size + 2 * _HASH > length:
                return
            peer, digest = file.read(name_size), file.read(_HASH)
            head = _sha256(head + fixed + peer + digest)
            damaged = CachepactError(f"{path} has been changed near byte {file.tell():,}")
            if file.read(_HASH) != head:
                raise damaged
            if stored and file.tell() + size > length:
                return
            message = file.read(size) if stored else None
            if message is not None and _sha256(message) != digest:
                raise damaged
            yield Entry(sent, peer.decode(errors="replace"), size, message, head.hex(), file.tell())


class Transcript:
    """A transcript that is being written. It continues the chain that the file holds."""

    def __init__(self, path: Path, *, stores_messages: bool) -> None:
        self._path, self._stores = path, stores_messages
        self.head = _sha256(_FORMAT).hex()
        self.received = self.bytes_sent = self.bytes_received = 0
        self._end = len(_FORMAT)
        if not path.exists():
            write_durably(path, _FORMAT, mode=0o600)
        for entry in read_entries(path):
            self._advance(entry)

    @property
    def total_bytes(self) -> int:
        return self.bytes_sent + self.bytes_received

    def append(
        self, peer: str, message: bytes | bytearray, *, sent: bool, is_bid: bool = False
    ) -> None:
        name, stores = peer.encode(), self._stores and not is_bid
        start = _FIXED.pack(sent, stores, len(name), len(message)) + name + _sha256(message)
        head = _sha256(bytes.fromhex(self.head) + start)
        with _access(self._path, "write"), self._path.open("r+b") as file:
            file.seek(self._end)
            file.truncate()  # Whatever a crash or a full disk left of an entry.
            file.write(start + head)
            if stores:
                file.write(message)
            end = file.tell()
        self._advance(Entry(sent, peer, len(message), None, head.hex(), end))

    def durable_head(self) -> str:
        """Flush the transcript to disk, and return the head of its chain."""
        head = self.head
        with _access(self._path, "write"), self._path.open("r+b") as file:
            os.fsync(file.fileno())
        return head

    def _advance(self, entry: Entry) -> None:
        self.head, self._end = entry.head, entry.end
        if entry.peer == NOTE:
            return
        if entry.sent:
            self.bytes_sent += entry.size
        else:
            self.bytes_received += entry.size
            self.received += 1


def _sha256(data: bytes | bytearray) -> bytes:
    return hashlib.sha256(data).digest()


@contextmanager
def _access(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CachepactError(f"cannot {verb} {path}: {error.strerror or error}") from error
