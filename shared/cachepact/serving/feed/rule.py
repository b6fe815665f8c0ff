"""The rule that re-ranks one list by a region's costs, within a floor on its relevance."""

import math
from collections.abc import Callable, Container, Hashable, Mapping
from heapq import heapreplace
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from cachepact.serving.feed.packed import packed

Title = TypeVar("Title", bound=Hashable)

_Entry = tuple[float, int, float, Any]
"""A title's value at the full weight, minus its place by relevance, its relevance, and its id."""
_RELEVANCE, _VALUE, _TITLE = itemgetter(2), itemgetter(0), itemgetter(3)

SCALE = 1000
"""Costs are whole multiples of one over this."""
MOST_STEPS = 4
"""So many lower weights are tried for a list that is below the floor."""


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
    """Costs, with a function in place of ``by_title.get``. No title costs less than ``least``."""

    cost_of: Callable[[str, float], float]
    unlisted: float
    mean: float
    least: float

    @classmethod
    def of(cls, costs: Costs, *, is_large: bool = False) -> "Lookup":
        """Prepare the costs. A feed ``is_large`` if it is far beyond the processor's cache."""
        by_title, unlisted, mean = costs
        cost_of = packed(by_title) if is_large else by_title.get
        return cls(cost_of, unlisted, mean, min(unlisted, min(by_title.values(), default=unlisted)))


def by_relevance(scores: dict[Title, float]) -> tuple[list[Title], int]:
    """Return the titles, best first, and how many of them the rule may choose from.

    Ties keep their order, and NaN comes last. A share of the best list's relevance means nothing
    unless scores are positive and finite, so the rule leaves all others alone.
    """
    score = scores.__getitem__
    if math.isfinite(sum(scores.values())):
        ranked = sorted(scores, key=score, reverse=True)
        if not ranked or score(ranked[-1]) > 0:
            return ranked, len(ranked)
    else:
        unknown = [title for title in scores if math.isnan(score(title))]
        known = [title for title in scores if not math.isnan(score(title))]
        ranked = sorted(known, key=score, reverse=True) + unknown
        if sum(value for value in scores.values() if value > 0) == math.inf:
            return ranked, 0
    return ranked, len([value for value in scores.values() if value > 0])


def steered(
    ranked: list[Title],
    scores: Mapping[Title, float],
    costs: Lookup,
    slots: int,
    weight: float,
    min_quality: float,
    new: Container[Title],
) -> list[Title] | None:
    """Return the top ``slots`` by s·(1 + weight·(μ̄ − μ)), or None if no title is listed.

    ``ranked`` is best first, has positive scores, and is longer than ``slots``. A title of the best
    list that is ``new`` keeps its place.
    """
    best = ranked[:slots]
    total = math.fsum(map(scores.__getitem__, best))
    kept = [(place, title) for place, title in enumerate(best) if title in new]
    floor, sure = min_quality * total, [scores[ranked.pop(place)] for place, _ in kept[::-1]]
    if not (free := slots - len(kept)):
        return best
    # A title below this breaks the floor even as the only change.
    lowest = scores[ranked[free - 1]] - (1 - min_quality + 1e-12) * total
    if (found := _scan(ranked, scores, costs, free, weight, lowest)) is None:
        return None
    top, pool = found
    if top[-1][0] <= 0:  # There the product would prefer the less relevant of two titles.
        fall, part = 1 - sorted([value / score for value, _, score, _ in pool])[-free], 0.5
        while part * fall >= 1:
            part /= 2
        top = _top(pool, free, part)
    if (reached := math.fsum([*map(_RELEVANCE, top), *sure])) < floor:
        top = _lowered(pool, top, (total, reached), floor, sure)
    shown: list[Title] = [*map(_TITLE, top)]
    for place, title in kept:
        shown.insert(place, title)
    return shown


def _scan(
    ranked: list[Title],
    scores: Mapping[Title, float],
    costs: Lookup,
    slots: int,
    weight: float,
    lowest: float,
) -> tuple[list[_Entry], list[_Entry]] | None:
    """Return the top, and the pool of all that were in it on the way, by relevance.

    A title that ``slots`` more relevant ones beat at this weight, they beat at any lower one.
    Looking up a cost is slow in a large feed, so the scan stops at the first title that could not
    enter the top even at the least cost.
    """
    cost_of, unlisted, base = costs.cost_of, costs.unlisted, 1 + weight * costs.mean
    highest, place, is_listed = max(base - weight * costs.least, 1.0), 0, False
    pool: list[_Entry] = []
    for title in ranked[:slots]:
        if (cost := cost_of(f"{title}", unlisted)) != unlisted:
            is_listed = True
        score, place = scores[title], place - 1
        pool.append((score * (base - weight * cost), place, score, title))
    top = sorted(pool)
    bar = top[0][0]
    least = max(bar / highest, lowest)
    for title in ranked[slots:]:
        if (score := scores[title]) < least:
            break
        if (value := score * (base - weight * cost_of(f"{title}", unlisted))) > bar:
            pool.append(entry := (value, (place := place - 1), score, title))
            heapreplace(top, entry)
            if (bar := top[0][0]) > least * highest:
                least = bar / highest
    if not is_listed and all(cost_of(f"{title}", unlisted) == unlisted for title in ranked):
        return None
    top.sort(reverse=True)
    return top, pool


def _top(pool: list[_Entry], slots: int, part: float) -> list[_Entry]:
    """Return the top at a part of the weight."""
    rest = 1 - part
    return sorted(pool, key=lambda own: part * own[0] + rest * own[2], reverse=True)[:slots]


def _lowered(
    pool: list[_Entry],
    bad: list[_Entry],
    sums: tuple[float, float],
    floor: float,
    sure: list[float],
) -> list[_Entry]:
    """Return the top at about the highest weight that keeps the floor, given a top that breaks it.

    A list's value is linear in the weight. So the next weight to try is where the last list that
    kept the floor and the last that broke it are worth the same.

    Args:
        sums: The relevance of the best list, and of the one that breaks the floor.
        sure: That of the titles which keep their place.
    """
    good, (good_sum, bad_sum) = pool[: (slots := len(bad))], sums
    good_value, bad_value = sum(map(_VALUE, good)), sum(map(_VALUE, bad))
    for _ in range(MOST_STEPS):
        loss, gain = good_sum - bad_sum, bad_value - good_value
        if not gain > 0:
            break
        top = _top(pool, slots, loss / (loss + gain))
        total, value = math.fsum([*map(_RELEVANCE, top), *sure]), sum(map(_VALUE, top))
        if total >= floor and value > good_value + 1e-9 * gain:
            good, good_sum, good_value = top, total, value
        elif bad_sum < total < floor:
            bad_sum, bad_value = total, value
        else:
            break
    return good
