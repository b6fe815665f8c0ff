"""Compiled work on users' rows: the best list for given values, and the nearest feasible row.

A row lies in the capped simplex {0 ≤ y ≤ 1, Σ y = N}, cut by the floor r·y ≥ need where the CP
has one. Targets and prices are sparse, and an entry outside their support rarely matters. So a
sweep works on the support, and reads the whole row only if the best coefficient outside it could
change the answer.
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


class Support(NamedTuple):
    """A sparse vector by rows, beside the coefficients that it meets.

    ``outside`` is each row's highest coefficient at which the vector has no entry.
    """

    starts: Ints
    position: Ints
    value: Floats
    coefficient: Floats
    outside: Floats


@kernel
def gather_support(
    offsets: Ints, coefficient: Floats, index: Ints, value: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """The fields of ``Support``, in one pass over the coefficients."""
    users = len(offsets) - 1
    starts = np.zeros(users + 1, np.int64)
    met, outside = np.empty(len(index)), np.empty(users)
    row = np.empty(_widest(offsets))
    entry = 0
    for user in range(users):
        first, length = offsets[user], offsets[user + 1] - offsets[user]
        source = coefficient[first : first + length]
        for j in range(length):
            row[j] = source[j]
        while entry < len(index) and index[entry] < first + length:
            met[entry] = row[index[entry] - first]
            row[index[entry] - first] = -np.inf
            entry += 1
        starts[user + 1] = entry
        outside[user] = _highest(row, length)
    return starts, index, value, met, outside


@kernel
def _widest(offsets: Ints) -> int:
    widest = 1
    for user in range(len(offsets) - 1):
        widest = max(widest, offsets[user + 1] - offsets[user])
    return widest


@kernel
def _highest(x: Floats, count: int) -> float:
    # Four running maxima, because one would wait on itself.
    a = b = c = d = -np.inf
    for quarter in range(count // 4):
        j = 4 * quarter
        a, b, c, d = max(a, x[j]), max(b, x[j + 1]), max(c, x[j + 2]), max(d, x[j + 3])
    for j in range(count - count % 4, count):
        a = max(a, x[j])
    return max(max(a, b), max(c, d))


@kernel
def _top(x: Floats, count: int, slots: int, chosen: Ints) -> float:
    """Put the places of the highest ``slots`` values in ``chosen``, and return the lowest of them.

    The earlier of two equal values wins.
    """
    cut = -np.inf
    for j in range(count):
        value = x[j]
        if value > cut or j < slots:
            place = min(j, slots - 1)
            while place > 0 and x[chosen[place - 1]] < value:
                chosen[place] = chosen[place - 1]
                place -= 1
            chosen[place] = j
            if j >= slots - 1:
                cut = x[chosen[slots - 1]]
    return cut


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
def best_response(
    rows: Rows, coefficient: Floats, prices: Support, scale: float
) -> tuple[float, float]:
    """coefficient·y and prices·y for the y that maximises (scale · coefficient − prices)·y."""
    offsets, all_slots, relevance, need = rows
    starts, index, price, met, outside = prices
    x, paid = np.empty(_widest(offsets)), np.empty(_widest(offsets))
    low, high = np.empty(len(x), np.int64), np.empty(len(x), np.int64)
    earned = spent = 0.0
    for user in range(len(all_slots)):
        start, count, slots = starts[user], starts[user + 1] - starts[user], all_slots[user]
        for j in range(count):
            x[j] = scale * met[start + j] - price[start + j]
        settled = count >= slots and _top(x, count, slots, low) >= scale * outside[user]
        if settled and need[user] > -np.inf:
            quality = 0.0
            for j in range(slots):
                quality += relevance[index[start + low[j]]]
            settled = quality >= need[user]
        if settled:
            for j in range(slots):
                earned += met[start + low[j]]
                spent += price[start + low[j]]
            continue
        first, last = offsets[user], offsets[user + 1]
        source = coefficient[first:last]
        for j in range(last - first):
            x[j], paid[j] = scale * source[j], 0.0
        for entry in range(start, start + count):
            paid[index[entry] - first] = price[entry]
            x[index[entry] - first] -= price[entry]
        mix = _best_row(x[: last - first], relevance[first:last], slots, need[user], low, high)
        for chosen, part in ((low, 1.0 - mix), (high, mix)):
            if part > 0:
                earned += part * _total(source, chosen, slots)
                spent += part * _total(paid, chosen, slots)
    return earned, spent


@kernel
def _project(x: Floats, count: int, slots: int, y: Floats, chosen: Ints) -> float:
    """Set y = clip(x − τ, 0, 1) with Σ y = slots, and return τ.

    Values are measured from the N-th highest, which keeps the sum exact however large they are
    and puts τ in [−1, 0). Newton's method on the piecewise linear sum finds it.
    """
    origin = _top(x, count, slots, chosen)
    low, high, level = -1.0, 0.0, -1.0
    for attempt in range(200):
        total, free = 0.0, 0
        for j in range(count):
            height = x[j] - origin - level
            y[j] = min(max(height, 0.0), 1.0)
            total += y[j]
            free += (height > 0.0) & (height <= 1.0)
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
    return origin + level


@kernel
def _spread(y: Floats, count: int, a: Floats, b: Floats) -> float:
    """Σ (a − ā)(b − b̄) over the entries strictly inside (0, 1)."""
    free, a0, b0, sum_a, sum_b, sum_ab = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(count):
        if 0.0 < y[j] < 1.0:
            if free == 0:
                a0, b0 = a[j], b[j]
            free += 1
            sum_a += a[j] - a0
            sum_b += b[j] - b0
            sum_ab += (a[j] - a0) * (b[j] - b0)
    return sum_ab - sum_a * sum_b / free if free else 0.0


@kernel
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
def project_rows(
    rows: Rows,
    coefficient: Floats,
    target: Support,
    penalty: Floats,
    scale: float,
    stride: int,
    emit: bool,
) -> tuple[float, float, Ints, Floats]:
    """ψ = P(target + scale · coefficient / penalty), for every ``stride``-th user.

    Returns:
        coefficient·ψ, its derivative in ``scale``, and, if ``emit``, ψ's indices and values.
    """
    offsets, all_slots, relevance, need = rows
    starts, index, aim, met, outside = target
    widest = _widest(offsets)
    x, y, a = np.empty(widest), np.empty(widest), np.empty(widest)
    at, chosen = np.empty(widest, np.int64), np.empty(widest, np.int64)
    room = len(index) + widest if emit else 0
    out_index, out_value, written = np.empty(room, np.int64), np.empty(room), 0
    earned = slope = 0.0
    for user in range(0, len(all_slots), stride):
        start, count, slots = starts[user], starts[user + 1] - starts[user], all_slots[user]
        first, last, reach = offsets[user], offsets[user + 1], scale / penalty[user]
        for j in range(count):
            at[j], a[j] = index[start + j], met[start + j]
            x[j] = aim[start + j] + reach * a[j]
        level = _project(x, count, slots, y, chosen) if count >= slots else -np.inf
        if reach * outside[user] > level:
            # More entries can only raise the level, so those below it stay out.
            count = _fill(coefficient, first, last, target, user, reach, level, at, a, x)
            _project(x, count, slots, y, chosen)
        stiffness = _spread(y, count, a, a)
        if need[user] > -np.inf:
            quality = 0.0
            for j in range(count):
                quality += y[j] * relevance[at[j]]
            if quality < need[user] - FLOOR_SLACK * slots:
                r = relevance[first:last]
                count = _fill(coefficient, first, last, target, user, reach, -np.inf, at, a, x)
                _project_to_floor(x, r, slots, need[user], y, chosen)
                stiffness, variety = _spread(y, count, a, a), _spread(y, count, r, r)
                if variety > 0:
                    stiffness = max(0.0, stiffness - _spread(y, count, a, r) ** 2 / variety)
        earned += _dot(a, y, count)
        slope += stiffness / penalty[user]
        if emit:
            if written + count > len(out_index):
                out_index = np.concatenate((out_index, out_index))
                out_value = np.concatenate((out_value, out_value))
            for j in range(count):
                out_index[written], out_value[written] = at[j], y[j]
                written += y[j] > 0.0
    return earned, slope, out_index[:written], out_value[:written]


@kernel
def _fill(
    coefficient: Floats,
    first: int,
    last: int,
    target: Support,
    user: int,
    reach: float,
    level: float,
    at: Ints,
    a: Floats,
    x: Floats,
) -> int:
    """List a row's entries that are in the target's support or above ``level``, and count them."""
    count, pair = 0, first
    for entry in range(target.starts[user], target.starts[user + 1] + 1):
        is_entry = entry < target.starts[user + 1]
        stop = target.position[entry] if is_entry else last
        for other in range(pair, stop):
            if reach * coefficient[other] > level:
                at[count], a[count] = other, coefficient[other]
                x[count] = reach * a[count]
                count += 1
        if is_entry:
            at[count], a[count] = stop, coefficient[stop]
            x[count] = target.value[entry] + reach * a[count]
            count += 1
        pair = stop + 1
    return count
