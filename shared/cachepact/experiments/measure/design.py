"""Designing a switchback from a past log: its groups, blocks, wash-out and length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import nctdtr, nctdtrit

from cachepact.errors import InputError
from cachepact.experiments.measure import checks
from cachepact.experiments.measure.regression import (
    count_time_terms,
    critical_value,
    effective_count,
    regress,
)
from cachepact.experiments.measure.traffic import MOST_CELLS, Traffic, length_text
from cachepact.formats.text.times import DAY
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import percent
from cachepact.serving.switchback import Switchback

POWER = 0.8
_HOUR = 3600
_AGES_TO_A_WASHOUT = 1.5
"""Steering spares misses, which lengthens the age. So does the night."""
_WASHOUTS_TO_A_BLOCK = 4
_SHORT_WASHOUTS = 300, 600, 900, 1200, 1800, 2700
"""A viewer may choose from a list some minutes after it was made, so none is shorter."""
_PLAY = _HOUR
_LONGEST = 2 * 365 * DAY


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the user has fixed. Times are in seconds, and None leaves the choice to the plan."""

    seed: str
    begin: int
    off_share: float
    saving: float
    length: float | None
    block: int | None
    washout: int | None
    groups: Mapping[str, str]
    together: bool


class Noise(NamedTuple):
    """How much a block's misses vary by chance, as a past log shows it.

    Attributes:
        variance: That of one block of all groups together, relative to the mean.
        freedom: The degrees of freedom of that estimate.
        groups: How many groups of equal weight the real ones are worth.
    """

    variance: float
    freedom: float
    groups: float

    def error_and_threshold(self, schedule: Switchback) -> tuple[float, float]:
        """Return a test's standard error, and how many of those an interval reaches."""
        blocks, off = schedule.blocks, schedule.off_share
        free = blocks - count_time_terms(blocks, schedule.block_seconds) - 2 / self.groups
        error = math.sqrt(self.variance / (free * off * (1 - off)))
        # HC3 errs on the wide side, by the share of the blocks that the other terms take.
        fewer = off * (1 - off) / (1 - 3 * off * (1 - off))
        return error, critical_value(free * self.groups * fewer) * math.sqrt(blocks / free)

    def power(self, schedule: Switchback, saving: float) -> float:
        """Return the chance that the interval lies above 0, allowing for the noise's own error."""
        error, threshold = self.error_and_threshold(schedule)
        chance = float(nctdtr(self.freedom, threshold, saving / error))
        return float(saving / error > threshold) if math.isnan(chance) else chance

    def least_saving(self, schedule: Switchback) -> float:
        """Return the saving that a test sees with the chance ``POWER``."""
        error, threshold = self.error_and_threshold(schedule)
        return error * float(nctdtrit(self.freedom, threshold, POWER))


