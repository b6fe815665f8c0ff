"""The few entries of each row that can matter.

A request asks several times about x = offset + t · coefficient, for nearby t. One pass shortlists
the entries that come near the top, and the rest of the work is on those.
"""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.compiled import kernel
from cachepact.protocol.central.lists import Rows, best_row, nth_highest, sum_at, top, widest_row

_LANES = 16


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
    origin: int,
    sign: float,
    divisor: Floats,
    span: tuple[float, float],
    margin: float,
    stride: int,
) -> Shortlist:
    """List the entries that may come within ``margin`` of their row's N-th highest.

    The rows are x = sign · sparse + t · coefficient / divisor, for any t in ``span``. The sparse
    vector's ``index`` counts the rows' first pair as ``origin``. Only every ``stride``-th user has
    a row, and a row with a floor is kept whole.
    """
    offsets, all_slots, relevance, need = rows
    users, widest = (len(all_slots) + stride - 1) // stride, widest_row(offsets)
    starts, kept_slots = np.empty(users + 1, np.int64), np.empty(users, np.int64)
    kept_need, has_floors = np.empty(users), False
    for row in range(users):
        kept_slots[row], kept_need[row] = all_slots[row * stride], need[row * stride]
        has_floors |= kept_need[row] > -np.inf
    # Memory that is never written is never claimed, so room for every pair costs nothing.
    room = len(coefficient) + 1
    pair, kept_coefficient, kept_offset = np.empty(room, np.int64), np.empty(room), np.empty(room)
    given, offset, x = np.empty(widest), np.empty(widest), np.empty(widest)
    chosen = np.empty(widest, np.int64)
    lanes, written, entry = np.empty(2 * _LANES), 0, 0
    for row in range(users):
        user, starts[row] = row * stride, written
        first, last, slots = offsets[user], offsets[user + 1], all_slots[user]
        a, ends = coefficient[first:last], (span[0] / divisor[user], span[1] / divisor[user])
        entry, count = _first_from(index, entry, origin + first), 0
        while entry < len(index) and index[np.uint64(entry)] < origin + last:
            chosen[np.uint64(count)] = index[np.uint64(entry)] - origin - first
            given[np.uint64(count)] = sign * value[np.uint64(entry)]
            entry, count = entry + 1, count + 1
        reach = np.inf if need[user] > -np.inf else margin
        kept = 0
        if count >= slots and reach < np.inf and ends[0] > 0:
            kept = _given_near_top(given, count, a, ends, slots, reach, x, offset, chosen)
        if kept == 0:
            for j in range(len(a)):
                offset[j] = 0.0
            for k in range(count):
                offset[np.uint64(chosen[k])] = given[k]
            kept = _near_top(offset, a, ends, slots, reach, x, lanes, chosen)
            for k in range(kept):
                given[k] = offset[np.uint64(chosen[k])]
        for k in range(kept):
            place = np.uint64(written + k)
            pair[place], kept_offset[place] = first + chosen[k], given[k]
            kept_coefficient[place] = a[np.uint64(chosen[k])]
        written += kept
    starts[users], kept_relevance = written, np.empty(written if has_floors else 0)
    for k in range(len(kept_relevance)):
        kept_relevance[k] = relevance[pair[k]]
    kept_rows = Rows(starts, kept_slots, kept_relevance, kept_need)
    return Shortlist(kept_rows, pair[:written], kept_coefficient[:written], kept_offset[:written])


@kernel
def _first_from(index: Ints, entry: int, position: int) -> int:
    """Return the first ``entry``, from the given one on, whose index is at least ``position``."""
    for jump in (64, 8, 1):
        while entry + jump <= len(index) and index[np.uint64(entry + jump - 1)] < position:
            entry += jump
    return entry


@kernel
def _given_near_top(
    b: Floats,
    count: int,
    a: Floats,
    ends: tuple[float, float],
    slots: int,
    margin: float,
    x: Floats,
    scratch: Floats,
    chosen: Ints,
) -> int:
    """Do ``_near_top`` for a row whose only offsets are the ``count`` in ``b``, at ``chosen``.

    If only such entries come near the top, it moves those to the front of both, and counts them.
    Otherwise it gives 0. That takes one comparison for each of the other entries. It needs at least
    ``slots`` such entries, a finite margin, and ends above 0.
    """
    low, high = ends
    for k in range(count):
        x[k] = b[k] + low * a[np.uint64(chosen[k])]
    last, cut_high = nth_highest(x, count, slots, scratch), np.inf
    for k in range(count):
        later = b[k] + high * a[np.uint64(chosen[k])]
        cut_high = min(cut_high, later if x[k] >= last else np.inf)
    cut_low, cut_high = last - margin, cut_high - margin
    least, others = min(cut_low / low, cut_high / high), 0
    for j in range(len(a)):
        others += a[j] > least
    for k in range(count):
        others -= a[np.uint64(chosen[k])] > least
    kept = 0
    for k in range(0 if others else count):
        j, offset = chosen[k], b[k]
        chosen[np.uint64(kept)], b[np.uint64(kept)] = j, offset
        kept += (x[k] >= cut_low) | (offset + high * a[np.uint64(j)] > cut_high)
    return kept


