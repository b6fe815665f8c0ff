"""The Euclidean projection P of a row of values onto a user's feasible policies."""

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.bargaining.kernels.pruning import Shortlist
from cachepact.compiled import kernel
from cachepact.protocol.central.lists import FLOOR_SLACK, nth_highest, sum_at, top, widest_row


@kernel
def project_rows(listed: Shortlist, penalty: Floats, scale: float) -> tuple[float, float, Floats]:
    """Return coefficient·ψ, its slope in t, and ψ = P(offset + t · coefficient / penalty).

    t is ``scale``.
    """
    (offsets, all_slots, relevance, need), _, coefficient, offset = listed
    x, chosen = np.empty(widest_row(offsets)), np.empty(widest_row(offsets), np.int64)
    policy, earned, slope = np.empty(len(offset)), 0.0, 0.0
    for user in range(len(all_slots)):
        first, last, slots = offsets[user], offsets[user + 1], all_slots[user]
        if last - first == slots:
            for entry in range(first, last):
                policy[entry], earned = 1.0, earned + coefficient[entry]
            continue
        a, b, y = coefficient[first:last], offset[first:last], policy[first:last]
        count, reach = last - first, scale / penalty[user]
        for j in range(count):
            x[j] = b[j] + reach * a[j]
        _project(x, count, slots, y)
        stiffness = _spread(y, count, a, a)
        if need[user] > -np.inf:
            r = relevance[first:last]
            if _dot(r, y, count) < need[user] - FLOOR_SLACK * slots:
                _project_to_floor(x, r, slots, need[user], y, chosen)
                stiffness, variety = _spread(y, count, a, a), _spread(y, count, r, r)
                if variety > 0:
                    stiffness = max(0.0, stiffness - _spread(y, count, a, r) ** 2 / variety)
        earned += _dot(a, y, count)
        slope += stiffness / penalty[user]
    return earned, slope, policy


@kernel
def _project(x: Floats, count: int, slots: int, y: Floats) -> None:
    """Set y = clip(x − τ, 0, 1) with Σ y = slots. x is shifted by a constant.

    Values are measured from the N-th highest, which keeps the sum exact however large they are
    and puts τ in [−1, 0). Newton's method on the piecewise linear sum finds it. Meanwhile y holds
    the values that are not yet known to be below τ.
    """
    origin = nth_highest(x, count, slots, y)
    for j in range(count):
        y[j] = x[j] = x[j] - origin
    low, high, level, left = -1.0, 0.0, -1.0, count
    for attempt in range(200):
        total, free = _clipped_sum(y, left, level)
        excess = total - slots
        if abs(excess) <= 1e-13 * slots:
            break
        if excess > 0:
            low, left = level, _keep_above(y, left, level)
        else:
            high = level
        level = level + excess / free if free and attempt < 40 else low
        if not low < level < high:
            level = 0.5 * (low + high)
    for j in range(count):
        y[j] = min(max(x[j] - level, 0.0), 1.0)


@kernel
def _project_to_floor(
    x: Floats, relevance: Floats, slots: int, need: float, y: Floats, chosen: Ints
) -> None:
    """Project a whole row whose floor binds: y = P(x + μ·r), with μ ≥ 0 such that r·y = need."""
    count = len(relevance)
    lifted, feasible = np.empty(count), np.zeros(count)
    top(relevance, count, slots, chosen)
    for j in range(slots):
        feasible[chosen[j]] = 1.0
    need = min(need, sum_at(relevance, chosen, slots))
    low, high, price = 0.0, np.inf, 0.0
    for _ in range(200):
        for j in range(count):
            lifted[j] = x[j] + price * relevance[j]
        _project(lifted, count, slots, y)
        short = need - _dot(relevance, y, count)
        if abs(short) <= FLOOR_SLACK * slots or (short < 0 and price == 0):
            return
        if short > 0:
            low = price
        else:
            high = price
            for j in range(count):
                feasible[j] = y[j]
        if high - low <= 1e-14 * low:
            break
        slope = _spread(y, count, relevance, relevance)
        price = price + short / slope if slope > 0 else low
        if not low < price < min(high, 16 * low + 16):
            price = 0.5 * (low + high) if high < np.inf else 4 * low + 4
    for j in range(count):
        y[j] = feasible[j]


@kernel
def _clipped_sum(x: Floats, count: int, level: float) -> tuple[float, int]:
    """Return Σ clip(x − level, 0, 1), and how many of its terms a higher level lowers."""
    total, free = 0.0, 0
    for j in range(count):
        height = x[j] - level
        total += min(max(height, 0.0), 1.0)
        free += (height > 0.0) & (height <= 1.0)
    return total, free


@kernel
def _keep_above(x: Floats, count: int, level: float) -> int:
    kept = 0
    for j in range(count):
        value = x[j]
        x[np.uint64(kept)] = value
        kept += value > level
    return kept


@kernel
def _spread(y: Floats, count: int, a: Floats, b: Floats) -> float:
    """Return Σ (a − ā)(b − b̄) over the entries where y is strictly inside (0, 1)."""
    free = sum_a = sum_b = spread = 0.0
    for j in range(count):
        inside = 1.0 if (y[j] > 0.0) & (y[j] < 1.0) else 0.0
        free, sum_a, sum_b = free + inside, sum_a + inside * a[j], sum_b + inside * b[j]
    mean_a, mean_b = sum_a / free, sum_b / free
    for j in range(count if free > 1 else 0):
        inside = 1.0 if (y[j] > 0.0) & (y[j] < 1.0) else 0.0
        spread += inside * (a[j] - mean_a) * (b[j] - mean_b)
    return spread


@kernel
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total
