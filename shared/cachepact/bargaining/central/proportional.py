"""The Kalai–Smorodinsky and egalitarian solutions, which keep the gains in fixed proportions.

Both maximise the least of g / s. In the egalitarian solution a party's s is its power. In
Kalai and Smorodinsky's it is its power times its ideal: the most that it can gain while nobody
loses. Parties that can have more at no cost to the others get it, so the answer is the leximin
point, which is unique and Pareto efficient.

Each step is the linear program max {λ: g ≥ floor + λ·s} over the mixtures of the frontier's
vertices, solved by column generation. Its prices t prove that λ ≤ t·(vertex(t) − floor) / t·s.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np

from cachepact.arrays import Floats
from cachepact.protocol.central.frontier import MAX_VERTICES, NashPoint, Objective

_SLACK = 1e-9
"""The part of its gain that a party may yield to rounding."""
_BINDING = 1e-7
"""The part of t·s from which a party counts as one that holds λ down."""


class _Level(NamedTuple):
    """A mixture and its gains, an upper bound on λ, and the last prices."""

    weights: Floats
    gains: Floats
    ceiling: float
    prices: Floats


class ProportionalSolutions:
    """Finds both solutions from a deal's Nash point, whose gains are the unit inside.

    Their ``gap`` is proven: no policy has a log min(g / s) that is higher by more.
    """

    def __init__(
        self,
        oracle: Callable[[Floats], Floats],
        objective: Objective,
        nash: NashPoint,
        tolerance: float,
    ) -> None:
        self._oracle, self._objective, self._tolerance = oracle, objective, tolerance
        self._unit, self._rounding = nash.gains, objective.rounding(nash.gains)
        self._prices = list(nash.prices)
        self._vertices = [oracle(prices) / self._unit for prices in self._prices]

    def egalitarian(self) -> NashPoint:
        scale = self._objective.power / self._unit
        return self._leximin(scale, scale)

    def kalai_smorodinsky(self) -> NashPoint:
        low, high = self._objective.power * np.array(self._ideals).T
        return self._leximin(low, high)

    @cached_property
    def _ideals(self) -> list[tuple[float, float]]:
        """A lower and an upper bound on each party's ideal gain."""
        bounds = []
        for own in np.eye(len(self._unit)):
            level = self._highest(own, 0 * own)
            # If rounding leaves another party a loss, a step towards the Nash point makes it good.
            loss = max(0.0, -float(level.gains.min()))
            bounds.append(((float(own @ level.gains) + loss) / (1 + loss), level.ceiling))
        return bounds

    def _leximin(self, low: Floats, high: Floats) -> NashPoint:
        """Find the leximin point of g / s, given only the bounds ``low`` ≤ s ≤ ``high``."""
        scale, floor = low / low.max(), 0 * low
        level = first = self._highest(scale, floor)
        while True:
            is_held = level.prices * scale > _BINDING * (level.prices @ scale)
            floor = np.where(is_held, level.gains * (1 - _SLACK), floor)
            scale = np.where(is_held, 0.0, scale)
            if not scale.any():
                break
            level = self._highest(scale / scale.max(), floor)
        gap = math.log(first.ceiling / low.max() / (level.gains / high).min())
        used, gains = np.flatnonzero(level.weights), level.gains * self._unit
        return self._objective.point(
            gains,
            max(gap, 0.0) + self._rounding + self._objective.rounding(gains),
            np.array(self._prices)[used],
            level.weights[used],
        )

    def _highest(self, scale: Floats, floor: Floats) -> _Level:
        ceiling = math.inf
        while len(self._vertices) < MAX_VERTICES:
            vertices = np.array(self._vertices)
            weights, height, prices = _best_mixture(vertices, scale, floor)
            vertex = self._oracle(prices / self._unit) / self._unit
            ceiling = min(ceiling, float(prices @ (vertex - floor) / (prices @ scale)))
            if ceiling <= height * (1 + self._tolerance) or (vertices == vertex).all(axis=1).any():
                return _Level(weights, weights @ vertices, ceiling, prices)
            self._prices.append(prices / self._unit)
            self._vertices.append(vertex)
        raise ArithmeticError("the frontier search is not converging")


def _best_mixture(vertices: Floats, scale: Floats, floor: Floats) -> tuple[Floats, float, Floats]:
    """Solve the linear program over these vertices, and return the weights, λ and the prices."""
    solver, count = highspy.Highs(), len(vertices)
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        solver.setOptionValue(option, 0.1 * _SLACK)
    columns = np.arange(count + 1, dtype=np.int32)
    solver.addVars(count + 1, np.append(np.zeros(count), -np.inf), np.full(count + 1, np.inf))
    solver.changeColCost(count, -1.0)
    for gains, share, least in zip(vertices.T, scale, floor, strict=True):
        solver.addRow(least, np.inf, count + 1, columns, np.append(gains, -share))
    solver.addRow(1.0, 1.0, count, columns[:-1], np.ones(count))
    solver.run()
    solution = solver.getSolution()
    if not (solution.value_valid and solution.dual_valid):
        raise ArithmeticError("HiGHS found no mixture of the frontier's vertices")
    weights = np.maximum(solution.col_value[:-1], 0)
    return weights / weights.sum(), solution.col_value[-1], np.maximum(solution.row_dual[:-1], 0)
