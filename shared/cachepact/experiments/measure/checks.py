"""Which blocks of a schedule a log can measure, and when the figure would mean nothing."""

import math
from dataclasses import replace

import numpy as np

from cachepact.arrays import Floats
from cachepact.errors import InputError
from cachepact.experiments.measure.regression import Fit, effective_count, regress
from cachepact.experiments.measure.traffic import Blocks, Traffic, length_text
from cachepact.formats.text.times import moment
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count, percent
from cachepact.serving.switchback import OTHERS, Switchback

FEWEST_BLOCKS, FEWEST_OF_A_KIND = 24, 6
"""In all groups together, and of the blocks that are on and of those that are off."""
FEWEST_EFFECTIVE = 8
AGES_TO_A_BLOCK = 2
_NOTABLE = 0.01
_BUSY = 30
"""A block that usually has so many requests is never empty by chance."""
_MOST_CLOCK_ERROR = 14 * 3600
_CLEAR, _LIKELY = 4.5, 2.8
"""Standard errors. Chance exceeds them about once in 150,000 tries, and once in 200."""


def measurable_blocks(traffic: Traffic, schedule: Switchback) -> Blocks:
    """Return the traffic of the blocks that the log covers, or raise ``InputError``."""
    first, last = traffic.log.first.timestamp(), traffic.log.last.timestamp()
    length = schedule.block_seconds
    spans = (
        f"the log runs from {moment(first)} to {moment(last)}, and the test from "
        f"{moment(schedule.start)} to {moment(schedule.end)}"
    )
    # A block counts if the log has most of it, since no request need fall on its very ends.
    begin = max(math.ceil((first - schedule.start) / length - 0.25), 0)
    end = min(math.floor((last - schedule.start) / length + 0.25), schedule.blocks)
    if end <= begin:
        raise InputError(f"the log has no whole block of this schedule: {spans}")
    if end - begin < schedule.blocks:
        warn_user(
            f"the log has {end - begin:,} of the test's {count(schedule.blocks, 'block')}: "
            f"{spans}. The interval does not hold if a test is stopped because it looks good."
        )
    check_groups(traffic, schedule)
    blocks = traffic.blocks(_washed_out(schedule, traffic.ageing.age), begin, end - begin)
    _check_counts(blocks)
    return blocks


def check_groups(traffic: Traffic, schedule: Switchback) -> None:
    """Refuse a schedule for other locations, or one that switches a shield's locations apart."""
    if not (groups := schedule.groups):
        return
    unlisted = [name for name in traffic.locations if name not in groups]
    if len(unlisted) == len(traffic.locations):
        raise InputError(
            f"the schedule is for other locations: it lists {_some([*groups])}, and the log has "
            f"{_some(unlisted)}. Read the log with the options that planned the test"
        )
    share = sum(map(traffic.locations.__getitem__, unlisted)) / sum(traffic.locations.values())
    if share > _NOTABLE:
        warn_user(
            f"the schedule does not list {_some(unlisted)}, with {percent(share)} of the bytes. "
            "Such locations are taken to have switched together, as `is_on` has them do."
        )
    if absent := [name for name in groups if name not in traffic.locations]:
        warn_user(f"the log has nothing from {_some(absent)}; the figures are for the others.")
    behind = {groups.get(name, OTHERS) for name in traffic.shielded}
    if len(behind) > 1 and all(groups.get(name) == name for name in traffic.shielded):
        raise InputError(
            f"{_some(traffic.shielded)} are served by a shield, through which one's steering "
            "changes another's misses, and yet they switch apart. Plan the test with --together, "
            "or with --group LOCATION=SHIELD for each"
        )
    if len({*groups.values()}) > 1:
        traffic.warn_if_caches_are_shared()


def check_age(age: float) -> None:
    if age == math.inf:
        raise InputError(
            "the log shows no eviction: even what was idle longest is a hit, or nothing is "
            "requested twice. What one block puts in a cache would last through the others. Give a "
            "longer log, or --eviction-age if this one is a sample or the caches do evict"
        )


