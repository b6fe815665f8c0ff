"""The requests of some logs, and the sums that are asked of them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Literal

import polars as pl

from cachepact.formats.logs import parts
from cachepact.formats.logs.parts import Buckets, Parts, Query
from cachepact.formats.logs.tally import Counts, add_words

Key = Literal["day", "slot", "location", "item", "tag", "manifest"]
_HOUR, _EPOCH = 3_600_000_000, datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True, eq=False)
class Log:
    """The successful GET requests of some logs.

    Attributes:
        formats: The files' formats, in words.
        vendors: The CDNs that wrote them, where the fields tell.
        doubts: What had to be guessed, each with the option that settles it.
        sample_rates: The shares of all requests that the lines say were logged.
        unsure_ranges: How many requests are byte ranges whose cache status may be that of their
            first bytes alone.
    """

    counts: Counts
    formats: list[str]
    vendors: set[str]
    doubts: list[str]
    sample_rates: set[float]
    unsure_ranges: int
    _parts: Parts
    _scratch: Path

    @cached_property
    def _hours(self) -> pl.DataFrame:
        return pl.concat(self._parts.map(Query(["time"], _hours)))

    @property
    def first(self) -> datetime:
        """The time of the earliest request, in UTC."""
        return _EPOCH + timedelta(microseconds=self._hours.select(pl.min("first")).item())

    @property
    def last(self) -> datetime:
        return _EPOCH + timedelta(microseconds=self._hours.select(pl.max("last")).item())

    @property
    def hours(self) -> int:
        """How many of the clock's hours have a request."""
        return self._hours["hour"].n_unique()

    def totals(self, *keys: Key, slot: int = 3600) -> pl.DataFrame:
        """Return whole-number sums for each value of the keys, sorted by them.

        The sums are ``requests``, ``bytes``, ``tagged_bytes``, ``hits`` and ``hit_bytes``;
        ``shield_hit_bytes``, the part of those that a shield served; ``rated_bytes``, of the
        requests that have a cache status; and ``partial_bytes``, of byte ranges of unknown place.
        Where the log has the origin's bytes, ``hit_bytes`` is what was sent less those, which is
        negative if more was fetched than sent. Days are UTC's, slots count spans of ``slot``
        seconds since 1970, and ``manifest`` is true for a playlist or the like.
        """
        size, hit = pl.col("bytes"), pl.col("hit")
        derived = {
            "day": pl.col("time").dt.date(),
            "slot": pl.col("time").dt.epoch("s") // slot,
        }
        terms = {
            "requests": pl.lit(1, pl.Int64),
            "bytes": size,
            "hits": hit.cast(pl.Int64),
            "hit_bytes": pl.coalesce(size - pl.col("fetched"), size * hit),
            "shield_hit_bytes": size * pl.col("shield"),
            "tagged_bytes": size * pl.col("tag").is_not_null(),
            "rated_bytes": size * hit.is_not_null(),
            "partial_bytes": size * (pl.col("partial") & pl.col("range_end").is_null()),
        }
        return self.sums({key: derived.get(key, pl.col(key)) for key in keys}, terms)

    def sums(
        self,
        keys: Mapping[str, pl.Expr],
        terms: Mapping[str, pl.Expr],
        where: pl.Expr | None = None,
    ) -> pl.DataFrame:
        """Return the sums of some terms for each value of the keys, sorted by them.

        The expressions may use ``parts.COLUMNS``, and ``where`` says which requests count.
        """
        query = _Sums(keys, terms, where=where)
        held, size_held = list[pl.DataFrame](), 0
        for sums in self._parts.map(query.query):
            held.append(sums)
            if sum(map(len, held)) > max(parts.BUCKET_ROWS, 2 * size_held):
                held = [query.merged(pl.concat(held).lazy())]
                size_held = len(held[0])
        return query.merged(pl.concat(held).lazy()).sort([*keys])

    def requests(self) -> pl.DataFrame:
        """Load all requests in time order. Ties keep their file's order.

        The columns are ``time``, ``location``, ``item``, ``bytes``, ``hit`` and ``tag``. The last
        two are null if they were not logged.
        """
        listed = Query(("time", "location", "item", "bytes", "hit", "tag"), _all)
        return pl.concat(self._parts.map(listed)).sort("time", maintain_order=True)

    def footprints(self) -> pl.DataFrame:
        """Return each ``item``'s size in ``bytes``: the sum of the most seen of each path."""
        extent = pl.max_horizontal("bytes", pl.col("range_end") + 1)
        largest = self.grouped(pl.col("path_id"), most={"bytes": extent})
        return pl.concat(some.group_by("item").agg(pl.sum("bytes")) for some in largest).sort(
            "item"
        )

    def grouped(
        self,
        key: pl.Expr,
        *,
        alike: Mapping[str, pl.Expr] | None = None,
        total: Mapping[str, pl.Expr] | None = None,
        most: Mapping[str, pl.Expr] | None = None,
        where: pl.Expr | None = None,
    ) -> Iterator[pl.DataFrame]:
        """Group each ``item``'s requests by a ``key``. Each frame has all rows of some items.

        Args:
            key: A hash that differs between items. Expressions may use ``parts.COLUMNS``.
            alike: Values that are the same throughout a group.
            total, most: The values that are summed over a group, and those whose largest is taken.
            where: Which requests count.
        """
        sums = _Sums(
            {"key": key}, total or {}, most or {}, {"item": pl.col("item"), **(alike or {})}, where
        )
        found = self._parts.map(sums.query)
        buckets = Buckets.by_hash(self._scratch, found, pl.col("item").hash(), self.counts.requests)
        return parts.in_threads(lambda bucket: sums.merged(bucket.lazy()), buckets)


