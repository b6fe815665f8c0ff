"""The Nash point of a convex set of gains that is known only through its best responses.

For prices t on the parties' gains, an oracle gives the vertex of the Pareto frontier that
maximises t·g. The search keeps the vertices seen, finds the mixture with the highest Σ w·log g for
the powers w, and asks again at the gradient t = w/g there. With two parties that is the normal of
the chord between the vertices on either side of the Nash point; with more it is column generation.
It ends when no new vertex appears, and the last answer is the proof: with W = Σ w,
Σ w·log g* ≤ Σ w·log g + W·log(t·vertex / W).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cachepact.arrays import Floats

ACCEPTABLE = 0.1
"""A party accepts a gain above this part of ε. If any policy gives all n ≤ 9 parties ε, the Nash
solution gives each at least ε / n, so every deal is either acceptable or provably none."""
_TOLERANCE = 1e-10
_ROUNDING = 1e-12
MAX_VERTICES = 2_000


@dataclass(frozen=True, eq=False)
class NashPoint:
    """The best mixture of vertices.

    Attributes:
        prices: For each vertex in the mixture, the prices at which the oracle returns it.
        weights: Each vertex's part of the mixture.
        gains: Each party's gain.
        gradient: The objective's gradient there, power / gains if there is a deal.
        merit: The objective, which also ranks points without a deal.
        gap: The proven distance from the best log Nash product; ``None`` if no policy gives every
            party a gain that counts. The point is then the one that comes closest.
    """

    prices: Floats
    weights: Floats
    gains: Floats
    gradient: Floats
    merit: float
    gap: float | None
    power: Floats

    @property
    def log_product(self) -> float:
        return -math.inf if self.gap is None else float((self.power * np.log(self.gains)).sum())


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ power · log gain, with one entry for each party in each array.

    Attributes:
        negligible: ε. There is no deal if no policy gives every party this gain.
        acceptable: The part of ε above which the party accepts a gain.
    """

    power: Floats
    negligible: Floats
    acceptable: Floats

    @property
    def least(self) -> Floats:
        return self.acceptable * self.negligible

    def merit(self, gains: Floats) -> float:
        """Return the objective up to a constant, continued below the least gains."""
        return _merit(gains / self.least, self.power)

    def rounding(self, gains: Floats) -> float:
        """Bound the rounding in Σ log g, where each g is a difference of turnover-sized sums."""
        return _ROUNDING + 1e-7 * float((ACCEPTABLE * self.negligible / gains).sum())

    def point(self, gains: Floats, gap: float | None, prices: Floats, weights: Floats) -> NashPoint:
        """Wrap gains that another search has found as a ``NashPoint``."""
        merit = self.merit(gains)
        return NashPoint(prices, weights, gains, self.power / gains, merit, gap, self.power)


def nash_point(oracle: Callable[[Floats], Floats], objective: Objective) -> NashPoint:
    """Maximise the objective, or prove that some party's gain stays negligible.

    Gains are counted in units of the least that each party accepts. Below 1 the logarithm
    continues as its parabola, so the search needs no feasible start.
    """
    unit, power, total = objective.least, objective.power, float(objective.power.sum())
    prices = [power / unit]
    vertices = [oracle(prices[0]) / unit]
    weights = np.ones(1)
    while True:
        point = weights @ np.array(vertices)
        slope = _slope(point, power)
        vertex = oracle(slope / unit) / unit
        reach, is_deal = float(slope @ vertex), bool(point.min() > 1)
        is_new = not any(np.array_equal(vertex, known) for known in vertices)
        if not is_deal and reach < (slope / objective.acceptable).sum():
            gap = None
            break
        if is_deal and (reach - total <= _TOLERANCE or not is_new):
            # Each gain is a difference of sums as large as the turnover.
            rounding = _ROUNDING + 1e-7 * float((slope * (ACCEPTABLE / objective.acceptable)).sum())
            gap = total * math.log(max(reach / total, 1.0)) + rounding
            break
        if len(vertices) == MAX_VERTICES:
            raise ArithmeticError("the frontier search is not converging")
        prices.append(slope / unit)
        vertices.append(vertex)
        weights = _best_mixture(np.array(vertices), np.append(weights, 0.0), power)
    used = weights > 0
    gains, height = point * unit, _merit(point, power)
    return NashPoint(np.array(prices)[used], weights[used], gains, slope / unit, height, gap, power)


def _merit(point: Floats, power: Floats) -> float:
    terms = np.where(point > 1, np.log(np.maximum(point, 1)), (point - 1) * (3 - point) / 2)
    return float((power * terms).sum())


def _slope(point: Floats, power: Floats) -> Floats:
    return power * np.where(point > 1, 1 / np.maximum(point, 1), 2 - point)


def _best_mixture(vertices: Floats, weights: Floats, power: Floats) -> Floats:
    """Improve ``weights`` on the simplex, by an active-set method."""
    for _ in range(200):
        point = weights @ vertices
        direction = _ascent(vertices, weights, point, power)
        falling = np.flatnonzero(direction < 0)
        if not len(falling):
            break
        room = -weights[falling] / direction[falling]
        length = _line_search(
            np.array([point, direction @ vertices, power]).T.tolist(), float(room.min())
        )
        weights = np.maximum(weights + length * direction, 0)
        weights[falling[room <= length]] = 0
        weights /= weights.sum()
    return weights


def _ascent(vertices: Floats, weights: Floats, point: Floats, power: Floats) -> Floats:
    """Return a change of the weights that raises the objective at ``point``; 0 at the optimum."""
    slope, direction = _slope(point, power), np.zeros(len(weights))
    rise = (vertices - point) @ slope
    best, active = int(rise.argmax()), weights > 0
    if rise[best] <= 0.1 * _TOLERANCE + 1e-15 * np.abs(vertices[best]) @ slope:
        return direction
    # The best vertex enters once the mixture of the others is nearly optimal.
    active[best] |= np.abs(rise[active]).max() < 0.1 * rise[best]
    # Newton's step along the edges from the heaviest vertex, as a least-squares problem.
    pivot, root_curvature = int(weights.argmax()), np.sqrt(power) / np.maximum(point, 1)
    active[pivot] = False
    edges = (vertices[active] - vertices[pivot]) * root_curvature
    direction[active] = np.linalg.lstsq(edges.T, slope / root_curvature, rcond=1e-13)[0]
    direction[pivot] = -direction.sum()
    if direction @ rise <= 0 or (weights[best] == 0 and direction[best] < 0):
        direction = -weights  # Newton's step is of no use: take Frank and Wolfe's.
        direction[best] += 1
    return direction


def _line_search(parties: list[list[float]], longest: float) -> float:
    """Find the step in [0, longest] that maximises the objective, by bracketed Newton steps.

    Each party has a start, a speed and a power.
    """
    low, high, length = 0.0, longest, longest
    for _ in range(100):
        rise = bend = 0.0
        for start, speed, power in parties:
            x = start + length * speed
            rise += power * speed * (1 / x if x > 1 else 2 - x)
            bend += power * (speed / max(x, 1)) ** 2
        low, high = (length, high) if rise >= 0 else (low, length)
        if high - low <= 1e-15 * high or rise**2 <= 1e-26 * bend:
            break
        newton = length + rise / bend
        # Near a pole, Newton's steps only double the distance from it: bisect there.
        length = newton if low < newton < high and rise**2 < 0.25 * bend else 0.5 * (low + high)
    return length
