"""A CDN's table of caches: each one's policy, and its capacity, its eviction age or both."""

import math
import re
from functools import partial

import numpy as np

from cachepact.arrays import Bools, Floats
from cachepact.bargaining.caches import DEFAULT, NAMES, USUAL_REACTIVE, listed, reactive_among
from cachepact.formats.tables import LARGEST, Id, Number, Problems, Table, Text
from cachepact.outputs.notices import warn_user

ORIGIN = "origin"
CACHES = (
    Id("cache"),
    Number("capacity", default=math.nan, low=0, in_bytes=True, silent=True),
    Text("policy"),
    Number("eviction_age", default=math.nan, low=0, high=LARGEST, silent=True),
    Number("hit_rate", default=math.nan, low=0, high=1, silent=True),
    Text("shield"),
)
_TIME_UNIT = re.compile(r"\b(m?s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?)\b", re.IGNORECASE)


def check_caches(caches: Table, links: Table | None, problems: Problems) -> bool:
    """Check the table, and say whether the caches are distinct and none is the origin.

    Where the links spell the origin exactly, ``Origin`` is free to name a cache.
    """
    names, is_exact = caches.ids("cache"), links is None or ORIGIN in links.ids("cache").labels
    is_origin = [(name if is_exact else name.lower()) == ORIGIN for name in names.labels]
    origins = np.array(is_origin, dtype=np.bool_)[names.codes]
    caches.report(
        problems,
        origins,
        lambda row: f"{names[row]!r} holds everything and has no capacity; remove this row",
    )
    _check_policies(caches, ~origins, problems)
    return caches.check_unique(problems, "cache") and not origins.any()


def policies(caches: Table) -> tuple[str, ...]:
    """Return the name of each cache's kind, which may be unknown until the table is checked."""
    policy = caches.ids("policy")
    return tuple(policy[row].lower() or DEFAULT for row in range(caches.rows))


def fills_itself(caches: Table) -> Bools:
    return _has_policy(caches, *reactive_among())


def needs_placement(caches: Table | None) -> bool:
    """Say whether any cache is static, or none is known. An unknown policy is not static."""
    return caches is None or not caches.rows or bool(_keeps_placement(caches).any())


def capacities(caches: Table) -> Floats:
    """Return each cache's capacity, which is infinite if it has only an eviction age."""
    capacity = caches.numbers("capacity")
    return np.where(np.isnan(capacity), np.inf, capacity)


def warn_about_caches(caches: Table, placement: Table | None) -> None:
    names, age = caches.ids("cache"), caches.numbers("eviction_age")
    if caches.ignored and not caches.has("policy"):
        unused = ", ".join(repr(name[:60]) for name in caches.ignored[:12])
        warn_user(
            f"{caches.name}: by default, every cache is {DEFAULT} (there is no column policy). "
            f"Not used: {unused}."
        )
    if _TIME_UNIT.search(header := caches.present.get("eviction_age", "")):
        warn_user(
            f"{caches.name}: the unit in {header!r} is not converted; an eviction_age is a part "
            "of the period, so an hour of a period of one day is 0.0417"
        )
    for row in np.flatnonzero(age > 1)[:1].tolist():
        warn_user(
            f"{caches.where(row)}: an eviction_age of {age[row]:g} is read as so many whole "
            "periods, not as seconds or hours; an hour of a period of one day is 0.0417"
        )
    if fills_itself(caches).any():
        for row in np.flatnonzero(_has_policy(caches, ""))[:1].tolist():
            warn_user(f"{caches.where(row)}: a cache with a blank policy is taken as {DEFAULT}")
    if placement is None:
        return
    kinds, placed = policies(caches), np.unique(placement.ids("cache").lookup(names.labels))
    if reactive := reactive_among(kinds[cache] for cache in placed):
        warn_user(
            f"{placement.name}: the rows of {listed(reactive, 'and')} caches are not used, since "
            "what those hold follows from the requests"
        )


def _keeps_placement(caches: Table) -> Bools:
    return _has_policy(caches, *NAMES, "") & ~fills_itself(caches)


def _has_policy(caches: Table, *wanted: str) -> Bools:
    policy = caches.ids("policy")
    return np.array([name.lower() in wanted for name in policy.labels], np.bool_)[policy.codes]


def _check_policies(caches: Table, rows: Bools, problems: Problems) -> None:
    policy, reactive, static = caches.ids("policy"), fills_itself(caches), _keeps_placement(caches)
    caches.report(
        problems,
        rows & ~reactive & ~static,
        lambda row: (
            f"unknown policy {policy[row]!r}; it is {listed()}, and {USUAL_REACTIVE} is the "
            "nearest for any other cache that evicts by itself"
        ),
    )
    if not caches.has("capacity") and not reactive.any():
        unused = "".join(f", and {name!r} is not used" for name in caches.ignored[:3])
        problems.add(f"{caches.name}: there is no column 'capacity'{unused}")
    elif caches.sound:
        has_room, has_age = (~np.isnan(caches.numbers(c)) for c in ("capacity", "eviction_age"))
        faults = {
            "a static cache has no eviction_age; give its capacity, or set the policy to "
            f"{listed(reactive_among())}": static & has_age,
            "capacity is blank": static & ~has_room & ~has_age,
            "neither capacity nor eviction_age is given; a dedicated cache needs the first, and "
            "one shared with other customers the second. With a hit_rate, a guess will do, as it "
            "is then fitted": reactive & ~has_room & ~has_age,
        }
        for cause, faulty in faults.items():
            caches.report(problems, rows & faulty, partial(_constant, cause))


def _constant(cause: str, _row: int) -> str:
    return cause
