"""One party's gain g, and all that a negotiation asks of it: the local step and the proofs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Floats, Ints
from cachepact.bargaining import kernels
from cachepact.bargaining.shards import ShardBounds, Shards
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.sparse import Sparse

NEGLIGIBLE = 1e-6
"""ε, as a part of the party's turnover. "No deal" means that no policy gives every party ε."""
ACCEPTABLE = 0.1
"""A party accepts a gain above this part of ε. If any policy gives all n ≤ 9 parties ε, the Nash
solution gives each at least ε / n, so every deal is either acceptable or provably none."""

_ROOT_TOLERANCE = 1e-5
_SAMPLE_STRIDE, _SAMPLE_FROM = 37, 5_000
_WIDE, _NARROW, _TIGHT = 1.5, 1.03, 1.001
"""How far t may move, as a factor, before the shortlists must be made again."""
_NEAR = 1.25
"""Two gains within this factor of each other are taken to be near the next one."""
_EMPTY = Sparse(np.empty(0, np.int64), np.empty(0))

_N = TypeVar("_N", bound=np.generic)


@dataclass(frozen=True, eq=False, repr=False)
class ShardGain:
    """A party's gain over one shard: coefficient·y − Σ before.

    Attributes:
        before: The party's profit from each user's baseline list.
        turnover: The money that the baseline moves, the yardstick for a negligible gain.
    """

    agenda: Agenda
    rows: kernels.Rows
    coefficient: Floats
    before: Floats
    turnover: float

    def user_gain(self, policy: Sparse) -> Floats:
        earned = self.coefficient[policy.index] * policy.value
        return self.agenda.per_user(policy.index, earned) - self.before

    def gain(self, policy: Sparse) -> float:
        return float((self.coefficient[policy.index] * policy.value).sum() - self.before.sum())


