"""Each user's best list for given values.

A row lies in the capped simplex {0 ≤ y ≤ 1, Σ y = N}, cut by the floor r·y ≥ need where the CP
has one.
"""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.compiled import kernel

FLOOR_SLACK = 1e-12
"""Rounding allowed below a floor, for each slot."""


class Rows(NamedTuple):
    """The feasible policies of a range of users.

    ``need`` is N·T, or −inf without a floor. ``relevance`` is read only for users with a floor.
    """

    offsets: Ints
    slots: Ints
    relevance: Floats
    need: Floats


@kernel
def best_lists(
    rows: Rows, coefficients: tuple[Floats, ...], weights: Floats
) -> tuple[Ints, Floats, Floats]:
    """Find the policy that maximises a weighted sum of gains, each an array of coefficients.

    Returns:
        The policy's indices, not in order and perhaps repeated; its values; and the product of
        each array of coefficients with it.
    """
    offsets, all_slots, relevance, need = rows
    parties = len(weights)
    room = 0
    for user in range(len(all_slots)):
        room += all_slots[user] * (2 if need[user] > -np.inf else 1)
    index, value, totals = np.empty(room, np.int64), np.empty(room), np.zeros(parties)
    row = np.empty(widest_row(offsets))
    low, high = np.empty(len(row), np.int64), np.empty(len(row), np.int64)
    written = 0
    for user in range(len(all_slots)):
        first, last, slots = offsets[user], offsets[user + 1], all_slots[user]
        x = row[: last - first]
        source, weight = coefficients[0][first:last], weights[0]
        for j in range(len(x)):
            x[j] = weight * source[j]
        for party in range(1, parties):
            source, weight = coefficients[party][first:last], weights[party]
            for j in range(len(x)):
                x[j] += weight * source[j]
        mix = best_row(x, relevance[first:last], slots, need[user], low, high)
        for chosen, part in ((low, 1.0 - mix), (high, mix)):
            for j in range(slots if part > 0 else 0):
                index[written], value[written] = first + chosen[j], part
                written += 1
    for party in range(parties):
        source = coefficients[party]
        for entry in range(written):
            totals[party] += value[entry] * source[index[entry]]
    return index[:written], value[:written], totals


@kernel
def floor_prices(rows: Rows, values: Floats) -> Floats:
    """Return each floor's multiplier when values·y is maximised; 0 where it does not bind."""
    offsets, slots, relevance, need = rows
    low, high = np.empty(widest_row(offsets), np.int64), np.empty(widest_row(offsets), np.int64)
    prices = np.zeros(len(slots))
    for user in np.flatnonzero(need > -np.inf):
        pairs, n = slice(offsets[user], offsets[user + 1]), slots[user]
        x, r = values[pairs], relevance[pairs]
        if best_row(x, r, n, need[user], low, high) > 0:
            rise = sum_at(r, high, n) - sum_at(r, low, n)
            if rise > 0:
                prices[user] = max(0.0, (sum_at(x, low, n) - sum_at(x, high, n)) / rise)
    return prices


@kernel
def best_row(x: Floats, relevance: Floats, slots: int, need: float, low: Ints, high: Ints) -> float:
    """Maximise x·y over a whole row. The answer is (1 − m)·low + m·high, and m is returned.

    Under a floor, the vertices that matter lie on the upper hull of the points (r·y, x·y). Keep
    one on each side of the floor, and look for a better one across the chord between them.
    """
    top(x, len(x), slots, low)
    if need == -np.inf or sum_at(relevance, low, slots) >= need - FLOOR_SLACK * slots:
        return 0.0
    top(relevance, len(x), slots, high)
    mixed, found = np.empty(len(x)), np.empty(slots, np.int64)
    for _ in range(200):
        x_low, r_low = sum_at(x, low, slots), sum_at(relevance, low, slots)
        x_high, r_high = sum_at(x, high, slots), sum_at(relevance, high, slots)
        if r_high <= r_low:
            return 1.0
        price = (x_low - x_high) / (r_high - r_low)
        for j in range(len(x)):
            mixed[j] = x[j] + price * relevance[j]
        top(mixed, len(x), slots, found)
        r_found = sum_at(relevance, found, slots)
        lift = sum_at(x, found, slots) - x_low + price * (r_found - r_low)
        if lift <= 1e-14 * (abs(x_low) + abs(x_high) + abs(price * r_low)):
            break
        side = high if r_found >= need - FLOOR_SLACK * slots else low
        for j in range(slots):
            side[j] = found[j]
    r_low, r_high = sum_at(relevance, low, slots), sum_at(relevance, high, slots)
    return min(1.0, (need - r_low) / (r_high - r_low))


@kernel
def top(x: Floats, count: int, slots: int, chosen: Ints) -> float:
    """Put the places of the highest ``slots`` values in ``chosen``, and return the lowest of them.

    The earlier of two equal values wins.
    """
    cut = -np.inf
    for j in range(count):
        value = x[j]
        if value > cut:
            place = min(j, slots - 1)
            while place > 0 and x[np.uint64(chosen[np.uint64(place - 1)])] < value:
                chosen[np.uint64(place)] = chosen[np.uint64(place - 1)]
                place -= 1
            chosen[np.uint64(place)] = j
            if j >= slots - 1:
                cut = x[np.uint64(chosen[np.uint64(slots - 1)])]
    return cut


@kernel
def nth_highest(x: Floats, count: int, slots: int, scratch: Floats) -> float:
    """Return the N-th highest value, with no branch that is hard to predict if N is small."""
    for place in range(slots):
        scratch[place] = -np.inf
    for j in range(count):
        value = x[j]
        for place in range(slots if slots <= 10 or value > scratch[slots - 1] else 0):
            held = scratch[place]
            scratch[place] = value if value > held else held
            value = value if value < held else held
    return float(scratch[slots - 1])


@kernel
def sum_at(x: Floats, chosen: Ints, slots: int) -> float:
    total = 0.0
    for j in range(slots):
        total += x[chosen[j]]
    return total


@kernel
def widest_row(offsets: Ints) -> int:
    widest = 1
    for user in range(len(offsets) - 1):
        widest = max(widest, offsets[user + 1] - offsets[user])
    return widest
