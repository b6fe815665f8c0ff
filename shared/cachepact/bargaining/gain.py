"""One party's gain g, and all that a negotiation asks of it: the local step and the proofs."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from operator import attrgetter
from typing import Self

import numpy as np

from cachepact.arrays import Floats, Ints, offsets_of
from cachepact.bargaining import kernels
from cachepact.bargaining.responses import Search, ShardGain, dot
from cachepact.bargaining.shards import ShardBounds, Shards
from cachepact.protocol.blocks import Block
from cachepact.protocol.central.frontier import ACCEPTABLE
from cachepact.protocol.sparse import Sparse

NEGLIGIBLE = 1e-6
"""ε, as a part of the party's turnover. "No deal" means that no policy gives every party ε."""

EXACT, INEXACT = 1e-5, 3e-4
"""How far t·g may be from 1 in a step. A miss of δ costs about δ²/2 of the log gain."""
_SAMPLE_STRIDE, _SAMPLE_FROM = 37, 5_000
_WIDE, _NARROW, _TIGHT = 1.5, 1.03, 1.001
"""How far t may move, as a factor, before the shortlists must be made again."""
_NEAR = 1.25
"""Two gains within this factor of each other are taken to be near the next one."""
_EMPTY = Sparse(np.empty(0, np.int64), np.empty(0))


