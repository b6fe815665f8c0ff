"""What a switchback needs to know of a log: its caches, and its traffic block by block."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.arrays import Floats
from cachepact.errors import InputError
from cachepact.experiments.measure.ageing import Ageing, ageing_of
from cachepact.formats.logs import Log, LogSpec
from cachepact.formats.logs.terms import IS_RATED, NO_BYTES, check_locations, named
from cachepact.formats.text.times import DAY, read_period
from cachepact.importers.cdn.caches import CacheOverrides, model_caches
from cachepact.importers.cdn.demand import GB, logged_demand
from cachepact.importers.cdn.sample import sample_rate_of
from cachepact.importers.cdn.segments import SEGMENT
from cachepact.outputs.notices import collecting, warn_user
from cachepact.outputs.words import percent
from cachepact.serving.switchback import OTHERS, Switchback

MOST_CELLS = 1_000_000
"""Of groups times blocks. It bounds the memory."""
_MOST_UNRATED = 0.05
_NOTABLE_SHIELD = 0.01
_NOTABLE_LATE_HITS = 0.05
_TIME = pl.col("time").dt.epoch("s")
_BYTES, _HIT = pl.col("bytes"), pl.col("hit")
_TERMS = {
    "requests": (~pl.col("manifest")).cast(pl.Int64),
    "sent": _BYTES,
    "missed": pl.coalesce("fetched", _BYTES * ~_HIT),
    "shielded": _BYTES * pl.col("shield"),
}


class Sums(NamedTuple):
    """The traffic of each group (row) in some part of each block.

    Attributes:
        requests: Those for files or segments. A playlist is no viewing, and does not count.
        sent: The GB that were delivered.
        missed: The GB that came from the origin.
        shielded: The GB that came from a shield.
    """

    requests: Floats
    sent: Floats
    missed: Floats
    shielded: Floats

    def per_request(self, total: Floats) -> Floats:
        return np.divide(total, self.requests, np.zeros(total.shape), where=self.requests > 0)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Consecutive blocks of a schedule, from the one numbered ``first``.

    Attributes:
        is_on, was_on: 1 where a group is steered in a block, and in the one before it.
        head, body: The traffic during each block's wash-out, and after it.
    """

    schedule: Switchback
    groups: list[str]
    first: int
    is_on: Floats
    was_on: Floats
    head: Sums
    body: Sums

    @property
    def count(self) -> int:
        return len(self.is_on[0])

    @property
    def start(self) -> int:
        return self.schedule.start + self.first * self.schedule.block_seconds

    @property
    def end(self) -> int:
        return self.start + self.count * self.schedule.block_seconds

    @property
    def whole(self) -> Sums:
        return Sums(*np.add(self.head, self.body))


@dataclass(frozen=True, eq=False)
class Traffic:
    """A log that is open.

    Attributes:
        locations: The bytes that each has sent.
        shielded: The locations that a shield serves.
        ageing: The eviction age, as stated or as the log shows it.
    """

    log: Log
    sample_rate: float
    locations: dict[str, int]
    shielded: list[str]
    is_segmented: bool
    ageing: Ageing

    def blocks(self, schedule: Switchback, first: int, count: int) -> Blocks:
        """Sum the traffic in so many of a schedule's blocks."""
        group_of = {name: schedule.groups.get(name, OTHERS) for name in self.locations}
        groups = sorted({*group_of.values()})
        if len(groups) * count > MOST_CELLS:
            raise InputError(
                f"{len(groups) * count:,} blocks in all regions are more than the limit of "
                f"{MOST_CELLS:,}; take longer blocks, or a part of the log with --start and --end"
            )
        length, rows = schedule.block_seconds, {k: groups.index(v) for k, v in group_of.items()}
        since = _TIME - (schedule.start + first * length)
        keys = {
            "is_body": (since % length >= schedule.washout_seconds).cast(pl.Int64),
            "group": named("location").replace_strict(rows, return_dtype=pl.Int64),
            "block": since // length,
        }
        found = self.log.sums(keys, _TERMS, IS_RATED & (since >= 0) & (since < count * length))
        sums = np.zeros((2, len(groups), count, len(_TERMS)))
        sums[tuple(found.select(*keys).to_numpy().T)] = found.select(*_TERMS).to_numpy()
        sums /= np.array([1, GB, GB, GB]) * self.sample_rate
        head, body = (Sums(*np.moveaxis(part, -1, 0)) for part in sums)
        numbers = range(first - 1, first + count)
        on = np.array([[schedule.is_on_in(group, at) for at in numbers] for group in groups], float)
        return Blocks(schedule, groups, first, on[:, 1:], on[:, :-1], head, body)

    def warn_if_caches_are_shared(self) -> None:
        """Warn if locations seem to fill each other's caches."""
        if self.ageing.late_hits > _NOTABLE_LATE_HITS:
            warn_user(
                f"{percent(self.ageing.late_hits)} of the requests for something long idle at "
                "their location are hits. If locations share a cache, they must switch together, "
                "or the figure is wrong: plan with --group or --together."
            )


