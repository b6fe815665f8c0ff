"""What every format hands to the reader, and the rules for rows of text that they share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import pyarrow as pa

from cachepact.errors import InputError
from cachepact.numerals import looks_numeric
from cachepact.tables.arrow import from_texts
from cachepact.tables.columns import Column, Header, Number
from cachepact.tables.problems import Problems

HEADER_SEARCH_ROWS = 100
BATCH_ROWS = 1 << 20
_TEXT_BATCH_ROWS = 1 << 14

Batch = Mapping[str, pa.Array]
"""Some consecutive rows of each declared column that is present."""


class NotClean(Exception):
    """The fast reader met something that only the tolerant one can judge."""


@dataclass(frozen=True)
class Sheet:
    """A table whose header has been found.

    Attributes:
        first_row: What the user calls the first row after the header.
        batches: Every row after the header, blank ones included.
        rows: How many there are, if that is known beforehand.
        point_is_decimal: Whether ``1.234`` may be taken as a fraction without further evidence.
    """

    header: Header
    form: str
    first_row: int
    batches: Iterable[Batch]
    rows: int | None = None
    point_is_decimal: bool = field(default=True, kw_only=True)


def best_header(rows: Iterable[Sequence[str]], columns: Sequence[Column]) -> tuple[int, Header]:
    """The row that best names the columns, which may lie under a title."""
    headers = [Header.match(row, columns) for row in islice(rows, HEADER_SEARCH_ROWS)]
    may_lack_header = all(c.position is not None for c in columns if c.required)
    # In a file with no header, a film that happens to be called "Movie" must not pass for one.
    headers = [
        Header(header.names, columns, {})
        if may_lack_header and header.found and header.names[0][:1].isdecimal()
        else header
        for header in headers
    ]
    if not headers:
        return 0, Header.match([], columns)
    return max(enumerate(headers), key=lambda entry: (fit(entry[1]), any(entry[1].names)))


def fit(header: Header) -> tuple[bool, int]:
    return not header.missing, len(header.found)


def positional_header(
    rows: Sequence[Sequence[str]], columns: Sequence[Column], where: str, *, forced: bool
) -> tuple[int, Header] | None:
    """The number of rows above the data and the columns' places, if positions can stand in for
    a header.

    Args:
        forced: Whether the user gave the positions, so that a header of other names is skipped.
    """
    if any(column.required and column.position is None for column in columns):
        return None
    needed = max(2, 1 + max(column.position or 0 for column in columns if column.required))
    start = next((at for at, row in enumerate(rows) if sum(map(bool, row)) >= needed), None)
    if start is None:
        return None
    first = rows[start]
    found = {
        c.name: c.position for c in columns if c.position is not None and c.position < len(first)
    }
    numeric = [found[c.name] for c in columns if isinstance(c, Number) and c.name in found]
    if not all(looks_numeric(first[at]) for at in numeric):
        if not forced:
            Header.match(first, columns).check(f"{where}, row {start + 1}")
        start += 1
    return start, Header([""] * len(first), columns, found)


def text_batches(
    rows: Iterable[Sequence[str]],
    header: Header,
    where: Callable[[int], str],
    name: str,
    *,
    width: range,
) -> Iterator[Batch]:
    """Batches of rows of text. Comments and repeats of the header become blank rows.

    Args:
        where: Names a row, counted from 0.
        width: How many cells a row may have, not counting blank ones at its end.
    """
    count = len(header.names)
    blank = [""] * count
    names = list(header.names)
    lone_cell_is_row = sum(column.required for column in header.columns) < 2
    ragged: list[tuple[int, int]] = []

    def regular(at: int, row: Sequence[str]) -> Sequence[str]:
        used = max((place + 1 for place, cell in enumerate(row) if cell.strip()), default=0)
        is_comment = used and row[0].startswith("#") and used < count and not lone_cell_is_row
        if not used or (is_comment and (used == 1 or row[0][1:2] in ("", " "))):
            return blank
        if used not in width:
            ragged.append((at, used))
            return blank
        return [*row[:count], *blank[len(row) :]]

    numbered = enumerate(rows)
    while block := [
        blank if row == names else row if len(row) == count and row[-1] else regular(at, row)
        for at, row in islice(numbered, _TEXT_BATCH_ROWS)
    ]:
        yield {key: from_texts([row[at] for row in block]) for key, at in header.found.items()}
    if ragged:
        problems = Problems()
        causes = (
            f"{where(at)}: {used} cells where the table has {count} columns; a cell that holds "
            "the separator needs quotes around it"
            for at, used in ragged
        )
        problems.add_alike(name, causes, len(ragged))
        raise InputError(problems.error().problems)
