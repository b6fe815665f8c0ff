"""Compiled work on users' rows: the best list for given values, and the nearest feasible row.

A row lies in the capped simplex {0 ≤ y ≤ 1, Σ y = N}, cut by the floor r·y ≥ need where the CP
has one. Both questions are asked several times about x = offset + t · coefficient, for nearby t.
Few entries of a row can matter there, so one pass shortlists them and the rest works on those.
"""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.compiled import kernel, summing_kernel

FLOOR_SLACK = 1e-12
"""Rounding allowed below a floor, for each slot."""
_LANES = 16


class Rows(NamedTuple):
    """The feasible policies of a range of users.

    ``need`` is N·T, or −inf without a floor. ``relevance`` is read only for users with a floor.
    """

    offsets: Ints
    slots: Ints
    relevance: Floats
    need: Floats


class Shortlist(NamedTuple):
    """Some of the pairs, as rows of their own.

    Attributes:
        pair: Where each entry is in the agenda.
        offset: Each entry's part of x that does not depend on t.
    """

    rows: Rows
    pair: Ints
    coefficient: Floats
    offset: Floats


@kernel
def shortlist(
    rows: Rows,
    coefficient: Floats,
    index: Ints,
    value: Floats,
    divisor: Floats,
    span: tuple[float, float],
    margin: float,
    stride: int,
) -> Shortlist:
    """The entries of x = sparse + t · coefficient / divisor that, for some t in ``span``, may come
    within ``margin`` of their row's N-th highest. Only every ``stride``-th user has a row.

    The lowest of any N entries is concave in t and never above the N-th highest, and each entry is
    linear in t. So it is enough to compare them at the two ends. A row with a floor is kept whole.
    """
    offsets, all_slots, relevance, need = rows
    users, widest = np.arange(0, len(all_slots), stride), _widest(offsets)
    # Memory that is never written is never claimed, so room for every pair costs nothing.
    room, starts = len(coefficient) + 1, np.zeros(len(users) + 1, np.int64)
    pair, kept_coefficient, kept_offset = np.empty(room, np.int64), np.empty(room), np.empty(room)
    offset, x, chosen = np.empty(widest), np.empty(widest), np.empty(widest, np.int64)
    lanes, written, entry = np.empty(2 * _LANES), 0, 0
    for row, user in enumerate(users):
        first, slots = offsets[user], all_slots[user]
        count = offsets[user + 1] - first
        low, high = span[0] / divisor[user], span[1] / divisor[user]
        a = coefficient[first : first + count]
        for j in range(count):
            offset[j] = 0.0
        if stride > 1:
            entry = int(np.searchsorted(index, first))
        while entry < len(index) and index[entry] < first + count:
            offset[np.uint64(index[entry] - first)] = value[entry]
            entry += 1
        for j in range(count):
            x[j] = offset[j] + low * a[j]
        _leaders(x, count, slots, lanes, chosen)
        cut_low = cut_high = np.inf
        for j in chosen[:slots]:
            cut_low = min(cut_low, x[j] - margin)
            cut_high = min(cut_high, offset[j] + high * a[j] - margin)
        for j in chosen[:slots]:
            x[j] = np.inf
        if need[user] > -np.inf:
            cut_low = -np.inf
        kept = 0
        for j in range(count):
            chosen[np.uint64(kept)] = j
            kept += (x[j] > cut_low) | (offset[j] + high * a[j] > cut_high)
        for k in range(kept):
            j = chosen[k]
            pair[written + k] = first + j
            kept_coefficient[written + k], kept_offset[written + k] = a[j], offset[j]
        written += kept
        starts[row + 1] = written
    pair = pair[:written]
    kept_relevance = relevance[pair] if (need > -np.inf).any() else relevance[:0]
    kept_rows = Rows(starts, all_slots[users], kept_relevance, need[users])
    return Shortlist(kept_rows, pair, kept_coefficient[:written], kept_offset[:written])


@kernel
def _widest(offsets: Ints) -> int:
    widest = 1
    for user in range(len(offsets) - 1):
        widest = max(widest, offsets[user + 1] - offsets[user])
    return widest


