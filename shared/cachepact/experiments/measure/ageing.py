"""The eviction age that a log shows: how long a cache keeps what nobody requests.

A request for an object hits if the one before it came within the eviction age. So the age is the
pause between two requests that best tells the hits from the misses. Unlike a fit of the cache model
to the hit rate, this holds while popularity drifts, which the fit mistakes for a longer age.
"""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.formats.logs import Log
from cachepact.importers.cdn.segments import OBJECT

_ENOUGH_REQUESTS = 4_000_000
"""A larger log is read for a sample of its objects, each with all its requests."""
_SLOTS = 200_000
"""Only the first and last request for an object are kept in each of so many slots of the log."""
_BINS_TO_AN_OCTAVE = 8
_COVERED = 0.9
"""The part of the misses whose caches' ages count. A quiet cache would decide for all others."""
_LONG_AFTER = 4


class Ageing(NamedTuple):
    """What the pauses between requests say of the caches.

    Attributes:
        age: The eviction age in seconds. It is infinite if even the longest pauses end in hits.
        late_hits: The hit rate of the requests that came long after that age. It is near 0 unless
            something else fills the caches, such as another location's requests.
    """

    age: float
    late_hits: float


def ageing_of(log: Log, *, has_shield: bool) -> Ageing:
    """Find the age of the edges or, if it is longer, that of the shield behind them."""
    hit, place = pl.col("hit"), pl.col("location").cast(pl.String)
    edges = _ageing(_pauses(log, place, hit & ~pl.col("shield").fill_null(False)))
    return max(edges, _ageing(_pauses(log, pl.lit(""), hit))) if has_shield else edges


def _pauses(log: Log, cache: pl.Expr, is_hit: pl.Expr) -> pl.DataFrame:
    """Count the ``hits`` and ``misses`` of each ``cache``, by the ``bin`` of the pause before."""
    time, every = pl.col("time").dt.epoch("us"), math.ceil(log.counts.requests / _ENOUGH_REQUESTS)
    slot = math.ceil((log.last - log.first).total_seconds() * 1e6 / _SLOTS) or 1
    copy = OBJECT ^ cache.hash(1)
    found = log.grouped(
        copy ^ (time // slot).hash(2),
        alike={"copy": copy, "cache": cache},
        # The lowest bit carries the first request's status. Of two at one time, the miss is first.
        most={"first": -(2 * time + is_hit.cast(pl.Int64)), "last": time},
        where=is_hit.is_not_null() & ~pl.col("manifest") & (copy.hash(3) % every == 0),
    )
    pause, was_hit = -pl.col("first") // 2 - pl.col("last").shift(), -pl.col("first") % 2
    counts = [
        some.sort("copy", "last")
        .with_columns(bin=((pause / 1e6).log(2) * _BINS_TO_AN_OCTAVE).ceil(), hits=was_hit)
        .filter(pl.col("copy") == pl.col("copy").shift())
        .select("cache", "bin", "hits", misses=1 - pl.col("hits"))
        .group_by("cache", "bin")
        .sum()
        for some in found
    ]
    empty = pl.DataFrame(schema=["cache", "bin", "hits", "misses"])
    return pl.concat(counts).group_by("cache", "bin").sum().sort("bin") if counts else empty


def _ageing(pauses: pl.DataFrame) -> Ageing:
    ages, weights, late = [], [], np.zeros(2)
    for own in pauses.partition_by("cache"):
        seconds = 2 ** (own["bin"].to_numpy() / _BINS_TO_AN_OCTAVE)
        counts = own.select("hits", "misses").to_numpy()
        at = int(np.cumsum(counts[:, 0] - counts[:, 1]).argmax())
        ages.append(math.inf if at == len(seconds) - 1 else float(seconds[at]))
        weights.append(counts[:, 1].sum() + 1)
        late += counts[seconds > _LONG_AFTER * ages[-1]].sum(axis=0)
    if not ages:
        return Ageing(math.inf, 0.0)
    age = np.quantile(ages, _COVERED, weights=weights, method="inverted_cdf")
    return Ageing(float(age), float(late[0] / (late.sum() + 20)))
