"""Turning a log's fields into requests, and counting every line that is not one."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from fnmatch import fnmatchcase
from urllib.parse import unquote

import polars as pl

from cachepact.formats.logs import player
from cachepact.formats.logs.faults import FAULTS, unreadable
from cachepact.formats.logs.instants import instants
from cachepact.formats.logs.layouts import Layout, lines_of
from cachepact.formats.logs.masking import masked
from cachepact.formats.logs.parts import COLUMNS
from cachepact.formats.logs.spec import FIELDS, MOST_BYTES, LogSpec
from cachepact.formats.logs.vendors import Vendor
from cachepact.limits import MAX_ID_BYTES

NO_HOST = "-"
_LEFT_OUT = ("outside", "other_hosts", "internal", "other_methods", "errors", "redirects")
_REASONS = pl.Enum(["shape", *FAULTS, *_LEFT_OUT, "unmatched"])
_FLAGS = ("internal", "local_time", "cut_query")
_CUT_QUERY = (
    "the server has cut the queries from its log, and any tags with them; in Squid, set "
    "strip_query_terms off."
)
_SCHEME = r"^[A-Za-z]+://"


@dataclass
class Findings:
    """What some lines show beside their requests.

    Attributes:
        counts: By the names in ``Counts``, how many lines are requests and how many are not.
        faults: How many lines could not be read, by cause.
        marks: How many requests lack a ``method`` or a ``status``, have a time that is ``unzoned``,
            are ``sized`` by a field, have an ``unknown`` cache status, or are ``ranges`` whose
            cache status may not hold throughout.
        hosts: How many requests each host has, whether it counts or not.
        sample_rates: The shares of all requests that the lines say were logged, or None.
        notices: Warnings that need no count.
        unmarked: The ``unmarked_doubt`` of each vendor whose log does not mark internal lines.
        unmatched: A path that the item pattern does not match.
    """

    counts: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    marks: Counter[str] = field(default_factory=Counter)
    hosts: Counter[str] = field(default_factory=Counter)
    sample_rates: set[float | None] = field(default_factory=set)
    notices: set[str] = field(default_factory=set)
    unmarked: set[str] = field(default_factory=set)
    unmatched: str | None = None


@dataclass(frozen=True)
class Parsed:
    """Some consecutive lines of a log.

    Attributes:
        requests: They have ``parts.COLUMNS`` but for ``file``, and the ``row`` of their line.
        samples: The first unreadable lines: their position, cause and text.
    """

    requests: pl.DataFrame
    findings: Findings
    samples: list[tuple[int, str, str]]


def parse(
    cells: pl.DataFrame, texts: Sequence[bytes], layout: Layout, spec: LogSpec, location: str
) -> Parsed:
    """Read the lines that ``layout`` has split into ``cells``.

    Args:
        texts: The lines as they were, in blocks, if the log is text.
        location: That of the requests which name none.
    """
    vendor = layout.vendor
    for key, value in vendor.derived.items():
        with suppress(pl.exceptions.ColumnNotFoundError):
            cells = cells.with_columns(value.cast(pl.String).alias(key))
    is_marked = not set(vendor.internal_marks.split()).isdisjoint(cells.columns)
    cells = cells.select(key for key in cells.columns if key in (*FIELDS, "whole")).rechunk()
    has, fields = set(cells.columns), cells.select(sorted(set(cells.columns) - {"whole"}))
    cells = cells.with_columns(pl.lit(None, pl.String).alias(key) for key in set(FIELDS) - has)
    times, unzoned = instants(cells)
    rows = _values(_with_url_parts(cells, vendor), spec, vendor, has, location)
    rows = _with_hosts(rows.with_columns(times), spec).with_columns(reason=_reason(spec, has))

    found, samples = _left_out(rows, fields, texts, layout)
    rows = rows.with_columns(link=_is_link()).filter(pl.col("reason").is_null() | pl.col("link"))
    rows = _with_sources(rows, spec, vendor)
    may_link = found.counts["internal"] + found.counts["outside"]
    own = rows.filter(~pl.col("link")) if may_link else rows
    _note_requests(found, own, layout, unzoned=unzoned, sized="bytes" in has)
    if len(own) and vendor.unmarked_doubt and not is_marked:
        found.unmarked.add(vendor.unmarked_doubt)

    requests = _with_ids(rows, fields, texts, vendor)
    escaped = ["item"] if "tag" in has else ["item", "tag"]
    requests = requests.with_columns(_decoded(requests[key], vendor) for key in escaped)
    return Parsed(requests, found, samples)


def _left_out(
    rows: pl.DataFrame, fields: pl.DataFrame, texts: Sequence[bytes], layout: Layout
) -> tuple[Findings, list[tuple[int, str, str]]]:
    """Count the lines that have a ``reason`` not to count, and sample the unreadable ones."""
    reasons = Counter(dict(rows["reason"].drop_nulls().value_counts().iter_rows()))
    found, samples = Findings(), list[tuple[int, str, str]]()
    if reasons.keys() & {"shape", *FAULTS}:
        found.faults, samples = unreadable(rows["reason"], fields, texts, layout)
    if reasons["unmatched"]:
        found.unmatched = masked(rows.filter(reason="unmatched")["path"][0])
    if reasons["other_hosts"]:
        found.hosts = _counted(rows.filter(reason="other_hosts")["host"])
    found.counts.update({name: reasons[name] for name in (*_LEFT_OUT, "unmatched")})
    found.counts.update(skipped=found.faults.total())
    return found, samples


def _is_link() -> pl.Expr:
    """Tell a worker's line that has the cache status of a viewer's request."""
    is_fetch = _method_is_get() & pl.col("status").is_between(200, 399).fill_null(True)
    return pl.col("internal") & pl.col("parent_id").is_not_null() & pl.col("whole") & is_fetch


def _note_requests(
    found: Findings, own: pl.DataFrame, layout: Layout, *, unzoned: bool, sized: bool
) -> None:
    """Add to the findings what the requests that count show."""
    is_cdn = layout.vendor.is_cdn
    in_utc = (layout.in_utc or is_cdn) and not own["local_time"].any()
    found.counts.update(requests=len(own))
    found.hosts.update(_counted(own["host"]))
    found.sample_rates = set(own["sample_rate"].unique())
    found.marks.update(
        method=own["method"].null_count(),
        status=own["status"].null_count(),
        unzoned=len(own) * (unzoned and not in_utc),
        unknown=own["unknown"].count(),
        sized=len(own) * sized,
        ranges=0 if is_cdn else own.select(_is_unsure_range().sum()).item(),
    )
    if own["cut_query"].any():
        found.notices.add(_CUT_QUERY)


def _given(key: str) -> pl.Expr:
    return pl.when(pl.col(key) != "-", pl.col(key) != "").then(pl.col(key))


def _any_has(texts: pl.Series, part: str) -> bool:
    """Tell whether some text has a part. One search of them all is faster than one of each."""
    return bool(texts.str.join("\n").str.contains(part, literal=True).item())


def _counted(words: pl.Series) -> Counter[str]:
    """Count a column's values. It is quick for the many columns that have only one."""
    if len(words) and words.eq_missing(words[0]).all():
        return Counter({} if words[0] is None else {words[0]: len(words)})
    return Counter(dict(words.drop_nulls().value_counts(name="n").iter_rows()))


