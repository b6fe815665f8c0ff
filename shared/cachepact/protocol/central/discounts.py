"""The best discount of a range, by branch and bound."""

import heapq
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np

from cachepact.arrays import Floats
from cachepact.protocol.central.frontier import NashPoint, Objective, nash_point
from cachepact.protocol.search import RESOLUTION

_GRID_STEP = 0.05
_MOST_DISCOUNTS = 300


class Frontier(Protocol):
    """The gains that are possible at one discount."""

    objective: Objective

    def vertex(self, prices: Floats) -> Floats:
        """Return the gains of the policy that maximises prices·gains."""


def search_range(
    at: Callable[[float], Frontier], span: tuple[float, float], gap: float = 1e-6
) -> tuple[dict[float, NashPoint], float]:
    """Return the discounts tried, and a bound on the log Nash product of the others in the range.

    A policy's gains are linear in the discount. So all that is possible inside an interval lies in
    the convex hull of what is possible at its ends, and the Nash point of that hull is a bound.
    """
    curve = {}

    def visit(discount: float) -> None:
        frontier = at(discount)
        curve[discount] = nash_point(frontier.vertex, frontier.objective)

    def ceiling(low: float, high: float) -> float:
        ends = [at(discount) for discount in (low, high)]

        def vertex(prices: Floats) -> Floats:
            return max((end.vertex(prices) for end in ends), key=lambda gains: prices @ gains)

        point = nash_point(vertex, ends[0].objective)
        return point.log_product + (point.gap or 0.0)

    low, high = span
    inner = np.arange(_GRID_STEP, 1, _GRID_STEP).round(RESOLUTION).tolist()
    grid = sorted({low, high, *(discount for discount in inner if low < discount < high)})
    for discount in grid:
        visit(discount)
    intervals = [(-ceiling(*ends), *ends) for ends in pairwise(grid)]
    heapq.heapify(intervals)
    unsplit = -math.inf
    while intervals and len(curve) < _MOST_DISCOUNTS:
        if -intervals[0][0] <= max(point.log_product for point in curve.values()) + gap:
            break
        negated, low, high = heapq.heappop(intervals)
        middle = round((low + high) / 2, RESOLUTION)
        if not low < middle < high:
            unsplit = max(unsplit, -negated)
            continue
        visit(middle)
        for ends in ((low, middle), (middle, high)):
            heapq.heappush(intervals, (-ceiling(*ends), *ends))
    return curve, max(unsplit, -intervals[0][0] if intervals else -math.inf)