def unknown_statuses(of: Parts) -> Counter[str]:
    """Count the requests with each cache status that neither a vendor nor another line explains."""
    word, words = pl.col("unknown"), Counter[str]()
    is_open = word.is_not_null() & pl.col("hit").is_null()
    for some in of.map(_Sums({"word": word}, {"n": pl.lit(1, pl.Int64)}, where=is_open).query):
        add_words(words, dict(some.iter_rows()))
    return words


@dataclass(frozen=True)
class _Sums:
    """A query that groups a part's requests, with arguments like those of ``Log.grouped``."""

    keys: Mapping[str, pl.Expr]
    total: Mapping[str, pl.Expr]
    most: Mapping[str, pl.Expr] = field(default_factory=dict)
    alike: Mapping[str, pl.Expr] = field(default_factory=dict)
    where: pl.Expr | None = None

    @property
    def query(self) -> Query:
        values = *self._values.values(), pl.lit(True) if self.where is None else self.where
        return Query({name for value in values for name in value.meta.root_names()}, self._answer)

    @property
    def _values(self) -> dict[str, pl.Expr]:
        return {**self.keys, **self.total, **self.most, **self.alike}

    def _answer(self, rows: pl.DataFrame, _: object) -> pl.DataFrame:
        rows = rows if self.where is None else rows.filter(self.where)
        sums = self.merged(rows.lazy().select(**self._values))
        # Text is copied, since a few cells would otherwise keep the whole part's in memory.
        return sums.with_columns(pl.col(pl.String) + "")

    def merged(self, rows: pl.LazyFrame) -> pl.DataFrame:
        values = *map(pl.sum, self.total), *map(pl.max, self.most), *map(pl.first, self.alike)
        # Each engine takes about half the time of the other for its kind of query.
        return (
            rows.group_by(*self.keys)
            .agg(values)
            .collect(engine="in-memory" if self.alike else "streaming")
        )


def _hours(rows: pl.DataFrame, _: object) -> pl.DataFrame:
    time = pl.col("time").cast(pl.Int64)
    hours = (time // _HOUR).rle().struct.field("value").unique()
    return rows.select(hour=hours, first=time.min(), last=time.max())


def _all(rows: pl.DataFrame, _: object) -> pl.DataFrame:
    return rows
