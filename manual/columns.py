"""The reference of a deal's tables, from their readers' declarations and the template's notes."""

import math
from collections.abc import Iterator

from cachepact.formats.tables import Id, Text
from cachepact.formats.tables.columns import LARGEST, Column, Flag, Integer, Number
from cachepact.inputs.deal import caches, cdn, cp, demand, links, plays, timing
from cachepact.inputs.deal.layout import CDN_TABLES, CP_TABLES
from cachepact.inputs.deal.notes import COLUMN_NOTES, TABLE_NOTES
from manual.markup import joined, table, text

_DECLARED = {
    "users": cp.USERS,
    "scores": (*cp.SCORES, cp.OPTIONAL_REVENUE),
    "items": (*cp.ITEMS, cp.OPTIONAL_REVENUE, Text("title")),
    "shares": cp.SHARES,
    "caches": caches.CACHES,
    "links": (*links.LINKS, Text("region")),
    "placement": cdn.PLACEMENT,
    "popularity": (*cdn.POPULARITY, cdn.SIZE, plays.RETENTION, Text("title")),
    "demand": demand.DEMAND,
    "timing": timing.TIMING,
    "pieces": plays.PIECES,
}


def page() -> str:
    return joined(_blocks())


def _blocks() -> Iterator[str]:
    yield "# The columns of a deal's tables"
    yield "[Input files](files.md) says where these tables go, and in which formats."
    for name in (*CP_TABLES, *CDN_TABLES, "shares"):
        declared, notes = {own.name: own for own in _DECLARED[name]}, COLUMN_NOTES[name]
        if differing := declared.keys() ^ notes.keys():
            raise ValueError(f"the notes and the columns of {name} differ in {differing}")
        yield f"## {name}"
        yield text(TABLE_NOTES[name])
        rows = (_row(declared[column], note) for column, note in notes.items())
        yield table(("Column", "Meaning", "Values", "If left out"), rows)


def _row(column: Column, note: str) -> tuple[str, ...]:
    names = " or ".join(f"`{name}`" for name in (column.name, *column.aliases))
    default = getattr(column, "default", None)
    if column.required:
        absent = "Required"
    else:
        absent = "Optional" if default is None or not 0 < default < math.inf else f"{default:g}"
    return names, text(note), _values(column), absent


def _values(column: Column) -> str:
    if isinstance(column, Flag):
        return "0 or 1"
    if not isinstance(column, Number):
        return "An id" if isinstance(column, Id) else "Text"
    if column.high < LARGEST:
        whole = ", whole" if isinstance(column, Integer) else ""
        return f"{column.low:,g} to {column.high:,g}{whole}"
    if column.positive:
        return "Above 0"
    return f"{column.low:g} or more" if column.low > -LARGEST else "Any number"