@kernel
def _top(x: Floats, count: int, slots: int, chosen: Ints) -> float:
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
def _leaders(x: Floats, count: int, slots: int, lanes: Floats, chosen: Ints) -> None:
    """As ``_top``, but in no order, and with hardly a branch that is hard to predict.

    The N-th highest of the maxima of some lanes is a floor for the N-th highest value, and few
    more than N values reach it.
    """
    if 2 * slots > _LANES or count < 2 * _LANES:
        _top(x, count, slots, chosen)
        return
    for lane in range(_LANES):
        lanes[lane], lanes[_LANES + lane] = x[count - _LANES + lane], -np.inf
    for block in range(count // _LANES - 1):
        for lane in range(_LANES):
            value = x[np.uint64(block * _LANES + lane)]
            lanes[lane] = value if value > lanes[lane] else lanes[lane]
    for lane in range(_LANES):
        value = lanes[lane]
        for place in range(_LANES, _LANES + slots):
            held = lanes[place]
            lanes[place], value = (
                (value if value > held else held),
                (value if value < held else held),
            )
    floor, found = lanes[_LANES + slots - 1], 0
    for j in range(count):
        chosen[np.uint64(found)] = j
        found += x[j] >= floor
    lowest = _lowest_of(x, chosen, slots)
    for k in range(slots, found):
        if x[chosen[k]] > x[chosen[lowest]]:
            chosen[lowest] = chosen[k]
            lowest = _lowest_of(x, chosen, slots)


@kernel
def _lowest_of(x: Floats, chosen: Ints, slots: int) -> int:
    lowest, value = 0, np.inf
    for k in range(slots):
        candidate = x[np.uint64(chosen[k])]
        lowest, value = (k if candidate <= value else lowest), min(candidate, value)
    return lowest


@kernel
def _total(x: Floats, chosen: Ints, slots: int) -> float:
    total = 0.0
    for j in range(slots):
        total += x[chosen[j]]
    return total


@kernel
def _best_row(
    x: Floats, relevance: Floats, slots: int, need: float, low: Ints, high: Ints
) -> float:
    """Maximise x·y over a whole row. The answer is (1 − m)·low + m·high, and m is returned.

    Under a floor, the vertices that matter lie on the upper hull of the points (r·y, x·y). Keep
    one on each side of the floor, and look for a better one across the chord between them.
    """
    _top(x, len(x), slots, low)
    if need == -np.inf or _total(relevance, low, slots) >= need - FLOOR_SLACK * slots:
        return 0.0
    _top(relevance, len(x), slots, high)
    mixed, found = np.empty(len(x)), np.empty(slots, np.int64)
    for _ in range(200):
        x_low, r_low = _total(x, low, slots), _total(relevance, low, slots)
        x_high, r_high = _total(x, high, slots), _total(relevance, high, slots)
        if r_high <= r_low:
            return 1.0
        price = (x_low - x_high) / (r_high - r_low)
        for j in range(len(x)):
            mixed[j] = x[j] + price * relevance[j]
        _top(mixed, len(x), slots, found)
        r_found = _total(relevance, found, slots)
        lift = _total(x, found, slots) - x_low + price * (r_found - r_low)
        if lift <= 1e-14 * (abs(x_low) + abs(x_high) + abs(price * r_low)):
            break
        side = high if r_found >= need - FLOOR_SLACK * slots else low
        for j in range(slots):
            side[j] = found[j]
    r_low, r_high = _total(relevance, low, slots), _total(relevance, high, slots)
    return min(1.0, (need - r_low) / (r_high - r_low))


@kernel
def best_lists(rows: Rows, coefficients: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """The policy that maximises the weighted sum of several gains, one row of coefficients each.

    Returns:
        The policy's indices, not in order and perhaps repeated; its values; and the product of
        each row of coefficients with it.
    """
    offsets, all_slots, relevance, need = rows
    parties = len(weights)
    room = all_slots.sum() + all_slots[need > -np.inf].sum()
    index, value, totals = np.empty(room, np.int64), np.empty(room), np.zeros(parties)
    row = np.empty(_widest(offsets))
    low, high = np.empty(len(row), np.int64), np.empty(len(row), np.int64)
    written = 0
    for user in range(len(all_slots)):
        first, last, slots = offsets[user], offsets[user + 1], all_slots[user]
        x = row[: last - first]
        source, weight = coefficients[0, first:last], weights[0]
        for j in range(len(x)):
            x[j] = weight * source[j]
        for party in range(1, parties):
            source, weight = coefficients[party, first:last], weights[party]
            for j in range(len(x)):
                x[j] += weight * source[j]
        mix = _best_row(x, relevance[first:last], slots, need[user], low, high)
        for chosen, part in ((low, 1.0 - mix), (high, mix)):
            for j in range(slots if part > 0 else 0):
                index[written], value[written] = first + chosen[j], part
                written += 1
                for party in range(parties):
                    totals[party] += part * coefficients[party, first + chosen[j]]
    return index[:written], value[:written], totals


@kernel
def floor_prices(rows: Rows, values: Floats) -> Floats:
    """Each user's multiplier of the floor when values·y is maximised; 0 where it does not bind."""
    offsets, slots, relevance, need = rows
    low, high = np.empty(_widest(offsets), np.int64), np.empty(_widest(offsets), np.int64)
    prices = np.zeros(len(slots))
    for user in np.flatnonzero(need > -np.inf):
        pairs, n = slice(offsets[user], offsets[user + 1]), slots[user]
        x, r = values[pairs], relevance[pairs]
        if _best_row(x, r, n, need[user], low, high) > 0:
            rise = _total(r, high, n) - _total(r, low, n)
            if rise > 0:
                prices[user] = max(0.0, (_total(x, low, n) - _total(x, high, n)) / rise)
    return prices


@kernel
def best_response(listed: Shortlist, scale: float) -> tuple[float, float]:
    """coefficient·y and offset·y for the y that maximises (offset + scale · coefficient)·y."""
    (offsets, all_slots, relevance, need), _, coefficient, offset = listed
    x = np.empty(_widest(offsets))
    low, high = np.empty(len(x), np.int64), np.empty(len(x), np.int64)
    earned = paid = 0.0
    for user in range(len(all_slots)):
        first, last, slots = offsets[user], offsets[user + 1], all_slots[user]
        if last - first == slots:
            for entry in range(first, last):
                earned, paid = earned + coefficient[entry], paid + offset[entry]
            continue
        a, b = coefficient[first:last], offset[first:last]
        for j in range(len(a)):
            x[j] = b[j] + scale * a[j]
        mix = _best_row(x[: len(a)], relevance[first:last], slots, need[user], low, high)
        earned += (1 - mix) * _total(a, low, slots) + (mix * _total(a, high, slots) if mix else 0)
        paid += (1 - mix) * _total(b, low, slots) + (mix * _total(b, high, slots) if mix else 0)
    return earned, paid


@kernel
def _project(x: Floats, count: int, slots: int, y: Floats, chosen: Ints) -> None:
    """Set y = clip(x − τ, 0, 1) with Σ y = slots. x is shifted by a constant.

    Values are measured from the N-th highest, which keeps the sum exact however large they are
    and puts τ in [−1, 0). Newton's method on the piecewise linear sum finds it.
    """
    origin = _top(x, count, slots, chosen)
    for j in range(count):
        x[j] -= origin
    low, high, level = -1.0, 0.0, -1.0
    for attempt in range(200):
        total, free = _clip(x, count, level, y)
        excess = total - slots
        if abs(excess) <= 1e-13 * slots:
            break
        if excess > 0:
            low = level
        else:
            high = level
        level = level + excess / free if free and attempt < 40 else low
        if not low < level < high:
            level = 0.5 * (low + high)


@summing_kernel
def _clip(x: Floats, count: int, level: float, y: Floats) -> tuple[float, float]:
    """Set y = clip(x − level, 0, 1). Return its sum, and how many entries a higher level lowers."""
    total = free = 0.0
    for j in range(count):
        height = x[j] - level
        above = height if height > 0.0 else 0.0
        y[j] = above if above < 1.0 else 1.0
        total += y[j]
        free += 1.0 if (height > 0.0) & (height <= 1.0) else 0.0
    return total, free


@summing_kernel
def _spread(y: Floats, count: int, a: Floats, b: Floats) -> float:
    """Σ (a − ā)(b − b̄) over the entries strictly inside (0, 1)."""
    free = sum_a = sum_b = spread = 0.0
    for j in range(count):
        inside = 1.0 if (y[j] > 0.0) & (y[j] < 1.0) else 0.0
        free, sum_a, sum_b = free + inside, sum_a + inside * a[j], sum_b + inside * b[j]
    mean_a, mean_b = sum_a / free, sum_b / free
    for j in range(count if free > 1 else 0):
        inside = 1.0 if (y[j] > 0.0) & (y[j] < 1.0) else 0.0
        spread += inside * (a[j] - mean_a) * (b[j] - mean_b)
    return spread


@summing_kernel
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@kernel
def _project_to_floor(
    x: Floats, relevance: Floats, slots: int, need: float, y: Floats, chosen: Ints
) -> None:
    """Project a whole row whose floor binds: y = P(x + μ·r), with μ ≥ 0 such that r·y = need."""
    count = len(relevance)
    lifted, feasible = np.empty(count), np.zeros(count)
    _top(relevance, count, slots, chosen)
    for j in range(slots):
        feasible[chosen[j]] = 1.0
    need = min(need, _total(relevance, chosen, slots))
    low, high, price = 0.0, np.inf, 0.0
    for _ in range(200):
        for j in range(count):
            lifted[j] = x[j] + price * relevance[j]
        _project(lifted, count, slots, y, chosen)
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
def project_rows(listed: Shortlist, penalty: Floats, scale: float) -> tuple[float, float, Floats]:
    """ψ = P(offset + scale · coefficient / penalty): coefficient·ψ, its slope in scale, and ψ."""
    (offsets, all_slots, relevance, need), _, coefficient, offset = listed
    x, chosen = np.empty(_widest(offsets)), np.empty(_widest(offsets), np.int64)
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
        _project(x, count, slots, y, chosen)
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
