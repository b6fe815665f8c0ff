"""Vectors over an agenda's pairs of which few entries are nonzero."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from cachepact.arrays import Bools, Floats, Ints

_MOST_DENSE, _SPARSEST = 1 << 20, 32


@dataclass(frozen=True, eq=False)
class Sparse:
    """A vector that has ``value`` at the strictly increasing ``index``, and 0 elsewhere."""

    index: Ints
    value: Floats

    @classmethod
    def of(cls, dense: Floats) -> "Sparse":
        index = np.flatnonzero(dense != 0)
        return cls(index, dense[index])

    @property
    def entries(self) -> int:
        return len(self.index)

    def whole(self) -> "Sparse":
        """Return the vector as two plain arrays, which a ``Packed`` one is not."""
        return self

    def parts(self) -> Iterator["Sparse"]:
        """Yield the vector in order, as plain vectors."""
        yield self

    def shifted(self, by: int) -> "Sparse":
        return Sparse(self.index + by, self.value)

    def dense(self, length: int) -> Floats:
        result = np.zeros(length)
        result[self.index] = self.value
        return result

    def nonzero(self) -> "Sparse":
        return self.where(self.value != 0)

    def where(self, is_kept: Bools) -> "Sparse":
        if is_kept.all():
            return self
        keep = np.flatnonzero(is_kept)
        return Sparse(self.index[keep], self.value[keep])

    def within(self, start: int, stop: int) -> "Sparse":
        """Return a view of the entries from ``start`` up to ``stop``."""
        first, last = np.searchsorted(self.index, (start, stop))
        return Sparse(self.index[first:last], self.value[first:last])

    def at(self, index: Ints) -> Floats:
        """Return the values at any positions."""
        if not len(self.index):
            return np.zeros(len(index))
        if span := _dense_span(self.index, index):
            return self._over(span)[index - span.start]
        place = np.minimum(np.searchsorted(self.index, index), len(self.index) - 1)
        return np.where(self.index[place] == index, self.value[place], 0.0)

    def __add__(self, other: "Sparse") -> "Sparse":
        """Return the sum, without its zeros."""
        one, other = self.whole(), other.whole()
        if span := _dense_span(one.index, other.index):
            dense = one._over(span)
            dense[other.index - span.start] += other.value
            found = Sparse.of(dense)
            return Sparse(found.index + span.start, found.value)
        return one._merged(other).nonzero()

    def _over(self, span: range) -> Floats:
        return Sparse(self.index - span.start, self.value).dense(len(span))

    def _merged(self, other: "Sparse") -> "Sparse":
        """Merge the shorter vector into the longer, which usually has all its positions already."""
        long, short = (self, other) if len(self.index) >= len(other.index) else (other, self)
        if not len(short.index):
            return long
        place = np.searchsorted(long.index, short.index)
        is_new = long.index[np.minimum(place, len(long.index) - 1)] != short.index
        if not is_new.any():
            index, value = long.index, long.value.copy()
        else:
            index = np.insert(long.index, place[is_new], short.index[is_new])
            value = np.insert(long.value, place[is_new], 0.0)
            place += np.cumsum(is_new) - is_new
        value[place] += short.value
        return Sparse(index, value)

    def __mul__(self, factor: float) -> "Sparse":
        return self if factor == 1 else Sparse(self.index, factor * self.value)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return self + other * -1

    def same_as(self, other: "Sparse") -> bool:
        return np.array_equal(self.index, other.index) and np.array_equal(self.value, other.value)


def _dense_span(index: Ints, other: Ints) -> range | None:
    """Return the range of all the positions, if a dense vector over it beats a search."""
    if not (len(index) and len(other)):
        return None
    span = range(min(index[0], other.min()), max(index[-1], other.max()) + 1)
    return span if len(span) <= min(_MOST_DENSE, _SPARSEST * len(other)) else None


def align(*vectors: Sparse) -> tuple[Ints, list[Floats]]:
    """Return the union of the vectors' positions, and each vector's values there."""
    union = total(Sparse(each.index, np.ones(each.entries)) for each in vectors).index
    return union, [vector.at(union) for vector in vectors]


def total(vectors: Iterable[Sparse]) -> Sparse:
    return reduce(add, vectors)
