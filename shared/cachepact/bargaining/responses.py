"""A linear gain's sweeps over its shards: shortlists, projections and best responses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Floats
from cachepact.bargaining import kernels
from cachepact.bargaining.moves import moves
from cachepact.bargaining.shards import ShardBounds, Shards
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.packed import Packed, is_large, packed
from cachepact.protocol.sparse import Sparse

_N = TypeVar("_N", bound=np.generic)
_STRETCH = 1 << 16


@dataclass(frozen=True, eq=False, repr=False)
class ShardGain:
    """A party's gain over one shard: coefficient·y − Σ before.

    Attributes:
        before: The party's profit from each user's baseline list.
        turnover: The money that the baseline moves, the scale for a negligible gain.
    """

    agenda: Agenda
    rows: kernels.Rows
    coefficient: Floats
    before: Floats
    turnover: float

    def user_gain(self, policy: Sparse) -> Floats:
        earned = self.coefficient[policy.index] * policy.value
        return self.agenda.per_user(policy.index, earned) - self.before

    def title_gain(self, policy: Sparse) -> Floats:
        """Value each new pair against the mean of what its user is shown less."""
        agenda, (new, displaced) = self.agenda, moves(self.agenda, policy)
        lost = agenda.per_user(displaced.index, displaced.value * self.coefficient[displaced.index])
        added = new.value * (self.coefficient[new.index] - lost[agenda.user_of(new.index)])
        return np.bincount(agenda.item[new.index], added, len(agenda.size)).astype(np.float64)

    def gain(self, policy: Sparse) -> float:
        return float((self.coefficient[policy.index] * policy.value).sum() - self.before.sum())


class LeanShardGain(ShardGain):
    """A ``ShardGain`` that keeps no coefficients, and has ``compute`` make them at each use."""

    def __init__(self, shard: ShardGain, compute: Callable[[], Floats]) -> None:
        vars(self).update((k, v) for k, v in vars(shard).items() if k != "coefficient")
        self._compute = compute

    @property
    def coefficient(self) -> Floats:
        return self._compute()


class Sharded(Protocol):
    """What a ``Search`` needs of a gain. ``before`` is the sum of the shards' own."""

    shards: Shards[ShardGain]
    bounds: ShardBounds
    before: float
    bonus: float


class Search:
    """A gain's projections of a target, or its best responses to prices, as the scale t varies.

    It keeps shortlists that hold within a factor ``width`` of some t, and renews them outside it.
    In a large deal they are packed, and a shard's is spelled out only while it is worked on.
    """

    def __init__(
        self,
        gain: Sharded,
        vector: Sparse,
        width: float,
        penalty: Floats | None = None,
        stride: int = 1,
    ) -> None:
        self._gain, self._width, self._stride = gain, width, stride
        self._vectors, self._origins = self._split(vector), gain.bounds.pairs[:-1].tolist()
        self._penalties = repeat(None) if penalty is None else gain.bounds.split_users(penalty)
        self._span = math.inf, -math.inf
        self._is_large = stride == 1 and is_large(gain.bounds.pairs[-1])
        self._pieces: Shards[_Listing] | None = None
        self._repriced: Shards[_ShardList] | None = None
        self._projected: Shards[tuple[float, float, Sparse]] | None = None

    def respond(self, scale: float, anchor: Sparse | None = None) -> tuple[float, float]:
        """Return g(ψ) and z·ψ at the ψ that maximises scale·g − z·ψ.

        The vector is z or, with an ``anchor``, the target v in z = q (anchor − v).
        """
        pieces, respond = self._around(scale), partial(_best_response, scale=scale)
        if anchor is None:
            results = pieces.collect(respond)
        elif self._is_large:
            at_once = partial(_repriced_response, scale=scale)
            results = pieces.collect(at_once, self._split(anchor), self._origins)
        else:
            if self._repriced is None:
                self._repriced = pieces.derive(_reprice, self._split(anchor), self._origins)
            results = self._repriced.collect(respond)
        earned, received = np.sum(results, axis=0).tolist()
        return earned - self._gain.before + self._gain.bonus, -received

    def project(self, scale: float) -> tuple[float, float]:
        """Return g(ψ(t)) and its slope in t, which are estimates if the stride is above 1."""
        self._projected = None  # Frees the old before the new is made.
        self._projected = self._around(scale).derive(partial(_project, scale=scale))
        results = self._projected.collect(itemgetter(0, 1))
        gain, slope = (self._stride * np.sum(results, axis=0)).tolist()
        self._last = scale, gain + self._gain.bonus
        return gain + self._gain.bonus, slope

    def last_projection(self) -> tuple[Sparse, float, float]:
        """Return ψ(t), t and g(ψ(t)) of the latest ``project``."""
        assert self._projected is not None
        return self._gain.bounds.join(self._projected.collect(_policy)), *self._last

    def cover(self, low: float, high: float) -> None:
        """Make the shortlists for t from ``low`` to ``high``."""
        self._span, self._pieces, self._repriced = (low, high), None, None
        listing = _packed_shortlist if self._is_large else _shortlist
        shortlist = partial(listing, span=self._span, stride=self._stride)
        self._pieces = self._gain.shards.derive(
            shortlist, self._vectors, self._origins, self._penalties
        )

    def _around(self, scale: float) -> Shards["_Listing"]:
        if not self._span[0] <= scale <= self._span[1]:
            self.cover(scale / self._width, scale * self._width)
        assert self._pieces is not None
        return self._pieces

    def _split(self, vector: Sparse) -> list[Sparse]:
        return [vector.within(part.start, part.stop) for part in self._gain.bounds.pair_ranges()]


