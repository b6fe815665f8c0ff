"""Users in shards. Every step is separate for each user but for a few scalar sums.

The data alone decides the bounds. Shards are summed in order, so results do not depend on the
number of threads. ``runtime.cluster`` keeps the same shards on Dask workers.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.blocks import in_threads
from cachepact.protocol.packed import is_large, joined
from cachepact.protocol.sparse import Sparse

SHARD_PAIRS = 1 << 19

T = TypeVar("T", covariant=True)
R = TypeVar("R")


class Shards(Protocol[T]):
    """One value for each shard, wherever it is kept.

    Both methods call ``function(value, *arguments)`` for each shard. Each column gives one
    argument for each shard, and may be other shards kept in the same place.
    """

    def derive(self, function: Callable[..., R], *columns: Iterable[Any]) -> "Shards[R]":
        """Call the function, and keep its results beside the shards."""

    def collect(self, function: Callable[..., R], *columns: Iterable[Any]) -> list[R]:
        """Call the function, and bring its results to this process."""

    def __iter__(self) -> Any: ...


class LocalShards(Shards[T]):
    """Shards in this process, worked on by its threads."""

    def __init__(self, values: Iterable[T]) -> None:
        self._values = list(values)

    def derive(self, function: Callable[..., R], *columns: Iterable[Any]) -> Shards[R]:
        return LocalShards(self.collect(function, *columns))

    def collect(self, function: Callable[..., R], *columns: Iterable[Any]) -> list[R]:
        return in_threads(function, self._values, *columns)

    def __iter__(self) -> Any:
        return iter(self._values)


@dataclass(frozen=True, eq=False)
class ShardBounds:
    """Where an agenda is cut: the first user and first pair of each shard, and the ends."""

    users: Ints
    pairs: Ints

    @classmethod
    def of(cls, agenda: Agenda, shards: int | None = None) -> "ShardBounds":
        """Cut an agenda into shards of about equal numbers of pairs."""
        shards = shards or -(-agenda.pairs // SHARD_PAIRS)
        users = np.unique(np.searchsorted(agenda.offsets, np.linspace(0, agenda.pairs, shards + 1)))
        return cls(users, agenda.offsets[users])

    def user_ranges(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.users.tolist())]

    def pair_ranges(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.pairs.tolist())]

    def split_users(self, values: Floats) -> list[Floats]:
        return [values[users] for users in self.user_ranges()]

    def split(self, vector: Sparse) -> list[Sparse]:
        """Return each shard's part of a vector, counted from its first pair."""
        return [vector.within(p.start, p.stop).shifted(-p.start) for p in self.pair_ranges()]

    def join(self, pieces: Sequence[Sparse]) -> Sparse:
        parts = [piece.shifted(first) for piece, first in zip(pieces, self.pairs, strict=False)]
        if is_large(self.pairs[-1]):
            return joined(parts, self.pairs[-1])
        return Sparse(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.value for part in parts]),
        )

    def split_agenda(self, agenda: Agenda) -> list[Agenda]:
        """Return each shard's own agenda, without the ids."""
        return [
            Agenda(
                users=("",) * (users.stop - users.start),
                items=(),
                size=agenda.size,
                follow=agenda.follow[users],
                slots=agenda.slots[users],
                weight=agenda.weight[users],
                offsets=agenda.offsets[users.start : users.stop + 1] - pairs.start,
                item=agenda.item[pairs],
                baseline=baseline.index,
            )
            for users, pairs, baseline in zip(
                self.user_ranges(),
                self.pair_ranges(),
                self.split(agenda.baseline_policy),
                strict=True,
            )
        ]
