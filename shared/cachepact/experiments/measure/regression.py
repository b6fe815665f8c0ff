"""Weighted least squares on a table of groups (rows) by blocks of time (columns).

    y = Φ·θ_group + γ·others + Σ β·x + e

Φ holds a slow trend and the daily and weekly cycles, fitted for each group. ``others`` is the mean
residual of the other groups in the same block: it does the work of an effect for each block, and
costs two groups no more than two hundred. Neither depends on a group's own coin, so they narrow the
interval and cannot bias β. The coins are independent, so the terms of β's error are uncorrelated
even where e is not, and HC3 errors hold under drift. The degrees of freedom are Satterthwaite's,
which are few if a few blocks have most of the weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cachepact.arrays import Floats
from cachepact.formats.text.times import DAY

CONFIDENCE = 0.95
_BLOCKS_TO_A_KNOT, _MOST_KNOTS = 12, 100
_BLOCKS_TO_A_COLUMN = 5
_CYCLES = DAY, DAY / 2, 7 * DAY, DAY / 3
_TINY = 1e-10


class Interval(NamedTuple):
    """An estimate, and the range that holds the truth with the chance ``CONFIDENCE``."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: float, error: float, freedom: float) -> "Interval":
        reach = critical_value(freedom) * error
        return cls(estimate, estimate - reach, estimate + reach)

    def times(self, factor: float) -> "Interval":
        low, high = sorted((factor * self.low, factor * self.high))
        return Interval(factor * self.estimate, low, high)


class Fit(NamedTuple):
    """A regression's result. Each array but ``slope`` ends in the axes of groups and blocks.

    Attributes:
        slope: β, for each x.
        pull: For each x, what a unit of each cell's y adds to its β.
        freedom: The cells that have any weight, less the terms that were fitted.
    """

    slope: Floats
    pull: Floats
    weight: Floats
    residual: Floats
    leverage: Floats
    freedom: float

    @property
    def left_out(self) -> Floats:
        """Each cell's residual in a fit without it."""
        return self.residual / np.maximum(1 - self.leverage, 1e-6)

    @property
    def error(self) -> float:
        """The HC3 standard error of the first β."""
        return float(np.linalg.norm(self.pull[0] * self.left_out))

    @property
    def effective_freedom(self) -> float:
        """The lower of those for noise that falls with a cell's weight, and noise that does not."""
        squares = self.pull[0][self.weight > 0] ** 2
        counts = map(effective_count, (squares, squares / self.weight[self.weight > 0]))
        return min(counts) * self.freedom / len(squares)

    def interval(self) -> Interval:
        return Interval.around(float(self.slope[0]), self.error, self.effective_freedom)


def critical_value(freedom: float) -> float:
    return float(stdtrit(max(freedom, 1), (1 + CONFIDENCE) / 2))


def effective_count(parts: Floats) -> float:
    """Return how many equal parts would give a sum that is as steady as the sum of these."""
    return float(parts.sum() ** 2 / (parts**2).sum()) if parts.any() else 0.0


def time_terms(blocks: int, block_seconds: float) -> Floats:
    """Return Φ, with a row for each block. A cycle is left out if the trend can follow it."""
    knots, cycles = _shape(blocks, block_seconds)
    along = np.linspace(0, knots - 1, blocks)[:, None]
    angle = 2 * np.pi * block_seconds * np.arange(blocks)[:, None] / np.array(cycles)
    trend = np.maximum(1 - np.abs(along - np.arange(knots)), 0)
    return np.hstack([trend, np.sin(angle), np.cos(angle)])


def count_time_terms(blocks: int, block_seconds: float) -> int:
    knots, cycles = _shape(blocks, block_seconds)
    return knots + 2 * len(cycles)


def _shape(blocks: int, block_seconds: float) -> tuple[int, list[float]]:
    knots, length = min(blocks // _BLOCKS_TO_A_KNOT, _MOST_KNOTS) + 1, blocks * block_seconds
    cycles = [c for c in _CYCLES if block_seconds < c <= min(length / 2, 8 * length / knots)]
    return knots, cycles[: max(blocks // _BLOCKS_TO_A_COLUMN - knots, 0) // 2]


def regress(y: Floats, weight: Floats, xs: Floats, block_seconds: float) -> Fit:
    """Fit the model. ``xs`` stacks any number of tables like ``y``. A weight of 0 hides a cell."""
    terms = time_terms(y.shape[1], block_seconds)
    columns, leverage = _without_time(np.array([y, *xs]), weight, terms)
    fit = _fitted(columns, weight, leverage)
    if len(y) == 1:
        return fit
    weighted = weight * fit.residual
    rest = weight.sum(axis=0) - weight
    others = np.divide(weighted.sum(axis=0) - weighted, rest, np.zeros(y.shape), where=rest > 0)
    columns = np.concatenate([columns, _without_time(others[None], weight, terms)[0]])
    fit = _fitted(columns, weight, leverage)
    return fit._replace(slope=fit.slope[:-1], pull=fit.pull[:-1])


def _without_time(columns: Floats, weight: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Return what each group's own fit of Φ leaves of the columns, and that fit's leverage."""
    left, leverage = np.zeros(columns.shape), np.zeros(weight.shape)
    for group, own in enumerate(weight):
        weighted = terms * own[:, None]
        solved = terms @ np.linalg.pinv(terms.T @ weighted, _TINY, hermitian=True)
        left[:, group] = (columns[:, group] - columns[:, group] @ weighted @ solved.T) * (own > 0)
        leverage[group] = (solved * weighted).sum(axis=1)
    size = np.abs(columns).max(axis=(1, 2), keepdims=True)
    return np.where(np.abs(left) > _TINY * size, left, 0.0), leverage


def _fitted(columns: Floats, weight: Floats, leverage: Floats) -> Fit:
    """Regress the first column on the others, which gives the β of the whole model."""
    y, xs = columns[0], columns[1:]
    scale = np.sqrt((weight * xs**2).sum(axis=(1, 2), keepdims=True))
    scale[scale == 0] = 1
    gram = np.tensordot(weight * xs / scale, xs / scale, ((1, 2), (1, 2)))
    pull = np.tensordot(np.linalg.pinv(gram, _TINY, hermitian=True), weight * xs / scale, 1) / scale
    slope = (pull * y).sum(axis=(1, 2))
    leverage = leverage + (pull * xs).sum(axis=0)
    freedom = float(np.count_nonzero(weight) - leverage.sum())
    return Fit(slope, pull, weight, y - np.tensordot(slope, xs, 1), leverage, freedom)