class _ShardList(NamedTuple):
    """A shard's shortlist, its users' penalties, and their profit before."""

    listed: kernels.Shortlist
    penalty: Floats
    before: float

    def unpacked(self) -> "_ShardList":
        return self


class _PackedList(NamedTuple):
    """A ``_ShardList`` whose pairs and offsets are one packed vector.

    Attributes:
        coefficient: Those of the listed pairs, if they are few and the shard keeps none.
    """

    shard: ShardGain
    coefficient: Floats | None
    rows: kernels.Rows
    offsets: Sparse
    penalty: Floats
    before: float

    def unpacked(self) -> _ShardList:
        pair, coefficient = self.offsets.index, self.coefficient
        if coefficient is None:
            coefficient = self.shard.coefficient.take(pair)
        listed = kernels.Shortlist(self.rows, pair, coefficient, self.offsets.value)
        return _ShardList(listed, self.penalty, self.before)


_Listing = _ShardList | _PackedList


def _packed_shortlist(shard: ShardGain, *arguments: Any, **named: Any) -> _Listing:
    listed, penalty, before = _shortlist(shard, *arguments, **named)
    offsets = packed(Sparse(listed.pair, listed.offset))
    is_kept = isinstance(shard, LeanShardGain) and 2 * len(listed.pair) < shard.agenda.pairs
    coefficient = listed.coefficient.copy() if is_kept else None
    return _PackedList(shard, coefficient, listed.rows, offsets, penalty, before)


def _shortlist(
    shard: ShardGain,
    vector: Sparse,
    origin: int,
    penalty: Floats | None,
    span: tuple[float, float],
    stride: int,
) -> _ShardList:
    """Shortlist one shard. With penalties the vector is a target, and without them prices."""
    if penalty is None:
        sign, divisor, margin = -1.0, np.ones(len(shard.before)), 0.0
    else:
        sign, divisor, margin = 1.0, _writable(penalty), 1.0
    sparse = _writable(vector.index), _writable(vector.value), origin, sign
    listed = kernels.shortlist(
        shard.rows, shard.coefficient, *sparse, divisor, span, margin, stride
    )
    return _ShardList(listed, divisor[::stride].copy(), float(shard.before[::stride].sum()))


def _reprice(listing: _Listing, anchor: Sparse, origin: int) -> _ShardList:
    piece = listing.unpacked()
    sparse = _writable(anchor.index), _writable(anchor.value), origin
    offset = kernels.repriced(piece.listed, *sparse, piece.penalty)
    return piece._replace(listed=piece.listed._replace(offset=offset))


def dot(long: Sparse, short: Sparse) -> float:
    """Multiply two vectors, a stretch at a time, so that a packed one is never spelled out."""
    total = 0.0
    for part in short.parts():
        for at in range(0, part.entries, _STRETCH):
            stretch = slice(at, at + _STRETCH)
            few, weight = _writable(part.index[stretch]), _writable(part.value[stretch])
            many = long.within(few[0], few[-1] + 1)
            index, value = _writable(many.index), _writable(many.value)
            total = kernels.sparse_dot(index, value, few, weight, total)
    return total


def _writable(array: NDArray[_N]) -> NDArray[_N]:
    """Copy an array if need be. For read-only ones, off the wire, Numba would compile anew."""
    return np.require(array, requirements=("C", "W", "A"))


def _best_response(piece: _Listing, scale: float) -> tuple[float, float]:
    return kernels.best_response(piece.unpacked().listed, scale)


def _repriced_response(
    piece: _Listing, anchor: Sparse, origin: int, scale: float
) -> tuple[float, float]:
    return _best_response(_reprice(piece, anchor, origin), scale)


def _project(piece: _Listing, scale: float) -> tuple[float, float, Sparse]:
    listed, penalty, before = piece.unpacked()
    earned, slope, values = kernels.project_rows(listed, penalty, scale)
    policy = Sparse(listed.pair, values)
    if isinstance(piece, _PackedList):
        policy = packed(policy.nonzero())
    return earned - before, slope, policy


def _policy(projection: tuple[float, float, Sparse]) -> Sparse:
    policy = projection[2]
    return policy if isinstance(policy, Packed) else policy.nonzero()
