"""The latest traffic of each location, as sums in slots that grow longer with their age.

A slot lasts a power of two of microseconds, and at most an eighth of its age. So slots only ever
merge, a week takes under 200 of them, and a window of any length can be cut from them.
"""

from collections.abc import Mapping

import polars as pl

from cachepact.formats.logs import Log
from cachepact.formats.logs.terms import IS_RATED, check_locations, named

MOST_ROWS = 5_000_000
"""Beyond so many sums, the locations that have the most forget their oldest."""
_SLOTS_IN_AGE, _SHORTEST = 8, 1 << 16
_KEYS = "location", "item", "slot"
_NAMES = {name: named(name) for name in _KEYS[:2]}
_BYTES, _HIT = pl.col("bytes"), pl.col("hit")
_TERMS = {
    "bytes": _BYTES,
    "rated": _BYTES * IS_RATED,
    "missed": pl.coalesce("fetched", _BYTES * ~_HIT, 0) + (_BYTES * pl.col("shield")).fill_null(0),
}


class History:
    """Sums by ``location``, ``item`` and ``slot``, which is the microsecond at which it begins.

    They are ``bytes``, those of them that are ``rated`` by a cache status, and those that
    ``missed`` the location's own cache.

    Attributes:
        first, last: The microseconds of each location's earliest and latest request.
    """

    def __init__(self) -> None:
        self.first: dict[str, int] = {}
        self.last: dict[str, int] = {}
        self._frames: list[pl.DataFrame] = []
        self._rows = self._merged_rows = 0

    def add(self, log: Log, where: pl.Expr) -> bool:
        """Count the requests that ``where`` selects, and say whether there were any."""
        time, place = pl.col("time").dt.epoch("us"), {"location": _NAMES["location"]}
        key, ends = pl.struct("location", "item").hash(), {"before": -time, "last": time}
        spans = [
            span
            for some in log.grouped(key, alike=place, most=ends, where=where)
            for span in some.group_by("location").agg(pl.max(*ends)).rows()
        ]
        check_locations(len({name for name, *_ in spans}.union(self.last)))
        for name, before, last in spans:
            self.first[name] = min(-before, self.first.get(name, -before))
            self.last[name] = max(last, self.last.get(name, last))
        if spans:
            self._frames.append(log.sums(_NAMES | {"slot": self._slot(time)}, _TERMS, where))
            self._rows += len(self._frames[-1])
            if self._rows > 2 * self._merged_rows + MOST_ROWS // 10:
                self.rows()
        return bool(spans)

    def rows(self) -> pl.DataFrame:
        """Return the sums by location, and newest first."""
        if len(self._frames) > 1 or not self._merged_rows:
            rows = pl.concat(self._frames).with_columns(slot=self._slot(pl.col("slot")))
            rows = rows.group_by(_KEYS).sum().sort("location", "slot", descending=[False, True])
            if len(rows) > MOST_ROWS:
                most = _share(MOST_ROWS, rows["location"].unique_counts().to_list())
                rows = rows.filter(pl.int_range(pl.len()).over("location") < most)
            self._hold(rows)
        return self._frames[0]

    def forget(self, before: Mapping[str, int]) -> None:
        """Drop the slots that begin before each location's microsecond."""
        oldest = pl.col("location").replace_strict(before, default=None, return_dtype=pl.Int64)
        self._hold(self.rows().filter((pl.col("slot") >= oldest).fill_null(True)))

    def _hold(self, rows: pl.DataFrame) -> None:
        self._frames, self._rows, self._merged_rows = [rows], len(rows), len(rows)

    def _slot(self, time: pl.Expr) -> pl.Expr:
        last = _NAMES["location"].replace_strict(self.last, default=0, return_dtype=pl.Int64)
        power = ((last - time) / _SLOTS_IN_AGE).clip(_SHORTEST).log(2).floor()
        length = pl.lit(2.0).pow(power).round().cast(pl.Int64)
        return time // length * length


def _share(room: int, needs: list[int]) -> int:
    """Return the most that each may have, if those who need less leave the rest to the others."""
    needs = sorted(needs, reverse=True)
    while len(needs) > 1 and needs[-1] * len(needs) <= room:
        room -= needs.pop()
    return room // len(needs)
