"""Requests in parts on disk, so that memory does not grow with them, and work on all the parts."""

import os
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import polars as pl
import pyarrow as pa

from cachepact.formats.logs.pacing import ahead, runs

T = TypeVar("T")
R = TypeVar("R")

COLUMNS = {
    "time": "When it came, in UTC.",
    "location": "Where it was served.",
    "item": "The title.",
    "path": "The URL's path.",
    "path_id": "A hash of that.",
    "manifest": "Whether that is a playlist's or the like.",
    "bytes": "What was sent.",
    "hit": "Whether that came from a cache, or null if the log does not say.",
    "shield": "Whether that cache was a shield.",
    "unknown": "Its cache status, if that has no known meaning.",
    "fetched": "The bytes that it fetched from the origin, or null.",
    "tag": "The user of a play from a list, or null.",
    "session": "A hash of the play's id, or null.",
    "partial": "Whether its status is 206.",
    "range_end": "The last byte of its range, or null.",
    "file": "The number of its file.",
    "link": "Whether it is no request, but a worker's line with the cache status of ``id``.",
    "has_id": "Whether ``id`` is the hash of a request id. Otherwise it is that of the line.",
    "id": "A hash of 64 bits, which finds the lines that may be repeats.",
    "check": "Another, which is equal too if they are.",
}
"""What is kept of a request."""
_OPTIONAL = {
    **dict.fromkeys(("tag", "unknown"), pl.String),
    **dict.fromkeys(("fetched", "range_end"), pl.Int64),
    "session": pl.UInt64,
}
BUCKET_ROWS = 1_000_000
_MOST_BUCKETS = 4096
_MOST_THREADS = 4


class Query(NamedTuple):
    """A question to each part. It can be pickled.

    Attributes:
        columns: Those of ``COLUMNS`` that it needs.
        answer: Takes a part's rows, and what has been sent to that part.
    """

    columns: Collection[str]
    answer: Callable[[pl.DataFrame, pl.DataFrame | None], pl.DataFrame]


class Parts(Protocol):
    """The parts of a log, wherever they are."""

    def map(self, query: Query, sent: "Buckets | None" = None) -> Iterator[pl.DataFrame]:
        """Yield each part's answer, in order. Part n is sent bucket n of ``sent``, if any."""

    def correct(self, corrections: "Buckets") -> None:
        """Apply bucket n to part n, as ``read`` does, before all later queries."""


@dataclass
class LocalParts:
    """Parts in a folder of this machine."""

    paths: list[Path]

    def map(self, query: Query, sent: "Buckets | None" = None) -> Iterator[pl.DataFrame]:
        def answer(number: int) -> pl.DataFrame:
            rows = read(self.paths[number], query.columns)
            return query.answer(rows, sent.get(number) if sent else None)

        return in_threads(answer, range(len(self.paths)))

    def correct(self, corrections: "Buckets") -> None:
        for number, path in enumerate(self.paths):
            if (own := corrections.get(number)) is not None:
                self.paths[number] = path.with_suffix(".corrected")
                write(read(path, COLUMNS, own), self.paths[number])
                path.unlink()


def read(
    path: Path, columns: Collection[str], corrections: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Return some columns of a part, without copying them.

    Args:
        corrections: Each ``row`` whose ``is_dropped`` is true is left out, and the others get
            their cache status.
    """
    if corrections is not None:
        changes = corrections.select("row", "is_dropped", new_hit="hit", new_shield="shield")
        return (
            read(path, {*columns, "hit", "shield"})
            .with_row_index("row")
            .join(changes, "row", "left", maintain_order="left")
            .filter(pl.col("is_dropped").ne_missing(True))
            .with_columns(pl.coalesce(f"new_{key}", key).alias(key) for key in ("hit", "shield"))
            .select(*columns)
        )
    with _opened(path) as file:
        rows = pl.DataFrame(pa.ipc.open_file(file).read_all().select([*columns]))
    return rows.cast({name: kind for name, kind in _OPTIONAL.items() if name in columns})


def _opened(path: Path) -> Any:
    """Map a file into memory, except on Windows, which then could not delete it."""
    return (pa.memory_map if os.name == "posix" else pa.OSFile)(str(path))


def write(rows: pl.DataFrame, path: Path) -> None:
    """Write a part. A column that the log does not have takes no room."""
    empty = [name for name in _OPTIONAL if rows[name].null_count() == len(rows)]
    rows.with_columns(pl.lit(None).alias(name) for name in empty).write_ipc(path)


def in_threads(function: Callable[[T], R], values: Iterable[T]) -> Iterator[R]:
    """Yield the results in order. Only a few are computed ahead, which bounds the memory."""
    threads = min(pl.thread_pool_size(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        futures = (pool.submit(function, value) for value in values)
        yield from map(Future.result, ahead(futures, lambda waiting: len(waiting) > threads))


class Buckets:
    """Rows that are regrouped on disk, in one file for each bucket's number."""

    def __init__(self, scratch: Path) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._numbers: set[int] = set()

    @classmethod
    def by_hash(
        cls, scratch: Path, frames: Iterable[pl.DataFrame], hashed: pl.Expr, rows: int
    ) -> Iterator[pl.DataFrame]:
        """Regroup at most ``rows`` rows into frames, so that equal hashes are in the same one."""
        buckets, number = cls(scratch), min(rows // BUCKET_ROWS + 1, _MOST_BUCKETS)
        # Small frames are joined, since each write has a cost of its own.
        joined = map(pl.concat, runs(filter(len, frames), len, BUCKET_ROWS // 8))
        for pieces in in_threads(partial(_split, number=hashed % number), joined):
            buckets._append(pieces)
        for at in sorted(buckets._numbers):
            if (bucket := buckets.get(at)) is not None:
                (buckets._folder / str(at)).unlink()
                yield bucket

    def __bool__(self) -> bool:
        return bool(self._numbers)

    def add(self, frame: pl.DataFrame, number: pl.Expr) -> None:
        self._append(_split(frame, number))

    def _append(self, pieces: Mapping[int, memoryview]) -> None:
        for number, data in pieces.items():
            self._numbers.add(number)
            with (self._folder / str(number)).open("ab") as file:
                file.write(data)

    def get(self, number: int) -> pl.DataFrame | None:
        if number not in self._numbers:
            return None
        tables = []
        with _opened(self._folder / str(number)) as file:
            while file.tell() < file.size():
                tables.append(pa.ipc.open_stream(file).read_all())
        return pl.concat(map(pl.DataFrame, tables), rechunk=True)


def _split(frame: pl.DataFrame, number: pl.Expr) -> dict[int, memoryview]:
    """Return the stored form of the rows that have each number."""
    marked = frame.with_columns(bucket=number.cast(pl.UInt32))
    split = marked.partition_by("bucket", as_dict=True, include_key=False)
    return {at: some.write_ipc_stream(None).getbuffer() for (at,), some in split.items()}