class Gain:
    """g(y) = the sum over the shards + ``bonus``, a part that does not depend on the policy."""

    def __init__(self, shards: Shards[ShardGain], bounds: ShardBounds, bonus: float = 0.0) -> None:
        self.shards, self.bounds, self.bonus = shards, bounds, bonus
        before, turnover = np.sum(shards.collect(_totals), axis=0)
        self.before = float(before)
        self.turnover = float(turnover) or 1.0
        self.negligible = NEGLIGIBLE * self.turnover
        self.least = ACCEPTABLE * self.negligible

    def of(self, policy: Sparse) -> float:
        return sum(self.shards.collect(ShardGain.gain, self.bounds.split(policy))) + self.bonus

    def by_user(self, policy: Sparse) -> Floats:
        return np.concatenate(self.shards.collect(ShardGain.user_gain, self.bounds.split(policy)))

    def coefficients(self) -> Floats:
        """a, the gain from each pair of the whole agenda."""
        return np.concatenate(self.shards.collect(attrgetter("coefficient")))

    def rows(self) -> kernels.Rows:
        """The feasible policies over the whole agenda."""
        _, *rest = zip(*self.shards.collect(attrgetter("rows")), strict=True)
        return kernels.Rows(self._offsets, *map(np.concatenate, rest))

    @cached_property
    def best(self) -> float:
        """The most that the party could gain if it chose the policy alone."""
        return _Search(self, _EMPTY, 1.0).respond(1.0)[0]

    def step(self, target: Sparse, penalty: Floats) -> Sparse:
        """Minimise −log g(ψ) + Σ_u (q_u / 2) ‖ψ_u − v_u‖².

        v is the target, q the penalty and P the projection onto the feasible policies. The solution
        is ψ(t) = P(v + t·a/q) at the t that solves t·g(ψ(t)) = 1. The search for t starts from
        the request alone, never from an earlier one, so the reply is reproducible.
        """
        return self.proven_step(target, penalty)[0]

    def proven_step(self, target: Sparse, penalty: Floats) -> tuple[Sparse, float | None]:
        """``step``, and a bound on its regret at the prices z = q (ψ − v) that takes no sweep.

        ψ(t) maximises t·g − z·ψ, so the bound of ``regret`` at that t is t·g − 1 − log (t·g). There
        is none for a loss, nor under floors, where the projection is not exact.
        """
        policy, scale, gain = self._search(target, penalty).last_projection()
        if gain <= 2 * self.least or self._has_floors:
            return policy, None
        rounding = 1e-13 * scale * self.turnover + 1e-15 * float(penalty @ self._slots)
        return policy, scale * gain - 1 - math.log(scale * gain) + rounding

    def reviewed_step(
        self, target: Sparse, penalty: Floats, policy: Sparse, anchor: Sparse
    ) -> tuple[Sparse, float | None]:
        """``step``, and ``regret`` for ``policy`` at the prices q (anchor − v), in one sweep.

        The anchor lies in [0, 1], so the best response to those prices is among the entries that
        the step lists. As the party's last proposal, it also tells where to look for t.
        """
        gain, last = self.of(policy), self.of(anchor)
        is_near = min(gain, last) > max(self.least, max(gain, last) / _NEAR)
        search = self._search(target, penalty, (1 / last, 1 / gain) if is_near else None)
        proposal = search.last_projection()[0]
        if gain <= self.least:
            return proposal, None
        counts = np.diff(np.searchsorted(policy.index, self._offsets))
        weighted = Sparse(policy.index, np.repeat(penalty, counts) * policy.value)
        paid = _dot(anchor, weighted) - _dot(target, weighted)
        bound = self._regret(gain, paid, partial(search.respond, anchor=anchor))
        return proposal, bound + 1e-15 * float(penalty @ self._slots)

    def _search(
        self, target: Sparse, penalty: Floats, hints: tuple[float, float] | None = None
    ) -> "_Search":
        """Solve for t. It is near the first of the ``hints``, and the second will be needed too."""
        lowest, highest = 1 / max(self.best, self.least), 1 / self.least
        scale, width = lowest, _WIDE
        if hints:
            scale, width = min(max(hints[0], lowest), highest), _NARROW
        elif len(penalty) >= _SAMPLE_FROM:
            sample = _Search(self, target, 1.0, penalty, _SAMPLE_STRIDE)
            scale, width = _root(sample.project, scale, lowest, highest, 1e-2), _NARROW
        search = _Search(self, target, width, penalty)
        if hints:
            spread = _TIGHT * (max(hints) / min(hints)) ** 0.5
            search.cover(min(hints) / spread, max(hints) * spread)
        _root(search.project, scale, lowest, highest, _ROOT_TOLERANCE)
        return search

    @cached_property
    def _offsets(self) -> Ints:
        lengths = self.shards.collect(_row_lengths)
        return np.append(0, np.cumsum(np.concatenate(lengths)))

    @cached_property
    def _has_floors(self) -> bool:
        return any(self.shards.collect(_has_floors))

    @cached_property
    def _slots(self) -> Ints:
        return np.concatenate(self.shards.collect(attrgetter("rows.slots")))

    def regret(self, policy: Sparse, prices: Sparse) -> float | None:
        """An upper bound on max_ψ [log g(ψ) − z·ψ] − [log g(Y) − z·Y], for the policy Y and the
        prices z; ``None`` if Y is a loss.

        For every t > 0, log g ≤ t·g − 1 − log t, and the maximum of the right side takes one
        sweep. The bound is convex in t, and a few cutting planes come close to its minimum.
        """
        gain = self.of(policy)
        if gain <= self.least:
            return None
        return self._regret(gain, _dot(prices, policy), _Search(self, prices, _TIGHT).respond)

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
        """A lower bound on d·(ψ − y^b) over the policies with g(ψ) ≥ ε.

        Every μ ≥ 0 gives one: min_ψ [d·(ψ − y^b) − μ (g(ψ) − ε)]. The best μ is the slope of the
        chord between two responses on either side of ε.
        """
        search, origin = _Search(self, direction, _WIDE), _dot(direction, baseline)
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


