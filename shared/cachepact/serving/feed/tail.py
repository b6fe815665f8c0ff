"""Finding the lines that are new in logs that grow and are rotated.

A file is known by how its text begins, and not by its name or inode. So a file that was renamed,
copied before a truncation, or compressed is read on from where the original was left.
"""

import codecs
import hashlib
import io
import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

from cachepact.errors import InputError
from cachepact.formats.files import READ_BYTES, WORKBOOKS, kind_of_start, unpacked
from cachepact.formats.logs import LogFile, LogSpec
from cachepact.formats.logs.batches import location_of
from cachepact.formats.logs.pacing import runs
from cachepact.formats.logs.sources import log_files, read_ahead
from cachepact.formats.paths import scheme_of
from cachepact.limits import MAX_LOG_LINE

BATCH_BYTES = 32 << 20
_HEAD_BYTES, _GUARD_BYTES = 512, 8192
_REMEMBERED_POLLS = 100
"""A file that has vanished may come back under another name for so long."""
_HEADER = re.compile(rb"(?:(?:\xef\xbb\xbf)?#.*\n|(?!.*(?:\d{4}|\d:\d\d)).*\n)*")
"""The first lines, if they are comments or have no time in them."""
_FIELDS = re.compile(rb"(?im)^#Fields:.*\n")
_ROTATED = r"([._-]\d[\d._-]*)?(\.gz|\.zst)?"


@dataclass(slots=True)
class _Cursor:
    """How far one text has been read, under whichever names.

    Attributes:
        head: What follows its first line, to tell it from others with the same first line.
        offset: The bytes that have been read, or None for a text that is passed over.
        fields: The latest ``#Fields`` line below its header.
        poll: The last poll at which a file had it.
    """

    head: bytes
    offset: int | None
    fields: bytes = b""
    poll: int = 0


class _Listed(NamedTuple):
    """A file, with what changes whenever it does. A rotated one is beside a file that was named."""

    stamp: tuple[object, ...]
    file: LogFile
    is_rotated: bool = False


class _Text(NamedTuple):
    data: bytes

    def open(self, _mode: str) -> IO[bytes]:
        return io.BytesIO(self.data)


class Tail:
    """Some logs that are being followed. It remembers under a kB for each file that exists.

    Args:
        failed: Is told of a file that cannot be listed or read.
    """

    def __init__(
        self,
        sources: Sequence[str | os.PathLike[str]],
        spec: LogSpec,
        failed: Callable[[InputError], None],
    ) -> None:
        self._sources, self._spec, self._failed, self._poll = sources, spec, failed, 0
        self._listings: dict[int, list[_Listed]] = {}
        self._unchanged: dict[tuple[object, ...], _Cursor | None] = {}
        self._cursors: dict[bytes, list[_Cursor]] = {}

    def batches(self) -> Iterator[list[LogFile]]:
        """Yield the whole lines that have come since the last call, under their files' names."""
        batch, size = list[LogFile](), 0
        for file in self._news():
            if batch and batch[-1].name == file.name:  # Two cuts would pass for overlapping files.
                yield batch
                batch, size = [], 0
            batch.append(file)
            if (size := size + file.size) >= BATCH_BYTES:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _news(self) -> Iterator[LogFile]:
        self._poll += 1
        listed: dict[tuple[object, ...], _Listed] = {}
        for own in sorted(self._listed(), key=lambda own: own.is_rotated):
            listed.setdefault(own.stamp, own)
        self._unchanged = {key: own for key, own in self._unchanged.items() if key in listed}
        changed = [own for own in listed.values() if own.stamp not in self._unchanged]
        for own, file in zip(changed, read_ahead(own.file for own in changed), strict=True):
            try:
                path = file.path
                with path.open("rb", 0) if isinstance(path, Path) else file.open() as opened:
                    if isinstance(path, Path):  # By now the name may be another file's.
                        own = _local(path, os.fstat(opened.fileno()), own.is_rotated)
                    if own.stamp not in self._unchanged:
                        yield from self._read(own, opened)
            except FileNotFoundError:  # It was rotated just now, and the next poll finds it.
                continue
            except OSError as error:
                self._failed(InputError(f"{file.name}: cannot be read: {error.strerror or error}"))
            except InputError as error:
                self._unchanged[own.stamp] = None
                self._failed(error)
        for cursor in filter(None, self._unchanged.values()):
            cursor.poll = self._poll
        oldest = self._poll - _REMEMBERED_POLLS
        self._cursors = {
            key: kept
            for key, cursors in self._cursors.items()
            if (kept := [cursor for cursor in cursors if cursor.poll >= oldest])
        }

    def _listed(self) -> Iterator[_Listed]:
        """List every source. One that fails keeps its last listing, so that none is forgotten."""
        for number, source in enumerate(self._sources):
            try:
                self._listings[number] = _files_of(source)
            except FileNotFoundError:
                pass
            except OSError as error:
                self._failed(InputError(f"{source}: cannot be read: {error.strerror or error}"))
            except InputError as error:
                self._failed(error)
            yield from self._listings.get(number, ())

    def _read(self, listed: _Listed, file: IO[bytes]) -> Iterator[LogFile]:
        name, is_passed = listed.file.name, listed.is_rotated and self._poll == 1
        if (kind := kind_of_start(start := file.read(8))) == "parquet" or kind in WORKBOOKS:
            self._unchanged[listed.stamp] = None
            yield from () if is_passed else [listed.file]
            return
        if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise InputError(f"{name}: a log in UTF-16 cannot be followed; write it in UTF-8")
        header, lines = _top(_chunks(listed.file, file, 0), name)
        if not lines:
            self._unchanged[listed.stamp] = None
            return
        cursor = self._cursor(name, lines, None if is_passed else len(header))
        if cursor.offset is not None:
            guard, rest = (header + lines)[:_GUARD_BYTES], b""
            for chunks in runs(_chunks(listed.file, file, cursor.offset, guard), len, BATCH_BYTES):
                data = b"".join([rest, *chunks])
                end = data.rfind(b"\n") + 1
                data, rest = _without_long_lines(data[:end]), data[end:]
                if len(rest) > MAX_LOG_LINE:  # What is left of it counts as an unreadable line.
                    end, rest = end + len(rest), b""
                text, cursor.offset = header + cursor.fields + data, cursor.offset + end
                if b"\n#" in data or data.startswith(b"#"):
                    cursor.fields = [cursor.fields, *_FIELDS.findall(data)][-1]
                if data:
                    yield LogFile(name, len(text), _Text(text))
        self._unchanged[listed.stamp] = cursor

    def _cursor(self, name: str, lines: bytes, offset: int | None) -> _Cursor:
        """Return the cursor of the text that begins with these lines, or a new one at an offset."""
        first, _, head = lines.partition(b"\n")
        key = hashlib.sha256(f"{location_of(name, self._spec)!a}\n".encode() + first).digest()
        head, cursors = head[:_HEAD_BYTES], self._cursors.setdefault(key, [])
        alike = (own for own in cursors if own.head.startswith(head) or head.startswith(own.head))
        if (cursor := next(alike, None)) is None:
            cursors.append(cursor := _Cursor(head, offset))
        cursor.head, cursor.poll = max(head, cursor.head, key=len), self._poll
        return cursor


