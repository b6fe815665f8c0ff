"""Each location's cache in Che's model, as the user states it or as fitted to its hit rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from cachepact.arrays import Floats
from cachepact.bargaining.caches import kind
from cachepact.bargaining.caches.fitting import fitted
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.bargaining.caches.timing import Timing, over_windows
from cachepact.errors import InputError
from cachepact.importers.cdn.demand import Demand, Location
from cachepact.importers.cdn.windows import Slots, common_windows, windows_of
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import amount, count, percent

EVERY = "*"
_NOTABLE_GAP = 0.05
_NOTABLE_FACTOR = 1.5


@dataclass(frozen=True)
class CacheOverrides:
    """What the user states about the caches, in place of an estimate.

    Attributes:
        capacity: In GB, by location or for ``EVERY`` other.
        eviction_age: In seconds, by location too. A cache may have both.
        is_shared: Whether an age or a capacity is estimated for the rest.
    """

    capacity: Mapping[str, float] = field(default_factory=dict)
    eviction_age: Mapping[str, float] = field(default_factory=dict)
    is_shared: bool | None = None


@dataclass(frozen=True, eq=False)
class Cache:
    """The model of one location's cache.

    Attributes:
        size: The GB of each of the location's items.
        capacity: Infinite in a shared cache.
        age: The eviction age in periods; NaN if only the capacity limits it.
        held: The model's hit rate for each item.
        timing: The items' popularity over time, if the log is long and busy enough for windows.
    """

    location: Location
    size: Floats
    capacity: float
    age: float
    is_fitted: bool
    held: Floats
    timing: Timing | None = None
    pieces: kind.Pieces | None = None

    @property
    def model(self) -> kind.Cache:
        return kind.Cache(self.size, self.capacity, self.age, None, self.pieces)

    @property
    def rate(self) -> Floats:
        return self.location.volume / self.size

    @property
    def is_shared(self) -> bool:
        return self.capacity == math.inf and not math.isnan(self.age)

    @property
    def has_both_limits(self) -> bool:
        return math.isfinite(self.capacity + self.age)

    @property
    def model_hit_rate(self) -> float:
        return float(self.location.volume @ self.held / self.location.volume.sum())

    @property
    def missed(self) -> Floats:
        """Each item's GB that misses this cache: as observed, or else by the model."""
        own = self.location
        missed: Floats = own.volume * (1 - np.where(np.isnan(own.hits), self.held, own.hits))
        if own.hit_rate is None:
            return missed
        shape = missed if missed.any() else own.volume
        return shape * float(own.volume.sum() * (1 - own.hit_rate) / shape.sum())


def model_caches(demand: Demand, overrides: CacheOverrides) -> list[Cache]:
    """Model each location's cache. With ``starts_from_log``, even stated ones are fitted."""
    _check(demand, overrides)
    is_shared = demand.is_shared if overrides.is_shared is None else overrides.is_shared
    caches = [
        _steady(demand, own, stated_limits(overrides, own.name), is_shared)
        for own in demand.locations
    ]
    estimated = [cache for cache in caches if cache.is_fitted]
    if demand.starts_from_log:
        stated = caches
        caches = [_as_logged(demand, own) for own in stated]
        _warn_about_refits(stated, caches, demand.period)
    # At a renewal, noise in the timing would make the titles that a deal displaced look cached.
    if demand.starts_from_log or demand.is_tagged:
        common = _common_timing(demand, caches)
        timings = [common and _part_of(common, cache.location) for cache in caches]
    else:
        timings = [windows_of(own.location.slots, float(own.size @ own.held)) for own in caches]
    caches = [
        (_refitted if cache.is_fitted else _held)(cache, timing) if timing else cache
        for cache, timing in zip(caches, timings, strict=True)
    ]
    _warn_about_doubts(caches, estimated, overrides)
    return caches


def _steady(
    demand: Demand, location: Location, stated: tuple[float, float] | None, is_shared: bool
) -> Cache:
    """Model a cache under steady popularity, as it is stated or else as fitted."""
    size = demand.size[location.item]
    capacity, seconds = stated or (math.inf, math.nan)
    pieces = demand.pieces and demand.pieces.of(location.item)
    age, whole = seconds / demand.period, kind.Cache(size, math.inf, pieces=pieces)
    if stated is None:
        room, rate = whole.piece_size.ravel(), whole.by_piece(location.volume / size).ravel()
        age = _fitted_age(rate, room * rate, location.hit_rate)
        if not is_shared:
            capacity, age = float(room @ -np.expm1(-rate * age)), math.nan
    cache = Cache(location, size, capacity, age, stated is None, np.zeros(0), None, pieces)
    return _held(cache, None)


def _as_logged(demand: Demand, cache: Cache) -> Cache:
    """Fit a cache of the same kind. One with both limits keeps their ratio."""
    if cache.location.hit_rate is None:
        return cache
    if cache.has_both_limits:
        return _refitted(replace(cache, is_fitted=True), None)
    return _steady(demand, cache.location, None, cache.is_shared)


def _held(cache: Cache, timing: Timing | None) -> Cache:
    """Return the cache with the model's hit rates, under popularity with this timing."""
    rate = cache.rate
    if timing is None:
        held = LRU.steady_state(cache.model, rate, rate)[0]
    else:
        load = np.array([[rate, rate], np.zeros((2, len(rate)))])
        held = over_windows(LRU, cache.model, timing, timing.length, load)[0, 0]
    return replace(cache, held=held, timing=timing)


