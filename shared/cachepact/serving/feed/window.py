"""Cutting one location's window from its history, and modelling its cache in that window.

The window's length follows from what the cache holds, which is what was requested within one
eviction age. If the cache is not stated, that age comes from the hit rate: a cache misses about
the share of the bytes that are requested only once within its age (Good and Turing's estimate).
That needs no steady popularity, so titles that come and go cannot make the window grow.
"""

import math
from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.arrays import Floats
from cachepact.bargaining.caches.fitting import fitted
from cachepact.bargaining.caches.kind import Cache
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.serving.feed.costs import TURNOVERS
from cachepact.serving.feed.sizes import Sizes

_FEWEST_VIEWS = 100
"""Fewer say too little of the share that comes only once."""
_KEPT_WINDOWS = 2
"""So much of the history is kept, so that the window can grow."""


class Window(NamedTuple):
    """A location's latest requests.

    Attributes:
        items: The titles that its history has, and ``views`` their requests or plays in the window.
        cache: Its model, in bytes. The age is a part of the window.
        hit_rate: The observed share of the bytes, if the log has a cache status.
        oldest: The oldest slot of the history that is still needed.
    """

    items: list[str]
    views: Floats
    cache: Cache
    seconds: float
    hit_rate: float | None
    oldest: int


def window_of(
    rows: pl.DataFrame,
    span: tuple[int, int],
    sizes: Sizes,
    stated: tuple[float, float] | None,
    is_shared: bool,
) -> Window:
    """Cut the window, and fit the cache to its hit rate unless it is ``stated``.

    Args:
        rows: The location's history, with each item's ``place`` among the sizes.
        span: The microseconds of its first and last request.
        stated: The capacity in bytes or infinity, and the eviction age in seconds or NaN.
    """
    own, title = np.unique(rows["place"].to_numpy().astype(np.int64), return_inverse=True)
    slot, volume = rows["slot"].to_numpy(), rows["bytes"].to_numpy().astype(np.float64)
    ends = np.append(np.flatnonzero(np.diff(slot)) + 1, len(slot))
    delivered, rated, missed = (
        np.append(0, rows[name].cast(pl.Float64).to_numpy().cumsum()[ends - 1])
        for name in ("bytes", "rated", "missed")
    )
    seconds = np.append(0, span[1] - slot[ends - 1].clip(span[0])) / 1e6
    capacity, age = stated or (math.inf, math.nan)
    cache = Cache(sizes.expected[own], capacity, pieces=sizes.pieces and sizes.pieces.of(own))

    def views_in(slots: int) -> Floats:
        end = ends[slots - 1] if slots else 0
        return np.bincount(title[:end], volume[:end], len(own)) / sizes.logged[own]

    def held_after(slots: int) -> float:
        return float((cache.piece_size * (1 - _untouched(cache, views_in(slots)))).sum())

    def reaches_age(slots: int) -> bool:
        if stated:
            return bool(seconds[slots] >= age) or held_after(slots) >= capacity
        views = views_in(slots)
        once = (views * cache.size) @ cache.by_item(_untouched(cache, (views - 1).clip(0)))
        is_enough = views.sum() >= _FEWEST_VIEWS and rated[slots] > 0
        return bool(is_enough and once * rated[slots] <= missed[slots] * (views @ cache.size))

    younger = bisect_left(range(1, len(ends) + 1), True, key=reaches_age)
    reached = min(younger + 1, len(ends))
    # At a very high hit rate, even so many turnovers are shorter than the eviction age.
    wanted = max(TURNOVERS * min(held_after(reached), capacity), 2 * delivered[younger])
    kept = min(int(delivered.searchsorted(_KEPT_WINDOWS * wanted)), len(ends))
    slots = int(delivered.searchsorted(wanted := min(wanted, delivered[-1])))
    part = (wanted - delivered[slots - 1]) / (delivered[slots] - delivered[slots - 1])
    views = part * views_in(slots) + (1 - part) * views_in(slots - 1)
    length = float(np.interp(wanted, delivered, seconds))
    if rated[slots] == 0:
        slots = len(ends)
    hit_rate = max(1 - float(missed[slots] / rated[slots]), 0.0) if rated[slots] else None
    if stated:
        cache = cache._replace(age=age / max(length, 1e-3))
    else:
        assert hit_rate is not None
        cache = _fitted(cache._replace(age=delivered[reached] / wanted), views, hit_rate, is_shared)
    items = sizes.items.gather(own).to_list()
    return Window(items, views, cache, length, hit_rate, int(slot[ends[kept - 1] - 1]))


def expected_hit_rate(window: Window) -> float | None:
    """Return the hit rate that the window's cache would have, unless there are too few views."""
    cache, views = window.cache, window.views
    if views.sum() < _FEWEST_VIEWS:
        return None
    first = float((cache.piece_size * (1 - _untouched(cache, views))).sum() / (views @ cache.size))
    # However large a cache is, it may have missed each first request.
    return min(_modelled(cache, views), 1 - first)


def _modelled(cache: Cache, views: Floats) -> float:
    weight = views * cache.size / (views @ cache.size)
    return float(weight @ cache.by_item(LRU.occupancy(cache, views).held))


def _untouched(cache: Cache, views: Floats) -> Floats:
    """Return the chance that none of so many views requests each piece (row) of each title."""
    reach = cache.by_piece(np.ones(len(views))).clip(max=1)
    part, whole = np.modf(views)
    chance: Floats = (1 - reach) ** whole * (1 - reach * part)
    return chance


def _fitted(cache: Cache, views: Floats, hit_rate: float, is_shared: bool) -> Cache:
    """Fit the age of a shared cache, and turn it into a capacity unless the cache is one."""
    # The limits keep a cache that always or never hits within the reach of the fit.
    cache = fitted(cache, partial(_modelled, views=views), min(max(hit_rate, 0.01), 0.999))
    if is_shared:
        return cache
    held = float((cache.piece_size * LRU.occupancy(cache, views).held).sum())
    return cache._replace(capacity=max(held, float(cache.size.min())), age=math.nan)