def _with_url_parts(cells: pl.DataFrame, vendor: Vendor) -> pl.DataFrame:
    """Take the ``path``, the ``query`` and perhaps the ``host`` from the URL."""
    url = _given("item")
    if vendor.query_apart:
        return cells.with_columns(_given("query"), path=url)
    parts = cells.select(url.str.splitn("?", 2)).to_series().struct
    path, host = parts[0], _given("host")
    if path.str.starts_with("/").all():
        return cells.with_columns(path=path, query=pl.coalesce(_given("query"), parts[1]))
    is_absolute = path.str.contains(_SCHEME)
    is_url = is_absolute | path.str.starts_with("/")  # Any other text is an id, and stays whole.
    return cells.with_columns(
        path=pl.when(is_url).then(path.str.replace(f"{_SCHEME}[^/]*", "")).otherwise(url),
        query=pl.coalesce(_given("query"), pl.when(is_url).then(parts[1])),
        host=pl.coalesce(host, path.str.extract(f"{_SCHEME}(?:[^/@]*@)?([^/]+)")),
    )


def _whole_numbers(texts: pl.Series) -> pl.Series:
    """Read whole numbers, also as floats are written. ``1.000`` may be a thousand, and is none."""
    numbers = texts.cast(pl.Int64, strict=False)
    if numbers.null_count() == texts.null_count():
        return numbers
    floats = texts.replace("-", "0").cast(pl.Float64, strict=False)
    is_whole = (floats == floats.floor()) & ~texts.str.contains(r"^[1-9]\d{0,2}\.\d{3}$")
    return pl.select(pl.when(is_whole).then(floats).cast(pl.Int64, strict=False)).to_series()