def check_block(block: float, age: float) -> None:
    check_age(age)
    if block < AGES_TO_A_BLOCK * age:
        raise InputError(
            f"blocks of {length_text(block)} are too short for an eviction age of "
            f"{length_text(age)}: the caches would still hold what the other setting put there. A "
            f"block needs at least {length_text(AGES_TO_A_BLOCK * age)}; `cachepact switchback` "
            "picks a length. If the log is a sample, give --sample-rate"
        )


def _washed_out(schedule: Switchback, age: float) -> Switchback:
    """Return the schedule with a wash-out of the eviction age at least."""
    check_block(schedule.block_seconds, age)
    washout = min(math.ceil(age), schedule.block_seconds - 1)
    if schedule.washout_seconds >= washout:
        return schedule
    warn_user(
        f"the wash-out is lengthened from {length_text(schedule.washout_seconds)} to the eviction "
        f"age, {length_text(washout)}."
    )
    return replace(schedule, washout_seconds=washout)


def _check_counts(blocks: Blocks) -> None:
    requests = blocks.body.requests
    total, on = np.count_nonzero(requests), np.count_nonzero(requests * blocks.is_on)
    if total < FEWEST_BLOCKS or min(on, total - on) < FEWEST_OF_A_KIND:
        raise InputError(
            f"too few blocks have requests after their wash-out: {on:,} on and {total - on:,} off. "
            f"An interval needs {FEWEST_BLOCKS} in all regions together, and {FEWEST_OF_A_KIND} of "
            "each kind; let the test run longer"
        )
    # A group that never switches says nothing, and a busy one outweighs many that are quiet.
    kinds = [requests * blocks.is_on, requests * (1 - blocks.is_on)]
    switches = kinds[0].any(axis=1) & kinds[1].any(axis=1)
    effective = min(effective_count(own[switches]) for own in kinds)
    if 2 * effective < FEWEST_EFFECTIVE or 2 * requests[switches].sum() < requests.sum():
        raise InputError(
            "too few blocks carry the traffic: most of it is in a handful of them, or in regions "
            "that were never both on and off; let the test run longer"
        )
    if not blocks.body.missed.any():
        raise InputError("no request after a wash-out is a miss, so there is nothing to compare")
    is_busy = np.median(requests, axis=1, keepdims=True) >= _BUSY
    if empty := np.count_nonzero(is_busy & (requests == 0)):
        warn_user(
            f"the log has no request in {count(empty, 'block')} of busy locations. If files are "
            "missing, the amounts for a day and for the test are too low."
        )


def check_timing(blocks: Blocks, fit: Fit) -> None:
    """Refuse a log whose misses follow the schedule at another time, and warn of carry-over."""
    length = blocks.schedule.block_seconds
    reach = min(math.ceil(_MOST_CLOCK_ERROR / length), blocks.count // 2, 200)
    coin = blocks.is_on - (1 - blocks.schedule.off_share)
    y = blocks.body.per_request(blocks.body.missed)
    plain = regress(y, fit.weight, np.zeros((1, *y.shape)), length)

    def score(residual: Floats, lag: int) -> float:
        """Say by how many standard errors the misses fall ``lag`` blocks after one that is on."""
        later = np.arange(max(lag, 0), blocks.count + min(lag, 0))
        terms = (fit.weight * residual)[:, later] * coin[:, later - lag]
        return -float(terms.sum() / (np.linalg.norm(terms) or 1))

    strongest, lag = max((score(plain.residual, lag), lag) for lag in range(-reach, reach + 1))
    if lag and strongest > _CLEAR:
        when = f"{length_text(abs(lag) * length)} {'later' if lag > 0 else 'earlier'}"
        raise InputError(
            f"the misses follow the schedule about {when} than they should. The log's times may be "
            "in another time zone than they say, a clock may be wrong, or lists may be kept and "
            "shown long after they were made"
        )
    if abs(score(fit.residual, 1)) > _LIKELY:
        warn_user(
            "a block's misses still depend on the block before it, after the wash-out. The saving "
            "is then not that of steering all the time; test again with a longer --washout."
        )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(map(repr, names[:3])) + more