class Gain:
    """A linear gain g(y): the sum over the shards, plus a ``bonus`` that no policy changes.

    Attributes:
        outside: The party's outside option, if that has been taken off the ``bonus``.
    """

    outside = 0.0

    def __init__(self, shards: Shards[ShardGain], bounds: ShardBounds, bonus: float = 0.0) -> None:
        self.shards, self.bounds, self.bonus = shards, bounds, bonus
        before, turnover = np.sum(shards.collect(_totals), axis=0)
        self.before = float(before)
        self.turnover = float(turnover) or 1.0
        self.negligible = NEGLIGIBLE * self.turnover
        self.least = ACCEPTABLE * self.negligible

    def above(self, outside: float) -> Self:
        """Return the same gain counted from an outside option, or with 0 from today's profit."""
        if outside == self.outside:
            return self
        shifted = copy.copy(self)
        vars(shifted).pop("best", None)
        shifted.bonus, shifted.outside = self.bonus + self.outside - outside, outside
        return shifted

    def of(self, policy: Sparse) -> float:
        return sum(self.shards.collect(ShardGain.gain, self.bounds.split(policy))) + self.bonus

    def by_user(self, policy: Sparse) -> Floats:
        return np.concatenate(self.shards.collect(ShardGain.user_gain, self.bounds.split(policy)))

    def by_title(self, policy: Sparse) -> Floats:
        """Return what each title adds by taking places from today's lists."""
        parts = self.shards.collect(ShardGain.title_gain, self.bounds.split(policy))
        return np.asarray(np.sum(parts, axis=0))

    def coefficients(self) -> Floats:
        """Return a, the gain from each pair of the whole agenda."""
        return np.concatenate(self.shards.collect(attrgetter("coefficient")))

    def rows(self) -> kernels.Rows:
        """Return the constraints on the policy, over the whole agenda."""
        _, *rest = zip(*self.shards.collect(attrgetter("rows")), strict=True)
        return kernels.Rows(self._offsets, *map(np.concatenate, rest))

    @cached_property
    def best(self) -> float:
        """The most that the party could gain if it chose the policy alone."""
        return Search(self, _EMPTY, 1.0).respond(1.0)[0]

    def step(self, target: Sparse, penalty: Floats) -> Sparse:
        """Minimise −log g(ψ) + Σ_u (q_u / 2) ‖ψ_u − v_u‖².

        v is the target, q the penalty and P the projection onto the feasible policies. The solution
        is ψ(t) = P(v + t·a/q) at the t that solves t·g(ψ(t)) = 1. The search for t starts from
        the request alone, never from an earlier one, so the reply is reproducible.
        """
        return self.proven_step(target, penalty)[0]

    def proven_step(
        self, target: Sparse, penalty: Floats, tolerance: float = 0.0
    ) -> tuple[Sparse, float | None]:
        """Take the step, and bound its regret at the prices z = q (ψ − v) without a sweep.

        ψ(t) maximises t·g − z·ψ, so the bound of ``regret`` at that t is t·g − 1 − log (t·g). There
        is none for a loss, nor under floors, where the projection is not exact.

        A little of ``tolerance``, the party's part of the gap, is spent on fewer sweeps.
        """
        policy, scale, gain = self._search(target, penalty, tolerance).last_projection()
        if gain <= 2 * self.least or self.has_floors:
            return policy, None
        rounding = 1e-13 * scale * self.turnover + 1e-15 * float(penalty @ self._slots)
        return policy, scale * gain - 1 - math.log(scale * gain) + rounding

    def reviewed_step(
        self, target: Sparse, penalty: Floats, policy: Sparse, anchor: Sparse, tolerance: float
    ) -> tuple[Sparse, float | None]:
        """Take the step, and in that sweep bound ``policy``'s regret at prices q (anchor − v).

        The anchor lies in [0, 1], so the best response to those prices is among the entries that
        the step lists. As the party's last proposal, it also tells where to look for t.
        """
        gain, last = self.of(policy), self.of(anchor)
        is_near = min(gain, last) > max(self.least, max(gain, last) / _NEAR)
        paid = self._paid(policy, target, penalty, anchor)
        search = self._search(target, penalty, tolerance, (1 / last, 1 / gain) if is_near else None)
        proposal = search.last_projection()[0]
        if gain <= self.least:
            return proposal, None
        bound = self._regret(gain, paid, partial(search.respond, anchor=anchor))
        return proposal, bound + 1e-15 * float(penalty @ self._slots)

    def _paid(self, policy: Sparse, target: Sparse, penalty: Floats, anchor: Sparse) -> float:
        """Return what the policy costs at the prices q (anchor − v)."""
        weighted = Block(self._offsets, slice(None)).by_blocks(Block.scaled, policy, penalty)
        return dot(anchor, weighted) - dot(target, weighted)

    def _search(
        self,
        target: Sparse,
        penalty: Floats,
        tolerance: float,
        hints: tuple[float, float] | None = None,
    ) -> Search:
        """Solve for t. It is near the first of the ``hints``, and the second will be needed too."""
        lowest, highest = 1 / max(self.best, self.least), 1 / self.least
        scale, width = lowest, _WIDE
        if hints:
            scale, width = min(max(hints[0], lowest), highest), _NARROW
        elif len(penalty) >= _SAMPLE_FROM:
            sample = Search(self, target, 1.0, penalty, _SAMPLE_STRIDE)
            scale, width = _root(sample.project, scale, lowest, highest, 1e-2), _NARROW
            del sample  # Its shortlists have room for every pair, which the next can use.
        search = Search(self, target, width, penalty)
        if hints:
            spread = _TIGHT**3 * (max(hints) / min(hints)) ** 0.5
            search.cover(min(hints) / spread, max(hints) * spread)
        _root(search.project, scale, lowest, highest, min(max(6 * tolerance, EXACT), INEXACT))
        return search

    @cached_property
    def _offsets(self) -> Ints:
        lengths = self.shards.collect(_row_lengths)
        return offsets_of(np.concatenate(lengths))

    @cached_property
    def has_floors(self) -> bool:
        return any(self.shards.collect(_has_floors))

    @cached_property
    def _slots(self) -> Ints:
        return np.concatenate(self.shards.collect(attrgetter("rows.slots")))

    def regret(self, policy: Sparse, prices: Sparse) -> float | None:
        """Bound the regret of the policy Y at the prices z, or return ``None`` if Y is a loss.

        The regret is max_ψ [log g(ψ) − z·ψ] − [log g(Y) − z·Y]. For every t > 0, log g ≤ t·g − 1 −
        log t, and the maximum of the right side takes one sweep. The bound is convex in t, and a
        few cutting planes come close to its minimum.
        """
        gain = self.of(policy)
        if gain <= self.least:
            return None
        return self._regret(gain, dot(prices, policy), Search(self, prices, _TIGHT).respond)

    def _regret(
        self, gain: float, paid: float, respond: Callable[[float], tuple[float, float]]
    ) -> float:
        # In u = t·g(Y), a response ψ gives the plane u·g(ψ)/g(Y) − z·(ψ − Y); Y itself gives u.
        planes, ratio, bound = [(1.0, 0.0)], 1.0, math.inf
        for _ in range(4):
            earned, spent = respond(ratio / gain)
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
        """Bound d·(ψ − y^b) from below, over the policies with g(ψ) ≥ ε.

        Every μ ≥ 0 gives one: min_ψ [d·(ψ − y^b) − μ (g(ψ) − ε)]. The best μ is the slope of the
        chord between two responses on either side of ε.
        """
        search, origin = Search(self, direction, _WIDE), dot(direction, baseline)
        size = float(np.abs(direction.value).sum())

        def probe(price: float) -> tuple[float, float, float]:
            earned, spent = search.respond(price)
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


def _root(
    evaluate: Callable[[float], tuple[float, float]],
    scale: float,
    low: float,
    high: float,
    tolerance: float,
) -> float:
    """Solve t·g(t) = 1 on [low, high], where ``evaluate`` gives the increasing g and its slope.

    g is piecewise linear, so each step solves the equation exactly on the current piece.
    At ``high`` the logarithm continues as a line, which keeps the step defined for a party that
    cannot gain.
    """
    ends = {low, high}
    for _ in range(200):
        gain, slope = evaluate(scale)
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
    """Return the minimum over u > 0 of max(slope·u + intercept) − 1 − log u, and that u."""
    points = [1 / slope for slope, _ in planes if slope > 0]
    points += [(d - b) / (a - c) for a, b in planes for c, d in planes if a > c and d > b]
    return min((max(a * u + b for a, b in planes) - 1 - math.log(u), u) for u in points)


def _totals(shard: ShardGain) -> tuple[float, float]:
    return float(shard.before.sum()), shard.turnover


def _row_lengths(shard: ShardGain) -> Ints:
    return np.diff(shard.rows.offsets)


def _has_floors(shard: ShardGain) -> bool:
    return bool((shard.rows.need > -np.inf).any())
