"""A log of views: who watched what, where, and whether from a list."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cachepact.arrays import Bools, Floats
from cachepact.errors import InputError
from cachepact.formats.tables import (
    LARGEST,
    Column,
    Flag,
    Ids,
    Number,
    Source,
    Table,
    Text,
    read_table,
)
from cachepact.formats.tables.columns import Header
from cachepact.formats.tables.id_columns import USER
from cachepact.formats.tables.problems import BadRows, distinct_rows
from cachepact.formats.text.dates import readings
from cachepact.formats.text.times import DAY, UNIX_RANGE, covered_span, moment, unix_unit
from cachepact.importers.cp.files import (
    assume,
    check_headers,
    examples,
    joined,
    split_sources,
    with_headers,
)
from cachepact.importers.cp.scores import ITEM
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count

_OTHER_TIME = "name another column with --view-columns time=HEADER, or none with time="
_TIMES = ("timestamp", "datetime", "ts", "event time", "viewed at", "watched at", "started at")
_COLUMNS = (
    replace(USER, position=None),
    Text("item", aliases=(*ITEM.headers, "click article id", "title")),
    Text("time", aliases=(*_TIMES, "click timestamp", "date", "day")),
    Text("region", aliases=("region id", "click region", "location", "pop", "country")),
    Number(
        "views",
        aliases=("plays", "play count", "view count", "count"),
        default=1,
        low=0,
        high=LARGEST,
    ),
    Number("position", aliases=("list position",), default=math.nan, lenient=True),
    Flag("recommended", aliases=("from list", "followed", "from recommendation")),
)
_MOST_UNREADABLE = 0.01
_ZONE = re.compile(r"(Z|UTC|GMT|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$")
_SERIAL_OF_1970, _SERIALS = 25_569, (36_526, 73_051)
"""A spreadsheet's numbers for the first days of 1970, 2000 and 2100."""


@dataclass(frozen=True)
class ViewOptions:
    """How to read a log of views.

    Attributes:
        period: In seconds. Views are scaled to it.
        start: The Unix time at which the window begins.
        end: The first Unix time after it.
        from_list: What marks a view that began in a list, as in ``source=home,row``.
        headers: The headers that are not recognised, as in ``time=started``.
    """

    period: float = DAY
    start: float | None = None
    end: float | None = None
    from_list: str | None = None
    headers: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Views:
    """The rows of a log. A column that it lacks is None.

    Attributes:
        views: How many views each row stands for; 0 outside the window.
        from_list: Whether they began in a list.
        position: Their place in that list, and NaN where it is blank.
        span: The Unix times from and until which the views were counted.
        scale: What turns views into views in one period.
    """

    user: Ids
    item: Ids | None
    region: Ids | None
    views: Floats
    from_list: Bools | None
    position: Floats | None
    span: tuple[float, float] | None
    scale: float
    sources: tuple[str, ...]


def read_views(sources: Sequence[Source], options: ViewOptions) -> Views:
    """Read the views in some files, folders or tables in memory, or raise ``InputError``."""
    columns = with_headers(_COLUMNS, options.headers, "--view-columns")
    marks: list[str] = []
    if options.from_list is not None:
        header, _, values = options.from_list.partition("=")
        if not header.strip() or not values.strip():
            raise InputError("--from-list takes HEADER=VALUE, such as source=home or source=2,5")
        marks = [value.strip() for value in values.split(",")]
        columns[-1] = Text("recommended", header=header.strip())
    paths, in_memory = split_sources(sources)
    tables = [_read(source, columns) for source in (*paths, *in_memory)]
    first = tables[0]
    for table in tables:
        if differ := table.present.keys() ^ first.present.keys():
            raise InputError(
                f"only one of {first.name} and {table.name} has a column {min(differ)}"
            )

    def text(key: str) -> Ids | None:
        return joined(tables, key) if first.has(key) else None

    user = joined(tables, "user")
    views = np.concatenate([table.numbers("views") for table in tables])
    if not views.any():
        raise InputError(f"there are no views in {', '.join(table.name for table in tables)}")
    from_list = None
    if marks and (source := text("recommended")) is not None:
        from_list = np.isin(source.codes, np.flatnonzero(np.isin(source.labels, marks)))
        if not from_list.any():
            seen = examples(source.labels)
            raise InputError(f"no view has {options.from_list}; that column has values like {seen}")
    elif first.has("recommended"):
        from_list = np.concatenate([table.flags("recommended") for table in tables]) == 1
    position = None
    if first.has("position"):
        position = np.concatenate([table.numbers("position") for table in tables])
    span, scale = None, 1.0
    if first.has("time"):
        time = np.concatenate([seconds_of(table) for table in tables])
        span = _span(time, options)
        views = views * ((time >= span[0]) & (time < span[1]))
        scale = options.period / (span[1] - span[0])
    elif options.start is not None or options.end is not None:
        raise InputError(f"{first.name}: a window needs times; give --view-columns time=HEADER")
    else:
        remedy = "name a column with --view-columns time=HEADER"
        assume(first, "the views have no times, so they count as one period's", remedy)
    if not first.has("region"):
        remedy = "name a column with --view-columns region=HEADER"
        assume(first, "the views have no regions, so the users get none", remedy)
    described = tuple(
        f"{table.name}: {count(table.rows, 'row')}; {table.form}; "
        + ", ".join(f"{key} is {header!r}" for key, header in table.present.items())
        for table in tables
    )
    return Views(
        user, text("item"), text("region"), views, from_list, position, span, scale, described
    )


