"""Reading files and DataFrames into parts, on all cores."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.errors import InputError
from cachepact.formats.logs.formats import Piece, frame_pieces, pieces
from cachepact.formats.logs.parts import in_threads, write
from cachepact.formats.logs.requests import Parsed, parse
from cachepact.formats.logs.sources import LogFile, read_ahead
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.stream import count_lines
from cachepact.formats.logs.tally import Tally

ONLY_LOCATION = "edge"
"""Where a request was served if its log does not say."""
PART_ROWS = 250_000
_LINE_BYTES, _SMALL_BYTES = 400, 1 << 20
_BATCH_BYTES = 48 << 20
"""Each step of parsing has a cost of its own, which this many bytes make small."""

Progress = Callable[[int, int], None]
"""Takes the bytes of the files that have been read, and of all of them."""


class Batch(NamedTuple):
    """Consecutive pieces of one layout, which are parsed together.

    Attributes:
        pieces: Each has the number and the name of its file.
        location: That of the requests which name none.
    """

    pieces: list[tuple[int, str, Piece]]
    location: str


def file_batches(
    files: Mapping[int, LogFile], spec: LogSpec, progress: Progress | None = None
) -> Iterator[Batch]:
    """Yield the pieces of some numbered files, in order."""
    held: list[tuple[int, str, Piece]] = []
    kind, size = None, 0
    done, total = 0, sum(source.size for source in files.values())
    for number, source in zip(files, read_ahead(files.values()), strict=True):
        location = location_of(source.name, spec)
        try:
            with source.open() as file:
                for piece in pieces(file, Path(source.name), spec):
                    size += (own := _weight(piece))
                    if kind and (kind != (piece.layout, location) or size > _BATCH_BYTES):
                        yield Batch(held, kind[1])
                        held, size = [], own
                    held.append((number, source.name, piece))
                    kind = piece.layout, location
                    if progress:
                        progress(min(done + file.tell(), total), total)
        except OSError as error:
            raise InputError(f"{source.name}: cannot be read: {error.strerror or error}") from error
        done += source.size
    if kind:
        yield Batch(held, kind[1])


def frame_batches(frames: Mapping[str, object], first: int, spec: LogSpec) -> Iterator[Batch]:
    """Yield the rows of some named DataFrames, which are numbered from ``first``."""
    for number, (name, frame) in enumerate(frames.items(), first):
        for piece in frame_pieces(frame, Path(name), spec):
            yield Batch([(number, name, piece)], ONLY_LOCATION)


def write_parts(batches: Iterable[Batch], spec: LogSpec, folder: Path) -> tuple[Tally, list[Path]]:
    """Parse the batches into parts in a folder. This thread unpacks while others parse."""
    tally, paths = Tally(), list[Path]()
    held: list[pl.DataFrame] = []

    def flush() -> None:
        if any(map(len, held)):
            paths.append(folder / f"{len(paths)}.arrow")
            write(pl.concat(held), paths[-1])
        held.clear()

    for batch, lines, parsed in in_threads(partial(_parse, spec), batches):
        own = zip(batch.pieces, lines, strict=True)
        tally.add([(name, piece, size) for (_, name, piece), size in own], parsed)
        numbers = np.repeat(np.array([number for number, *_ in batch.pieces], np.uint32), lines)
        rows = parsed.requests
        held.append(rows.drop("row").with_columns(file=pl.Series(numbers).gather(rows["row"])))
        if sum(map(len, held)) >= PART_ROWS or len(held) >= 1000:
            flush()
    flush()
    return tally, paths


def _weight(piece: Piece) -> int:
    """Return the bytes of memory that a piece needs. Parsing a line takes some, however short."""
    return max(len(piece.data), _LINE_BYTES * piece.lines) or _BATCH_BYTES


def location_of(name: str, spec: LogSpec) -> str:
    if spec.location is None:
        return ONLY_LOCATION
    if not (found := pl.Series([name]).str.extract(spec.location).item()):
        raise InputError(f"--location {spec.location} finds nothing in the file name {name}")
    return str(found)


def _parse(spec: LogSpec, batch: Batch) -> tuple[Batch, list[int], Parsed]:
    """Return the batch, how many lines each of its pieces has, and what is in them."""
    (_, name, first), own = batch.pieces[0], [piece for *_, piece in batch.pieces]
    try:
        if all(len(piece.data) < _SMALL_BYTES for piece in own) and len(own) > 1:
            # CloudFront delivers thousands of small files.
            lines = [count_lines(piece.data) for piece in own]
            cells = first.layout.cells(b"".join(piece.data for piece in own))
        else:
            frames = [piece.cells() for piece in own]
            lines, cells = list(map(len, frames)), pl.concat(frames, how="diagonal")
        texts = [piece.data for piece in own if piece.data]
        return batch, lines, parse(cells, texts, first.layout, spec, batch.location)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        others = " or a file after it" if name != batch.pieces[-1][1] else ""
        raise InputError(f"{name}{others}: cannot be read: {cause}") from error