def _refitted(cache: Cache, timing: Timing | None) -> Cache:
    """Fit the cache to its hit rate, if that is known, under popularity with this timing."""

    def scaled(model: kind.Cache) -> Cache:
        return _held(replace(cache, capacity=model.capacity, age=model.age), timing)

    if (measured := cache.location.hit_rate) is None:
        return _held(cache, timing)
    found = fitted(cache.model, lambda model: scaled(model).model_hit_rate, measured)
    return scaled(found)


def _common_timing(demand: Demand, caches: list[Cache]) -> Timing | None:
    parts = []
    for cache in caches:
        slots = cache.location.slots
        assert slots is not None
        plays = slots.volume if demand.pieces else slots.volume / cache.size[slots.item]
        parts.append((slots.until, cache.location.item[slots.item], plays))
    ages = [LRU.occupancy(cache.model, cache.rate).age for cache in caches]
    weights = [cache.location.volume.sum() for cache in caches]
    age = float(np.average(np.minimum(ages, 1 / demand.scale), weights=weights)) * demand.scale
    return common_windows(Slots(*map(np.concatenate, zip(*parts, strict=True))), age)


def _part_of(timing: Timing, location: Location) -> Timing:
    _, column, item = np.intersect1d(timing.item, location.item, return_indices=True)
    return Timing(timing.length, item, timing.share[:, column])


def stated_limits(overrides: CacheOverrides, name: str) -> tuple[float, float] | None:
    for key in (name, EVERY):
        if key in overrides.capacity or key in overrides.eviction_age:
            return overrides.capacity.get(key, math.inf), overrides.eviction_age.get(key, math.nan)
    return None


def _check(demand: Demand, overrides: CacheOverrides) -> None:
    names = [location.name for location in demand.locations]
    if unknown := {*overrides.capacity, *overrides.eviction_age} - {EVERY, *names}:
        raise InputError(
            f"there is no location {min(unknown)!r}; there are {', '.join(map(repr, names[:20]))}"
        )
    unrated = [
        o.name
        for o in demand.locations
        if o.hit_rate is None and not stated_limits(overrides, o.name)
    ]
    if unrated and not demand.is_logged:
        raise InputError("give --hit-rate, or the cache's --capacity or --eviction-age")
    if unrated:
        where = "" if len(unrated) == len(names) else f" for {unrated[0]!r}"
        raise InputError(
            f"the log has no cache status{where}, so the capacity cannot be estimated. Give "
            "--capacity (or --eviction-age), or name the field with --field cache_status=NAME"
        )


def _fitted_age(rate: Floats, volume: Floats, hit_rate: float | None) -> float:
    """Return the eviction age at which the model's byte hit rate is the observed one."""
    if not hit_rate:
        return 0.0
    weight, wanted = volume / volume.sum(), min(hit_rate, 1 - 1e-6)
    # Items all as popular as the most, or as the least, popular one would need these ages.
    low, high = (math.log(-math.log1p(-wanted) / r) for r in (rate.max(), rate.min()))

    def excess(log_age: float) -> float:
        return float(weight @ -np.expm1(-rate * math.exp(log_age))) - wanted

    return math.exp(brentq(excess, low - 1, high + 1))


def _warn_about_refits(stated: list[Cache], caches: list[Cache], period: float) -> None:
    for old, new in zip(stated, caches, strict=True):
        before, after = (own.age if own.is_shared else own.capacity for own in (old, new))
        if not old.is_fitted and not before / _NOTABLE_FACTOR <= after <= before * _NOTABLE_FACTOR:
            limits = (new.capacity, "GB"), (new.age * period, "seconds")
            what = " and ".join(f"{amount(n)} {unit}" for n, unit in limits if math.isfinite(n))
            warn_user(
                f"the cache at {new.location.name!r} hits as one of {what} does, and not as "
                "stated. A forecast starts from the log, so it takes that figure."
            )


def _warn_about_doubts(caches: list[Cache], fitted: list[Cache], overrides: CacheOverrides) -> None:
    if fitted and overrides.is_shared is None:
        warn_user(
            "the caches are taken as shared with other customers, so their eviction ages are "
            "estimated from the hit rates; --dedicated estimates capacities."
            if fitted[0].is_shared
            else "the caches are taken to serve this traffic alone, so their capacities are "
            "estimated from the hit rates; --capacity states them, and --shared estimates ages."
        )
    if extreme := [c.location for c in fitted if c.location.hit_rate in (0, 1)]:
        warn_user(
            f"the hit rate at {extreme[0].name!r} is {extreme[0].hit_rate:.0%}, which says little "
            "of its cache; give --capacity or --eviction-age."
        )
    gaps = [
        (abs(cache.model_hit_rate - seen), cache.location.name, cache.model_hit_rate, seen)
        for cache in caches
        if (seen := cache.location.hit_rate) is not None
    ]
    if far := [gap for gap in gaps if gap[0] > _NOTABLE_GAP]:
        _, name, model, seen = max(far)
        warn_user(
            f"the model's hit rate is over {100 * _NOTABLE_GAP:.0f} points from the observed one "
            f"at {count(len(far), 'location')}: {percent(model)} against {percent(seen)} at "
            f"{name!r}. Bursts, expiry, a cold cache or wrong sizes can cause that."
        )
