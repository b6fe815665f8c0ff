"""Row-wise arithmetic on sparse vectors, in blocks of users that fit the processor's cache.

The agenda alone decides the blocks, so results do not depend on the number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from threading import current_thread
from typing import Any, TypeVar, cast

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.compiled import thread_count
from cachepact.protocol.packed import Packed, is_large, joined, packed
from cachepact.protocol.sparse import Sparse

BLOCK_PAIRS = 1 << 19
_WORKER = "cachepact-block"

_T = TypeVar("_T")


class RowLayout:
    """Consecutive users, of whom ``u`` owns the pairs from ``offsets[u]`` to ``offsets[u + 1]``."""

    offsets: Ints

    def counts(self, index: Ints) -> Ints:
        """Count each user's pairs in the increasing ``index``."""
        return np.diff(np.searchsorted(index, self.offsets))

    def user_of(self, index: Ints) -> Ints:
        """Return the user of each pair in the increasing ``index``."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.counts(index))

    def scaled(self, vector: Sparse, factor: Floats) -> Sparse:
        """Multiply each user's row of ``vector`` by that user's ``factor``."""
        value = np.repeat(factor, self.counts(vector.index))
        value *= vector.value
        return Sparse(vector.index, value)

    def per_user(self, index: Ints, value: Floats) -> Floats:
        """Sum ``value`` for each user. It is given at the increasing ``index``."""
        sums = np.bincount(self.user_of(index), value, minlength=len(self.offsets) - 1)
        return sums.astype(np.float64, copy=False)

    def row_sums(self, vector: Sparse) -> Floats:
        return self.per_user(vector.index, vector.value)

    def block_cuts(self) -> Ints:
        """Return the first user of each block, and the number of users."""
        marks = np.arange(self.offsets[0], self.offsets[-1], BLOCK_PAIRS)
        return np.unique(np.searchsorted(self.offsets, np.append(marks, self.offsets[-1])))

    def by_blocks(self, function: Callable[..., _T], *arguments: object) -> _T:
        """Call ``function(layout, *arguments)`` on each block of users, and join the results.

        Vectors and arrays with an entry for each user are cut, also within lists and tuples. In the
        results they are joined, and numbers are added.
        """
        if (pairs := self.offsets[-1] - self.offsets[0]) <= BLOCK_PAIRS:
            return function(self, *arguments)
        blocks = [
            Block(self.offsets[first : last + 1], slice(first, last))
            for first, last in pairwise(self.block_cuts().tolist())
        ]

        def work(block: Block) -> Any:
            result = function(block, *block.cut(arguments))
            return _pack(result) if is_large(pairs) else result

        return cast(_T, _join(in_threads(work, blocks), pairs))


@dataclass(frozen=True, eq=False)
class Block(RowLayout):
    """Some consecutive users of an agenda."""

    offsets: Ints
    users: slice

    def cut(self, value: Any) -> Any:
        if isinstance(value, Sparse):
            return value.within(self.offsets[0], self.offsets[-1]).whole()
        if isinstance(value, list | tuple):
            return [self.cut(each) for each in value]
        return value[self.users] if isinstance(value, np.ndarray) else value


def _pack(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_pack, result))
    return packed(result) if isinstance(result, Sparse) else result


def _join(parts: Any, pairs: int) -> Any:
    if isinstance(parts[0], Packed):
        return joined(parts, pairs)
    if isinstance(parts[0], Sparse):
        columns = [part.index for part in parts], [part.value for part in parts]
        return Sparse(*in_threads(np.concatenate, columns))
    if isinstance(parts[0], tuple):
        return tuple(_join(each, pairs) for each in zip(*parts, strict=True))
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else sum(parts)


def in_threads(function: Callable[..., _T], *columns: Any) -> list[_T]:
    """Map ``function`` over the columns on this process's threads. A nested call uses its own."""
    if len(columns[0]) == 1 or thread_count() == 1 or current_thread().name.startswith(_WORKER):
        return list(map(function, *columns))
    return list(_pool(thread_count()).map(function, *columns))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)
