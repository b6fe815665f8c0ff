"""One party's gain g, and all that a negotiation asks of it: the local step and the proofs."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Floats
from cachepact.bargaining import kernels
from cachepact.bargaining.shards import Cut, Shards
from cachepact.bargaining.utilities import Ledger
from cachepact.protocol.sparse import Sparse

NEGLIGIBLE = 1e-6
"""ε, as a part of the party's turnover. "No deal" means that no policy gives every party ε."""
ACCEPTABLE = 0.1
"""A party accepts a gain above this part of ε. If any policy gives all n ≤ 9 parties ε, the Nash
solution gives each at least ε / n, so every deal is either acceptable or provably none."""

_ROOT_TOLERANCE = 1e-5
_SAMPLE_STRIDE, _SAMPLE_FROM = 37, 5_000
_EMPTY = Sparse(np.empty(0, np.int64), np.empty(0))

_N = TypeVar("_N", bound=np.generic)
_Piece = tuple[Ledger, kernels.Support]


class Gain:
    """g(y) = Σ ledgers + ``bonus``, the part that does not depend on the policy."""

    def __init__(self, ledgers: Shards[Ledger], cut: Cut, bonus: float = 0.0) -> None:
        self.ledgers, self.cut, self.bonus = ledgers, cut, bonus
        before, turnover = np.sum(ledgers.collect(_totals), axis=0)
        self.before = float(before)
        self.turnover = float(turnover) or 1.0
        self.negligible = NEGLIGIBLE * self.turnover
        self.least = ACCEPTABLE * self.negligible

    def of(self, policy: Sparse) -> float:
        return sum(self.ledgers.collect(Ledger.gain, self.cut.split(policy))) + self.bonus

    def by_user(self, policy: Sparse) -> Floats:
        return np.concatenate(self.ledgers.collect(Ledger.user_gain, self.cut.split(policy)))

    @cached_property
    def best(self) -> float:
        """The most that the party could gain if it chose the policy alone."""
        return self._respond(self._meet(_EMPTY), 1.0)[0]

    def step(self, target: Sparse, penalty: Floats) -> Sparse:
        """Minimise −log g(ψ) + Σ_u (q_u / 2) ‖ψ_u − v_u‖².

        The solution is ψ(t) = P(v + t·a/q) at the t that solves t·g(ψ(t)) = 1. The search for t
        starts from the request alone, never from an earlier one, so the reply is reproducible.
        """
        pieces = self._meet(target).derive(_with_penalty, self.cut.split_users(penalty))
        found: list[Sparse] = []

        def evaluate(scale: float, emit: bool, stride: int = 1) -> tuple[float, float]:
            results = pieces.collect(partial(_project, scale=scale, stride=stride, emit=emit))
            found[:] = [result[2] for result in results] if emit else []
            gain, slope = stride * np.sum([result[:2] for result in results], axis=0)
            return float(gain) + self.bonus, float(slope)

        lowest, highest = 1 / max(self.best, self.least), 1 / self.least
        scale = lowest
        if len(penalty) >= _SAMPLE_FROM:
            sample = partial(evaluate, emit=False, stride=_SAMPLE_STRIDE)
            scale = _root(lambda t, _: sample(t), scale, lowest, highest, 1e-2)
        scale = _root(evaluate, scale, lowest, highest, _ROOT_TOLERANCE)
        if not found:
            evaluate(scale, emit=True)
        return self.cut.join(found)

    def regret(self, policy: Sparse, prices: Sparse) -> float | None:
        """An upper bound on max_ψ [log g(ψ) − z·ψ] − [log g(Y) − z·Y]; ``None`` if Y is a loss.

        For every t > 0, log g ≤ t·g − 1 − log t, and the maximum of the right side takes one
        sweep. The bound is convex in t, and a few cutting planes come close to its minimum.
        """
        gain = self.of(policy)
        if gain <= self.least:
            return None
        pieces, paid = self._meet(prices), prices.dot(policy)
        # In u = t·g(Y), a response ψ gives the plane u·g(ψ)/g(Y) − z·(ψ − Y); Y itself gives u.
        planes, ratio, bound = [(1.0, 0.0)], 1.0, math.inf
        for _ in range(4):
            earned, spent = self._respond(pieces, ratio / gain)
            planes.append((earned / gain, paid - spent))
            rounding = 1e-13 * (ratio * self.turnover / gain + abs(paid) + abs(spent))
            bound = min(
                bound, ratio * earned / gain + paid - spent - 1 - math.log(ratio) + rounding
            )
            attainable, ratio = _lowest(planes)
            if bound <= 1.1 * attainable + 1e-9:
                break
        return max(bound, 0.0)

    def separation(self, direction: Sparse, baseline: Sparse) -> float:
        """A lower bound on d·(ψ − y^b) over the policies with g(ψ) ≥ ε.

        Every μ ≥ 0 gives one: min_ψ [d·(ψ − y^b) − μ (g(ψ) − ε)]. The best μ is the slope of the
        chord between two responses on either side of ε.
        """
        pieces, origin = self._meet(direction), direction.dot(baseline)
        size = float(np.abs(direction.value).sum())

        def probe(price: float) -> tuple[float, float, float]:
            earned, spent = self._respond(pieces, price)
            surplus, distance = earned - self.negligible, spent - origin
            rounding = 1e-13 * (price * self.turnover + size)
            return distance - price * surplus - rounding, surplus, distance

        price, bound = size / self.turnover, -math.inf
        short: tuple[float, float] | None = None
        enough: tuple[float, float] | None = None
        for _ in range(40):
            value, surplus, distance = probe(price)
            bound = max(bound, value)
            if surplus < 0:
                short = surplus, distance
            else:
                enough = surplus, distance
            if short is None or enough is None:
                price *= 8 if surplus < 0 else 1 / 8
                continue
            price = max(0.0, (enough[1] - short[1]) / (enough[0] - short[0]))
            ceiling = short[1] - price * short[0]
            if ceiling - bound <= 1e-2 * abs(ceiling) + 1e-12 * size:
                break
        return bound

    def _meet(self, vector: Sparse) -> Shards[_Piece]:
        return self.ledgers.derive(_gather, self.cut.split(vector))

    def _respond(self, pieces: Shards[_Piece], scale: float) -> tuple[float, float]:
        """g(ψ) and z·ψ at the ψ that maximises scale·g − z·ψ."""
        earned, spent = np.sum(pieces.collect(partial(_best_response, scale=scale)), axis=0)
        return float(earned) - self.before + self.bonus, float(spent)