def _files_of(source: str | os.PathLike[str]) -> list[_Listed]:
    """List a source's files, oldest first. Those of a named file include its rotations."""
    if scheme_of(source):
        return [_Listed((file.name, file.size), file) for file in log_files([source])]
    if (path := Path(source)).is_dir():
        has_text = any(own.is_file() and own.stat().st_size for own in path.rglob("[!._]*"))
        named = {Path(file.name): False for file in log_files([source])} if has_text else {}
    else:
        rotated = re.compile(re.escape(path.name) + _ROTATED)
        named = {own: own != path for own in path.parent.iterdir() if rotated.fullmatch(own.name)}
    found = []
    for own, is_rotated in named.items():
        with suppress(FileNotFoundError):
            if own.is_file():
                found.append(_local(own, own.stat(), is_rotated))
    return sorted(found, key=lambda own: own.stamp)


def _local(path: Path, stat: os.stat_result, is_rotated: bool) -> _Listed:
    stamp = stat.st_mtime_ns, stat.st_dev, stat.st_ino, stat.st_size
    return _Listed(stamp, LogFile(str(path), stat.st_size, path), is_rotated)


def _top(chunks: Iterator[bytes], name: str) -> tuple[bytes, bytes]:
    """Return a text's header, and the first whole lines below it."""
    text = header = lines = b""
    for chunk in chunks:
        text += chunk[: 2 * MAX_LOG_LINE]
        whole = text[: text.rfind(b"\n") + 1]
        header = match[0] if (match := _HEADER.match(whole)) else b""
        lines = whole[len(header) :]
        if len(lines.partition(b"\n")[2]) >= _HEAD_BYTES or len(text) > MAX_LOG_LINE:
            break
    if not lines and (len(text) > MAX_LOG_LINE or header.count(b"\n") > 100):
        raise InputError(f"{name}: this is no log, as its first lines have no time")
    return header, lines


def _without_long_lines(data: bytes) -> bytes:
    """Drop the lines for which the log reader would refuse all the others."""
    half = MAX_LOG_LINE // 2
    if all(data.find(b"\n", at, at + half) >= 0 for at in range(0, len(data), half)):
        return data
    return b"".join(line + b"\n" for line in data.split(b"\n")[:-1] if len(line) < MAX_LOG_LINE)


def _chunks(listed: LogFile, file: IO[bytes], offset: int, guard: bytes = b"") -> Iterator[bytes]:
    """Yield a file's text from an offset, for as long as it still begins with ``guard``.

    A log that was truncated while its server wrote on starts with a hole of zeros, which is no
    part of the text. A last line gets its line feed only in a file that cannot be half written.
    """
    file.seek(0)
    kind, last = kind_of_start(file.read(8)), b"\n"
    if kind == "text" and isinstance(listed.path, Path):

        def read(at: int, size: int) -> bytes:
            file.seek(at)
            return file.read(size)

        hole = 0
        if read(0, 1) == b"\0":
            hole = bisect_left(range(listed.size), True, key=lambda at: read(at, 1) != b"\0")
        at = hole + offset
        while at < listed.size and (chunk := read(at, min(READ_BYTES, listed.size - at))):
            if read(hole, len(guard)) != guard:
                return
            at += len(chunk)
            yield chunk
        return
    file.seek(0)
    has_begun = False
    with suppress(EOFError):  # It is still being compressed.
        for packed, _ in unpacked(file, Path(listed.name), "logs"):
            if chunk := packed if has_begun else packed.lstrip(b"\0"):
                has_begun, last, own = True, chunk[-1:], chunk[offset:]
                offset = max(offset - len(chunk), 0)
                yield from [own] if own else ()
        if last != b"\n" and not offset:
            yield b"\n"