def _values(
    cells: pl.DataFrame, spec: LogSpec, vendor: Vendor, has: set[str], location: str
) -> pl.DataFrame:
    def size(key: str) -> pl.Expr:
        numbers = _whole_numbers(cells[key])
        return pl.when(numbers.is_between(0, MOST_BYTES)).then(numbers)

    path, query, none = pl.col("path"), pl.col("query"), pl.lit(None, pl.String)
    headers = [_given(key) for key in ("cmcd", "cmcd_request") if key in has]
    has_cmcd = headers or _any_has(cells["query"], "CMCD=")
    percent = "%25" if vendor.escapes_twice else "%"
    cells = cells.with_columns(cmcd=player.cmcd(query, headers, percent) if has_cmcd else none)
    range_end = pl.coalesce(_given("range_end"), player.range_end(pl.col("range")))
    session = pl.coalesce(player.session(pl.col("cmcd")), _given("session"))
    last, first = pl.col("cache_status"), pl.col("first_cache_status")
    values = cells.lazy().select(
        "whole",
        "path",
        "query",
        pl.col(_FLAGS).eq_missing("true"),
        _given("host"),
        _given("method"),
        _given("request_id"),
        _given("parent_id"),
        row=pl.int_range(pl.len(), dtype=pl.UInt32),
        bytes=size("bytes") if "bytes" in has else pl.lit(spec.request_bytes, pl.Int64),
        fetched=size("origin_bytes"),
        status=_whole_numbers(cells["status"]),
        # A viewer's hanging up turns the last status into "Error".
        cache_status=pl.when(last == "Error")
        .then(_given("first_cache_status").fill_null(last))
        .otherwise(last.fill_null(first)),
        location=_given("location").fill_null(location),
        item=path if spec.item is None else path.str.extract(spec.item),
        tag=_given("tag") if "tag" in has else player.tag(query, pl.col("cmcd")),
        session=pl.when(session.is_not_null()).then(session.hash()),
        range_end=range_end.cast(pl.Int64, strict=False).clip(0, MOST_BYTES),
        sample_rate=pl.col("sample_rate").cast(pl.Float64, strict=False),
    )
    return values.collect(engine="in-memory")


def _host_name(text: str) -> str:
    return re.sub(r"\.?(:\d+)?$", "", text.lower())


def _with_hosts(rows: pl.DataFrame, spec: LogSpec) -> pl.DataFrame:
    """Spell each ``host`` without its port, and tell whether it ``is_ours``."""
    names = {text: _host_name(text) for text in _counted(rows["host"])}
    changed = {text: name for text, name in names.items() if text != name}
    host = (rows["host"].replace(changed) if changed else rows["host"]).fill_null(NO_HOST)
    if not spec.hosts:
        return rows.with_columns(host, is_ours=True)
    ours = [
        name
        for name in {*names.values(), NO_HOST}
        if any(name == own or fnmatchcase(name, own) for own in map(_host_name, spec.hosts))
    ]
    return rows.with_columns(host, is_ours=host.is_in(ours))


def _method_is_get() -> pl.Expr:
    return _is_among(pl.col("method").fill_null("GET"), {"GET", "get"})