def _root(
    evaluate: Callable[[float, bool], tuple[float, float]],
    scale: float,
    low: float,
    high: float,
    tolerance: float,
) -> float:
    """Solve t·g(t) = 1 on [low, high], where ``evaluate`` gives the increasing g and its slope.

    g is piecewise linear, so each step solves the equation exactly on the current piece.
    ``evaluate`` is told when its call is likely the last. At ``high`` the logarithm continues as
    a line, which keeps the step defined for a party that cannot gain.
    """
    miss, ends = math.inf, {low, high}
    for _ in range(200):
        gain, slope = evaluate(scale, abs(miss) < 0.1)
        miss = scale * gain - 1
        ends.discard(scale)
        low, high = (low, scale) if miss > 0 else (scale, high)
        if abs(miss) <= tolerance or high - low <= 1e-14 * high:
            break
        intercept = gain - slope * scale
        radical = math.sqrt(intercept**2 + 4 * max(slope, 0.0))
        if intercept > 0:
            guess = 2 / (intercept + radical)
        else:
            guess = (radical - intercept) / (2 * slope) if slope > 0 else math.inf
        guess = min(max(guess, low), high, 64 * scale)
        scale = guess if low < guess < high or guess in ends else math.sqrt(low * high)
    return scale


def _lowest(planes: list[tuple[float, float]]) -> tuple[float, float]:
    """The minimum over u > 0 of max(slope·u + intercept) − 1 − log u, and that u."""
    points = [1 / slope for slope, _ in planes if slope > 0]
    points += [(d - b) / (a - c) for a, b in planes for c, d in planes if a > c and d > b]
    return min((max(a * u + b for a, b in planes) - 1 - math.log(u), u) for u in points)


def _totals(ledger: Ledger) -> tuple[float, float]:
    return float(ledger.before.sum()), ledger.turnover


def _gather(ledger: Ledger, vector: Sparse) -> _Piece:
    fields = kernels.gather_support(
        ledger.rows.offsets, ledger.coefficient, _owned(vector.index), _owned(vector.value)
    )
    return ledger, kernels.Support(*fields)


def _with_penalty(piece: _Piece, penalty: Floats) -> tuple[Ledger, kernels.Support, Floats]:
    return *piece, _owned(penalty)


def _owned(array: NDArray[_N]) -> NDArray[_N]:
    """Arrays off the wire are read-only, for which Numba would compile every kernel again."""
    return np.require(array, requirements=("C", "W", "A"))


def _best_response(piece: _Piece, scale: float) -> tuple[float, float]:
    ledger, prices = piece
    return kernels.best_response(ledger.rows, ledger.coefficient, prices, scale)


def _project(
    piece: tuple[Ledger, kernels.Support, Floats], scale: float, stride: int, emit: bool
) -> tuple[float, float, Sparse]:
    ledger, target, penalty = piece
    earned, slope, index, value = kernels.project_rows(
        ledger.rows, ledger.coefficient, target, penalty, scale, stride, emit
    )
    return earned - float(ledger.before[::stride].sum()), slope, Sparse(index, value)