def _read(source: Source, columns: Sequence[Column]) -> Table:
    """Read one table. A view with no user is anonymous, and a few broken rows are left out."""
    user, *others = columns
    bad: list[BadRows] = []
    optional = Text("user", aliases=user.headers, header=user.header)
    table = read_table(source, [optional, *others], name="views", bad_rows=bad)
    path = source if isinstance(source, Path) else table.name
    if not table.has("user"):
        seen = ", ".join(map(repr, (*table.present.values(), *table.ignored[:12])))
        raise InputError(
            f"{path}: there is no column {user.header or 'user'!r}; name it with --view-columns "
            f"user=HEADER. The header has {seen}."
        )
    if lost := len(distinct_rows(bad)):
        if lost > max(1, _MOST_UNREADABLE * (table.rows + lost)):
            messages = [message for kind in bad for message in kind.messages]
            raise InputError([f"{path}: {lost:,} rows cannot be read, which is over 1%", *messages])
        warn_user(f"left out {count(lost, 'row')} of views, as in {bad[0].messages[0]}.")
    region = next(column for column in columns if column.name == "region")
    if not table.has("region") and Header.match([table.present["user"]], [region]).found:
        # Each region is one user, for whom the recommender made one list.
        present = {**table.present, "region": table.present["user"]}
        table = replace(
            table, columns={**table.columns, "region": table.ids("user")}, present=present
        )
    check_headers(table, columns)
    return table


def seconds_of(table: Table, remedy: str = _OTHER_TIME) -> Floats:
    """Return each row's Unix time, or −inf where it is blank. ``remedy`` ends the error."""
    cells, where = table.ids("time"), f"{table.name}: {table.present['time']!r}"
    labels = cells.labels
    blank = np.array([not label for label in labels], dtype=np.bool_)
    found: dict[str, Floats] = {}
    with suppress(ValueError):
        numbers = np.array([label or "-inf" for label in labels], dtype=np.float64)
        middle = np.median(numbers[~blank]) if not blank.all() else 0
        if unit := unix_unit(float(middle)):
            found = {"": numbers / unit}
        elif _SERIALS[0] < middle < _SERIALS[1]:
            warn_user(f"{where} is read as a spreadsheet's day numbers, in UTC.")
            found = {"": ((numbers - _SERIAL_OF_1970) * DAY).round(3)}
    found = found or readings(labels, range(len(labels)))
    times = next(iter(found.values()), np.zeros(len(labels)))
    if len(wrong := np.flatnonzero(~(_is_time(times) | blank))) or (len(blank) and blank.all()):
        odd = [label for label in labels[:10_000] if label and not _is_moment(label)]
        raise InputError(
            f"{where} must hold dates or Unix times, but has "
            f"{examples(odd or [labels[at] for at in wrong[:3]]) or 'none'}; {remedy}"
        )
    if any(not np.array_equal(times, other) for other in found.values()):
        raise InputError(
            f"{where} could have the day or the month first, as in {examples(labels)}; write the "
            "dates like 2026-03-01"
        )
    if blanks := np.count_nonzero(blank[cells.codes]):
        warn_user(f"{where} is blank in {count(blanks, 'row')}, which are left out.")
    if any(":" in label and not _ZONE.search(label) for label in labels[:100]):
        warn_user(f"{where} names no time zone, so it is taken as UTC.")
    return times[cells.codes]


def _is_time(seconds: Floats) -> Bools:
    return (seconds > UNIX_RANGE[0]) & (seconds < UNIX_RANGE[1])


def _is_moment(label: str) -> bool:
    with suppress(ValueError):
        return unix_unit(float(label)) is not None
    return any(_is_time(times).all() for times in readings([label], [0]).values())


def _span(time: Floats, options: ViewOptions) -> tuple[float, float]:
    """Return the window, narrowed to the time that the log covers."""
    time = time[np.isfinite(time)]
    first, last = float(time.min()), float(time.max())
    start, end = options.start, options.end
    if not ((time >= (first if start is None else start)) & (end is None or time < end)).any():
        raise InputError(
            f"no view lies in the window; the log runs from {moment(first)} to {moment(last)}"
        )
    gap = DAY if (time % DAY == 0).all() else (last - first) / max(len(time) - 1, 1)
    return covered_span(first, last, gap or options.period, start, end, "views")