@kernel
def _near_top(
    b: Floats,
    a: Floats,
    ends: tuple[float, float],
    slots: int,
    margin: float,
    x: Floats,
    lanes: Floats,
    chosen: Ints,
) -> int:
    """List in ``chosen`` where b + t·a may come within ``margin`` of its N-th highest, and count.

    The lowest of any N entries is concave in t and never above the N-th highest, and each entry is
    linear in t. So it is enough to compare at the two ``ends``. ``x`` and ``lanes`` are scratch.
    """
    low, high = ends
    for j in range(len(a)):
        x[j] = b[j] + low * a[j]
    if 2 * slots > _LANES or len(a) < 2 * _LANES:
        top(x, len(a), slots, chosen)
    else:
        _leaders(x, len(a), slots, lanes, chosen)
    cut_low, cut_high, kept = np.inf, np.inf, 0
    for k in range(slots):
        j = chosen[k]
        cut_low, cut_high = min(cut_low, x[j] - margin), min(cut_high, b[j] + high * a[j] - margin)
        x[j] = np.inf
    for j in range(len(a)):
        chosen[np.uint64(kept)] = j
        kept += (x[j] > cut_low) | (b[j] + high * a[j] > cut_high)
    return kept


@kernel
def best_response(listed: Shortlist, scale: float) -> tuple[float, float]:
    """Maximise (offset + scale · coefficient)·y, and return coefficient·y and offset·y there."""
    (offsets, all_slots, relevance, need), _, coefficient, offset = listed
    x = np.empty(widest_row(offsets))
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
        mix = best_row(x[: len(a)], relevance[first:last], slots, need[user], low, high)
        earned += (1 - mix) * sum_at(a, low, slots) + (mix * sum_at(a, high, slots) if mix else 0)
        paid += (1 - mix) * sum_at(b, low, slots) + (mix * sum_at(b, high, slots) if mix else 0)
    return earned, paid


@kernel
def repriced(
    listed: Shortlist, index: Ints, anchor: Floats, origin: int, penalty: Floats
) -> Floats:
    """Return penalty · (offset − anchor) by entry. The anchor is sparse, as in ``shortlist``."""
    (offsets, slots, _, _), pair, _, offset = listed
    result, entry = np.empty(len(offset)), 0
    for user in range(len(slots)):
        for k in range(np.uint64(offsets[user]), np.uint64(offsets[user + 1])):
            while entry < len(index) and index[np.uint64(entry)] < origin + pair[k]:
                entry += 1
            is_held = entry < len(index) and index[np.uint64(entry)] == origin + pair[k]
            result[k] = penalty[user] * (offset[k] - (anchor[np.uint64(entry)] if is_held else 0.0))
    return result


@kernel
def sparse_dot(index: Ints, value: Floats, few: Ints, weight: Floats, total: float) -> float:
    """Add the product of two sparse vectors to ``total``, by one walk along the longer."""
    entry = 0
    for k in range(len(few)):
        while entry + 8 < len(index) and index[entry + 8] <= few[k]:
            entry += 8
        while entry < len(index) and index[entry] < few[k]:
            entry += 1
        if entry < len(index) and index[entry] == few[k]:
            total += value[entry] * weight[k]
    return total


@kernel
def _leaders(x: Floats, count: int, slots: int, lanes: Floats, chosen: Ints) -> None:
    """Choose the N highest values, in no order, with hardly a branch that is hard to predict.

    The N-th highest of the maxima of some lanes is a floor for the N-th highest value, and few
    more than N values reach it. It needs two lanes for each slot, and two values for each lane.
    """
    for lane in range(_LANES):
        lanes[lane] = x[count - _LANES + lane]
    for block in range(count // _LANES - 1):
        for lane in range(_LANES):
            value = x[np.uint64(block * _LANES + lane)]
            lanes[lane] = value if value > lanes[lane] else lanes[lane]
    floor, found = nth_highest(lanes, _LANES, slots, lanes[_LANES:]), 0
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