def _reason(spec: LogSpec, has: set[str]) -> pl.Expr:
    """Give the first reason why a line is no request, or null."""
    time, status, never = pl.col("time"), pl.col("status"), pl.lit(False)
    early = never if spec.start is None else time < spec.start.astimezone(UTC)
    late = never if spec.end is None else time >= spec.end.astimezone(UTC)
    reasons = {
        "shape": ~pl.col("whole"),
        "outside": early | late,
        "internal": pl.col("internal"),
        "time": time.is_null(),
        "status": status.is_null() if "status" in has else never,
        "other_methods": ~_method_is_get(),
        "errors": ~status.is_between(200, 399),
        "redirects": status >= 300,
        "bytes": pl.col("bytes").is_null(),
        "item": pl.col("path").is_null(),
        "unmatched": ~pl.col("item").str.len_bytes().fill_null(0).is_between(1, MAX_ID_BYTES),
        "other_hosts": ~pl.col("is_ours"),
    }
    return pl.coalesce(
        pl.when(holds).then(pl.lit(name, _REASONS)) for name, holds in reasons.items()
    )


def _with_sources(rows: pl.DataFrame, spec: LogSpec, vendor: Vendor) -> pl.DataFrame:
    """Tell each request's ``hit`` and ``shield``, or else keep its status as ``unknown``."""
    words, status = _counted(rows["cache_status"]), pl.col("cache_status")
    sources = {word: spec.statuses.get(word.lower()) or vendor.source(word) for word in words}
    # A number in that place is some other field.
    unknown = {word for word in words if not sources[word] and re.search(r"[^\W\d]", word)}

    def is_from(*wanted: str) -> pl.Expr:
        return _is_among(status, {word for word in words if sources[word] in wanted})

    by_status = pl.when(is_from("edge", "shield")).then(True).when(is_from("origin")).then(False)
    return rows.with_columns(
        unknown=pl.when(_is_among(status, unknown)).then(status),
        hit=pl.coalesce(pl.col("fetched") == 0, by_status),
        shield=is_from("shield"),
        partial=pl.col("status").eq_missing(206),
    )


def _is_among(text: pl.Expr, words: set[str]) -> pl.Expr:
    """Tell whether a text is one of some words. For a few, comparing beats hashing."""
    if len(words) > 4:
        return text.is_in(sorted(words)).fill_null(False)
    return pl.any_horizontal(pl.lit(False), *(text.eq_missing(word) for word in words))


def _is_unsure_range() -> pl.Expr:
    return pl.col("partial") & pl.col("hit").is_not_null() & pl.col("fetched").is_null()


def _with_ids(
    rows: pl.DataFrame, cells: pl.DataFrame, texts: Sequence[bytes], vendor: Vendor
) -> pl.DataFrame:
    """Keep the columns of a request, with the hashes by which repeats of it are found."""
    name = pl.when("link").then("parent_id").otherwise("request_id")
    same = pl.struct("request_id", "time", "path", "query", "bytes")
    first, second = name.hash(1), (name if vendor.unique_ids else same).hash(2)
    has_id = pl.col("request_id").is_not_null() | pl.col("link")
    if rows["request_id"].has_nulls():
        lines = lines_of(texts) if texts else cells.select(pl.struct(pl.all())).to_series()
        lines = lines.gather(rows["row"])
        first = pl.when(has_id).then(first).otherwise(lines.hash(1))
        second = pl.when(has_id).then(second).otherwise(lines.hash(2))
    rows = rows.with_columns(
        path_id=pl.col("path").hash(),
        manifest=pl.col("path").str.contains(player.MANIFEST),
        has_id=has_id,
        id=first,
        check=second,
    )
    return rows.select("row", *(name for name in COLUMNS if name != "file"))


def _decoded(texts: pl.Series, vendor: Vendor) -> pl.Series:
    if not _any_has(texts, "%"):
        return texts
    escaped = texts.filter(texts.str.contains("%")).unique()
    plain = {text: _unescaped(text, vendor) for text in escaped}
    return texts.replace(plain)


def _unescaped(text: str, vendor: Vendor) -> str:
    """Decode percent escapes, unless they hide characters that no id has."""
    once = text.replace("%25", "%") if vendor.escapes_twice else text
    plain = unquote(once)
    return plain if plain == plain.strip() and not re.search("[\0\r\n\ufffd]", plain) else text
