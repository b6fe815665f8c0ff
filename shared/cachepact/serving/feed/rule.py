"""The rule that re-ranks one list by a region's costs, within a floor on its relevance."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints
from cachepact.compiled import kernel

SCALE = 1000
"""Costs are whole multiples of one over this."""
MOST_STEPS = 4
"""So many lower weights are tried for a list that is below the floor."""
RESULTS = "steered", "unchanged", "no_choice", "unknown_titles"
"""The outcomes that ``steer`` returns, by their number."""
_STEERED, _UNCHANGED, _NO_CHOICE, _UNKNOWN_TITLES = range(len(RESULTS))


class Costs(NamedTuple):
    """The missed bytes that one more request causes in a cache, in mean requests' bytes.

    Attributes:
        by_title: μ for the titles that are listed.
        unlisted: μ for any other title.
        mean: μ̄, the mean of μ over the latest requests.
    """

    by_title: dict[str, float]
    unlisted: float
    mean: float


class Lookup(NamedTuple):
    """Costs in a hash table with open addressing, where the key 0 marks a free cell.

    A title is known by its hash alone. In a feed of a million titles, about one in 10¹³ lookups
    finds another title's cost.
    """

    keys: Ints
    costs: Floats
    unlisted: float
    mean: float

    @classmethod
    def of(cls, costs: Costs) -> "Lookup":
        by_title, unlisted, mean = costs
        cells = 1 << (2 * len(by_title)).bit_length()
        keys, values = np.zeros(cells, np.int64), np.full(cells, float(unlisted))
        _fill(keys, values, hashes_of(by_title), np.fromiter(by_title.values(), float))
        return cls(keys, values, float(unlisted), float(mean))


def hashes_of(titles: Collection[Hashable]) -> Ints:
    """Hash titles by their text, so that the number 7 is the title "7"."""
    return np.fromiter(map(hash, map(str, titles)), np.int64, len(titles))


@kernel
def _cell(keys: Ints, hashed: int) -> int:
    """Return the cell that has a title, or else the free one where it belongs."""
    cell = hashed >> 1 & len(keys) - 1
    while keys[cell] and keys[cell] != hashed | 1:
        cell = cell + 1 & len(keys) - 1
    return cell


@kernel
def _fill(keys: Ints, values: Floats, hashes: Ints, costs: Floats) -> None:
    for at in range(len(hashes)):
        cell = _cell(keys, hashes[at])
        keys[cell], values[cell] = hashes[at] | 1, costs[at]


@kernel
def steer(
    order: Ints,
    scores: Floats,
    hashes: Ints,
    is_kept: Bools,
    keys: Ints,
    costs: Floats,
    unlisted: float,
    mean: float,
    weight: float,
    min_quality: float,
) -> int:
    """Put the top titles by s·(1 + weight·(μ̄ − μ)) at the start of ``order``, and say how it went.

    A share of the best list's relevance means nothing unless scores are positive and finite, so
    all others are left alone.

    Args:
        order: The candidates' positions in ``scores`` and ``hashes``, best first.
        is_kept: For each slot, whether the best list's title stays there.
        keys, costs, unlisted, mean: A ``Lookup``.
    """
    slots, usable, total, overall = len(is_kept), 0, 0.0, 0.0
    while usable < len(order) and scores[order[usable]] > 0:
        overall += scores[order[usable]]
        usable += 1
        if usable == slots:
            total = overall
    if not 0 < slots < usable or overall == np.inf:
        return _NO_CHOICE
    pool, relevance, saving = np.empty(usable, np.int64), np.empty(usable), np.empty(usable)
    size, is_listed = 0, False
    for place in range(usable):
        cost = costs[_cell(keys, hashes[order[place]])]
        is_listed |= cost != unlisted
        if place >= slots or not is_kept[place]:
            pool[size], relevance[size] = order[place], scores[order[place]]
            saving[size], size = mean - cost, size + 1
    if not is_listed:
        return _UNKNOWN_TITLES
    free, room = slots - (usable - size), (1 - min_quality) * total
    if not free:
        return _UNCHANGED
    while relevance[free - 1] - relevance[size - 1] > room:  # It would break the floor on its own.
        size -= 1
    top = _within(relevance[:size], saving[:size], free, weight, room)
    result, taken = _UNCHANGED, 0
    for place in range(slots):
        if not is_kept[place]:
            if top[taken] != taken:
                result = _STEERED
            order[place], taken = pool[top[taken]], taken + 1
    return result


@kernel
def _within(relevance: Floats, saving: Floats, slots: int, weight: float, room: float) -> Ints:
    """Return the top at about the highest weight at which it loses at most ``room`` of relevance.

    A list's value is linear in the weight. So the next weight to try is where the last list that
    kept the floor and the last that broke it are worth the same.
    """
    top = _top(relevance, saving, slots, weight)
    # At a factor of 0 or less, the product would prefer the less relevant of two titles.
    while not 1 + weight * saving[top[-1]] > 0:
        weight /= 2
        top = _top(relevance, saving, slots, weight)
    bad_loss, bad_gain = _change(relevance, saving, top)
    if bad_loss <= room:
        return top
    good, good_loss, good_gain = np.arange(slots), 0.0, 0.0
    for _ in range(MOST_STEPS):
        if not bad_gain > good_gain:
            break
        top = _top(relevance, saving, slots, (bad_loss - good_loss) / (bad_gain - good_gain))
        loss, gain = _change(relevance, saving, top)
        if loss <= room and gain > good_gain + 1e-9 * (bad_gain - good_gain):
            good, good_loss, good_gain = top, loss, gain
        elif room < loss < bad_loss:
            bad_loss, bad_gain = loss, gain
        else:
            break
    return good


@kernel
def _top(relevance: Floats, saving: Floats, slots: int, weight: float) -> Ints:
    """Return the positions with the highest values, best first. Ties keep their order."""
    top, values = np.empty(slots + 1, np.int64), np.empty(slots + 1)
    for at in range(len(relevance)):
        value, place = relevance[at] * (1 + weight * saving[at]), min(at, slots)
        while place and value > values[place - 1]:
            top[place], values[place], place = top[place - 1], values[place - 1], place - 1
        top[place], values[place] = at, value
    return top[:slots]


@kernel
def _change(relevance: Floats, saving: Floats, top: Ints) -> tuple[float, float]:
    """Return the relevance that a list loses against the best, and its gain at a weight of 1.

    The titles are paired by rank, so that equal scores cancel exactly.
    """
    is_shown, rank, loss, gain = np.zeros(len(relevance), np.bool_), 0, 0.0, 0.0
    for at in top:
        is_shown[at] = True
    for at in range(len(relevance)):
        if is_shown[at]:
            loss += relevance[rank] - relevance[at]
            gain += relevance[at] * saving[at] - relevance[rank] * saving[rank]
            rank += 1
    return loss, gain
