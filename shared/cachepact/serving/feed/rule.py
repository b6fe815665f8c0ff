"""The rule that re-ranks one list by a region's costs, within a floor on its relevance."""

import math
from bisect import insort
from collections.abc import Container, Hashable, Mapping
from itertools import repeat
from typing import NamedTuple, TypeVar

Title = TypeVar("Title", bound=Hashable)

SCALE = 1000
"""Costs are whole multiples of one over this."""
LEAST_WEIGHT = 1e-3
"""The rule gives the best list once it has halved the weight to less than this."""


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
    costs: Costs,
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
    floor = min_quality * math.fsum(map(scores.__getitem__, best))
    kept = [(place, title) for place, title in enumerate(best) if title in new]
    if len(kept) == slots:
        return best
    for place, _ in reversed(kept):
        del ranked[place]
    by_title, unlisted, mean = costs
    ids = ranked if type(ranked[0]) is type(ranked[-1]) is str else map(str, ranked)
    cost = [*map(by_title.get, ids, repeat(unlisted))]  # type: ignore[arg-type]
    if cost[0] == unlisted and cost.count(unlisted) == len(cost):
        return None
    free, sure = slots - len(kept), [scores[title] for _, title in kept]
    places = _contenders(cost, free)
    relevance = [scores[ranked[place]] for place in places]
    gain = [score * (mean - cost[place]) for score, place in zip(relevance, places, strict=True)]
    while True:
        value = [score + weight * more for score, more in zip(relevance, gain)]  # noqa: B905
        top = sorted(range(len(value)), key=value.__getitem__, reverse=True)[:free]
        # Below 0 the product would prefer the less relevant of two titles that cost the same.
        if value[top[-1]] > 0 and math.fsum([*map(relevance.__getitem__, top), *sure]) >= floor:
            break
        if (weight := weight / 2) < LEAST_WEIGHT:
            return best
        # What all of the top beat at this weight and at 0, they beat at any weight in between.
        del relevance[max(top) + 1 :]
    shown = [ranked[places[at]] for at in top]
    for place, title in kept:
        shown.insert(place, title)
    return shown


def _contenders(cost: list[float], slots: int) -> list[int]:
    """Return the places before which fewer than ``slots`` titles are as cheap.

    No other title can enter the list at any weight, and these are usually a fifth of 100.
    """
    places, cheapest = [*range(slots)], sorted(cost[:slots])
    bar = cheapest.pop()
    for place, own in enumerate(cost[slots:], slots):
        if own < bar:
            places.append(place)
            insort(cheapest, own)
            bar = cheapest.pop()
    return places