def design(traffic: Traffic, wishes: Wishes) -> tuple[Switchback, Noise | None]:
    """Return a schedule, and the noise unless the log is too short to show it.

    Raises:
        InputError: The wishes cannot give a test that ``measure`` accepts.
    """
    block, washout = _block_and_washout(traffic, wishes)
    schedule = Switchback(
        seed=wishes.seed,
        start=wishes.begin,
        block_seconds=block,
        blocks=1,
        off_share=wishes.off_share,
        washout_seconds=washout,
        groups=_groups(traffic, wishes),
    )
    checks.check_groups(traffic, schedule)
    noise = _noise(traffic, schedule, is_needed=wishes.length is None)
    fewest = _fewest_blocks(traffic, schedule)
    if wishes.length is not None:
        if (blocks := int(wishes.length // block)) < fewest:
            raise InputError(
                f"a test of {length_text(wishes.length)} has too few blocks of "
                f"{length_text(block)}; an interval needs {length_text(fewest * block)}"
            )
        schedule = replace(schedule, blocks=blocks)
    else:
        assert noise is not None
        schedule = _long_enough(schedule, noise, fewest, wishes.saving)
    if schedule.blocks * (len({*schedule.groups.values()}) or 1) > MOST_CELLS:
        raise InputError(f"the test would have over {MOST_CELLS:,} blocks; give a longer --block")
    return schedule, noise


def _block_and_washout(traffic: Traffic, wishes: Wishes) -> tuple[int, int]:
    checks.check_age(age := traffic.ageing.age)
    block, washout = wishes.block, wishes.washout
    if block is not None:
        checks.check_block(block, age)
    if washout is None:
        wanted = _AGES_TO_A_WASHOUT * age
        if traffic.is_segmented:
            wanted += _PLAY
            warn_user(
                "a play goes on after a switch, so the wash-out allows an hour for it; --washout "
                "sets another length."
            )
        hours = _HOUR * math.ceil(wanted / _HOUR)
        washout = next((short for short in _SHORT_WASHOUTS if short >= wanted), hours)
        washout = washout if block is None else min(washout, math.ceil(block / 2))
    elif washout < age:
        raise InputError(
            f"a wash-out of {length_text(washout)} is shorter than the eviction age, "
            f"{length_text(age)}"
        )
    if block is None:
        # The odd hour moves long wash-outs around the clock, so that every hour gets measured.
        block = _WASHOUTS_TO_A_BLOCK * washout + (_HOUR if washout >= _HOUR else 0)
    elif (block % DAY == 0 and washout % DAY) or (DAY % block == 0 and washout >= 2 * _HOUR):
        warn_user(
            "every wash-out falls on the same hours of the day, which the figure then leaves out; "
            "a --block that is an hour longer avoids that."
        )
    return block, washout


def _groups(traffic: Traffic, wishes: Wishes) -> dict[str, str]:
    names = [*traffic.locations]
    if unknown := sorted(wishes.groups.keys() - names):
        raise InputError(
            f"--group: there is no location {unknown[0]!r}; there are "
            f"{', '.join(map(repr, names[:20]))}"
        )
    if wishes.together or len(names) == 1:
        return {}
    shielded = [name for name in traffic.shielded if name not in wishes.groups]
    if shielded:
        warn_user(
            "the locations that a shield serves switch together. If there are several shields, "
            "--group LOCATION=SHIELD makes the test shorter."
        )
    elif not wishes.groups:
        warn_user(
            "each location is taken to have a cache of its own, and switches apart, so the "
            "recommender must know a viewer's location; --group and --together say otherwise."
        )
    groups = {name: name for name in names} | dict.fromkeys(shielded, "shield") | {**wishes.groups}
    return groups if len({*groups.values()}) > 1 else {}


def _noise(traffic: Traffic, schedule: Switchback, *, is_needed: bool) -> Noise | None:
    """Cut the past log into blocks like the test's, and see what the regression leaves of them."""
    first, last = traffic.log.first.timestamp(), traffic.log.last.timestamp()
    length = schedule.block_seconds
    count = math.floor((last - first) / length + 0.25)
    body = traffic.blocks(replace(schedule, start=max(int(first), 0)), 0, max(count, 1)).body
    y, weight = body.per_request(body.missed), body.requests
    fit = regress(y, weight, np.zeros((1, *y.shape)), length)
    parts = weight**2 * fit.residual * fit.left_out
    groups = effective_count(parts.sum(axis=1))
    freedom = fit.freedom / len(y) * groups
    if freedom >= checks.FEWEST_EFFECTIVE:
        if last - first < 0.9 * DAY:
            warn_user("the log has less than a day, so other hours may be noisier than planned.")
        variance = float(parts.sum() * weight.any(axis=0).sum() / body.missed.sum() ** 2)
        # Where blocks differ much in their noise, few of them decide the estimate.
        return Noise(variance, min(freedom, 3 * effective_count(parts)), groups)
    needed = (2 + math.ceil(1.25 * checks.FEWEST_EFFECTIVE / max(groups, 1))) * length
    cause = (
        f"the log has {length_text(last - first)}, too little to show how blocks of "
        f"{length_text(length)} vary"
    )
    if is_needed:
        raise InputError(
            f"{cause}. Give about {length_text(max(needed, 1.5 * (last - first)))} of it, or set "
            "the test's --length"
        )
    warn_user(f"{cause}, so the plan cannot say what saving the test will see.")
    return None


def _fewest_blocks(traffic: Traffic, schedule: Switchback) -> int:
    """Return a length at which hardly any throw of the coins leaves too few blocks of a kind."""
    sent: dict[str, float] = {}
    for name, own in traffic.locations.items():
        group = schedule.groups.get(name, "")
        sent[group] = sent.get(group, 0) + own
    rarer = min(schedule.off_share, 1 - schedule.off_share)
    cells = max(checks.FEWEST_BLOCKS, 2.5 * checks.FEWEST_OF_A_KIND / rarer)
    return math.ceil(max(cells / effective_count(np.array([*sent.values()], float)), 3 / rarer))


def _long_enough(schedule: Switchback, noise: Noise, fewest: int, saving: float) -> Switchback:
    """Lengthen a test by whole days, as a saving differs by the hour, until it has the power."""
    for length in range(DAY, _LONGEST + 1, DAY):
        schedule = replace(schedule, blocks=math.ceil(length / schedule.block_seconds))
        if schedule.blocks >= fewest and noise.power(schedule, saving) >= POWER:
            return schedule
    if schedule.blocks < fewest:
        raise InputError(
            f"even two years have too few blocks of {length_text(schedule.block_seconds)}"
        )
    raise InputError(
        f"even a test of two years would not see a saving of {percent(saving)} in this traffic, "
        f"but only one of {percent(noise.least_saving(schedule))}"
    )