def survey(log: Log, spec: LogSpec, age: float | None, sample_rate: float | None) -> Traffic:
    """Look a log over, and find its eviction age unless that is stated.

    Raises:
        InputError: The log does not say which requests missed.
    """
    is_segment = pl.col("path").cast(pl.String).str.contains(SEGMENT) | pl.col("manifest")
    terms = _TERMS | {"rated": _BYTES * IS_RATED, "segments": _BYTES * is_segment}
    places = log.sums(
        {"location": named("location")}, terms | {"playlists": pl.col("manifest").cast(int)}
    )
    total = places.drop("location").sum().row(0, named=True)
    if not total["sent"]:
        raise InputError(NO_BYTES)
    check_locations(len(places))
    if (unrated := 1 - total["rated"] / total["sent"]) > _MOST_UNRATED:
        raise InputError(
            f"{percent(unrated)} of the bytes have no cache status, so the misses cannot be "
            "counted; name the field with --field cache_status=NAME, or its words with "
            "--cache-status"
        )
    if not total["missed"]:
        raise InputError("no request in the log is a miss, so there is nothing to save")
    if unrated > _MOST_UNRATED / 10:
        warn_user(f"{percent(unrated)} of the bytes have no cache status, and are left out.")
    if log.unsure_ranges:
        warn_user(
            "the cache status of a byte range may be that of its first slice alone, which hides "
            "misses. Log the origin's bytes, as docs/reference/logs.md describes."
        )
    rate = sample_rate_of(log, sample_rate)
    is_shielded = pl.col("shielded") > _NOTABLE_SHIELD * pl.col("missed")
    shielded = places.filter(is_shielded)["location"].to_list()
    if age is not None:
        ageing = Ageing(age, 0.0)
    elif rate < 1:
        ageing = Ageing(_fitted_age(log, spec, rate), 0.0)
    else:
        ageing = ageing_of(log, has_shield=bool(shielded))
    is_segmented = 2 * total["segments"] > total["sent"] or total["playlists"] > 0
    sent = dict(places.select("location", "sent").iter_rows())
    return Traffic(log, rate, sent, shielded, is_segmented, ageing)


def _fitted_age(log: Log, spec: LogSpec, rate: float) -> float:
    """Fit the cache model to a sample, whose pauses between requests are not the caches'."""
    warn_user(
        "a sample does not show the eviction age, so it is fitted to the hit rate. That is several "
        "times too long where popularity drifts, and leaves a shield out; --eviction-age sets it."
    )
    with collecting():  # These notices are about the tables of a deal.
        caches = model_caches(
            logged_demand(log, spec, DAY, None, rate), CacheOverrides(is_shared=True)
        )
    ages, weights = [own.age * DAY for own in caches], [own.missed.sum() for own in caches]
    return float(np.quantile(ages, 0.9, weights=weights, method="inverted_cdf"))


def length_text(seconds: float) -> str:
    """Format a length of time, as in "1.5 hours"."""
    units = ("day", DAY, 2), ("hour", 3600, 2), ("minute", 60, 2), ("second", 1, -math.inf)
    name, unit = next((n, u) for n, u, least in units if seconds >= least * u or seconds == u)
    return f"{float(f'{seconds / unit:.3g}'):,g} {name}{'' if seconds == unit else 's'}"


def seconds_of(given: str | None, option: str) -> float | None:
    return None if given is None else read_period(str(given), option)


def design_summary(schedule: Switchback, traffic: Traffic) -> dict[str, float]:
    """Return the figures that the summaries of a plan and of a measurement share."""
    return {
        "block_seconds": schedule.block_seconds,
        "washout_seconds": schedule.washout_seconds,
        "off_share": schedule.off_share,
        "eviction_age_seconds": traffic.ageing.age,
    }