class _Search:
    """A gain's projections of a target, or its best responses to prices, as the scale t varies.

    It keeps shortlists that hold within a factor ``width`` of some t, and renews them outside it.
    """

    def __init__(
        self,
        gain: Gain,
        vector: Sparse,
        width: float,
        penalty: Floats | None = None,
        stride: int = 1,
    ) -> None:
        self._gain, self._width, self._stride = gain, width, stride
        self._vectors, self._origins = self._split(vector), gain.bounds.pairs[:-1].tolist()
        self._penalties = repeat(None) if penalty is None else gain.bounds.split_users(penalty)
        self._span = math.inf, -math.inf
        self._repriced: Shards[_Piece] | None = None

    def respond(self, scale: float, anchor: Sparse | None = None) -> tuple[float, float]:
        """g(ψ) and z·ψ at the ψ that maximises scale·g − z·ψ.

        The vector is z or, with an ``anchor``, the target v in z = q (anchor − v).
        """
        pieces = self._around(scale)
        if anchor is not None:
            if self._repriced is None:
                self._repriced = pieces.derive(_reprice, self._split(anchor), self._origins)
            pieces = self._repriced
        results = pieces.collect(partial(_best_response, scale=scale))
        earned, received = np.sum(results, axis=0).tolist()
        return earned - self._gain.before + self._gain.bonus, -received

    def project(self, scale: float) -> tuple[float, float]:
        """g(ψ(t)) and its slope; estimates if the stride is above 1."""
        self._projected = self._around(scale).derive(partial(_project, scale=scale))
        results = self._projected.collect(itemgetter(0, 1))
        gain, slope = (self._stride * np.sum(results, axis=0)).tolist()
        self._last = scale, gain + self._gain.bonus
        return gain + self._gain.bonus, slope

    def last_projection(self) -> tuple[Sparse, float, float]:
        """ψ(t), t and g(ψ(t))."""
        return self._gain.bounds.join(self._projected.collect(_policy)), *self._last

    def cover(self, low: float, high: float) -> None:
        """Make the shortlists for t from ``low`` to ``high``."""
        self._span, self._repriced = (low, high), None
        shortlist = partial(_shortlist, span=self._span, stride=self._stride)
        self._pieces = self._gain.shards.derive(
            shortlist, self._vectors, self._origins, self._penalties
        )

    def _around(self, scale: float) -> Shards["_Piece"]:
        if not self._span[0] <= scale <= self._span[1]:
            self.cover(scale / self._width, scale * self._width)
        return self._pieces

    def _split(self, vector: Sparse) -> list[Sparse]:
        return [vector.within(part.start, part.stop) for part in self._gain.bounds.pair_ranges()]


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
    """The minimum over u > 0 of max(slope·u + intercept) − 1 − log u, and that u."""
    points = [1 / slope for slope, _ in planes if slope > 0]
    points += [(d - b) / (a - c) for a, b in planes for c, d in planes if a > c and d > b]
    return min((max(a * u + b for a, b in planes) - 1 - math.log(u), u) for u in points)


def _totals(shard: ShardGain) -> tuple[float, float]:
    return float(shard.before.sum()), shard.turnover


def _row_lengths(shard: ShardGain) -> Ints:
    return np.diff(shard.rows.offsets)


def _has_floors(shard: ShardGain) -> bool:
    return bool((shard.rows.need > -np.inf).any())


class _Piece(NamedTuple):
    """A shard's shortlist, its users' penalties, and their profit before."""

    listed: kernels.Shortlist
    penalty: Floats
    before: float


def _shortlist(
    shard: ShardGain,
    vector: Sparse,
    origin: int,
    penalty: Floats | None,
    span: tuple[float, float],
    stride: int,
) -> _Piece:
    """With penalties the vector is a target, and without them it is prices to pay."""
    if penalty is None:
        sign, divisor, margin = -1.0, np.ones(len(shard.before)), 0.0
    else:
        sign, divisor, margin = 1.0, _owned(penalty), 1.0
    sparse = _owned(vector.index), _owned(vector.value), origin, sign
    listed = kernels.shortlist(
        shard.rows, shard.coefficient, *sparse, divisor, span, margin, stride
    )
    return _Piece(listed, divisor[::stride].copy(), float(shard.before[::stride].sum()))


def _reprice(piece: _Piece, anchor: Sparse, origin: int) -> _Piece:
    sparse = _owned(anchor.index), _owned(anchor.value), origin
    offset = kernels.repriced(piece.listed, *sparse, piece.penalty)
    return piece._replace(listed=piece.listed._replace(offset=offset))


def _dot(long: Sparse, short: Sparse) -> float:
    return kernels.sparse_dot(
        _owned(long.index), _owned(long.value), _owned(short.index), _owned(short.value)
    )


def _owned(array: NDArray[_N]) -> NDArray[_N]:
    """Arrays off the wire are read-only, for which Numba would compile every kernel again."""
    return np.require(array, requirements=("C", "W", "A"))


def _best_response(piece: _Piece, scale: float) -> tuple[float, float]:
    return kernels.best_response(piece.listed, scale)


def _project(piece: _Piece, scale: float) -> tuple[float, float, Sparse]:
    earned, slope, policy = kernels.project_rows(piece.listed, piece.penalty, scale)
    return earned - piece.before, slope, Sparse(piece.listed.pair, policy)


def _policy(projection: tuple[float, float, Sparse]) -> Sparse:
    return projection[2].nonzero()
