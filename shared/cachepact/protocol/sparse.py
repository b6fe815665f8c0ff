"""Vectors over an agenda's pairs of which few entries are nonzero."""

from dataclasses import dataclass

import numpy as np

from cachepact.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sparse:
    """``value`` at the strictly increasing positions ``index``, and 0 elsewhere."""

    index: Ints
    value: Floats

    @classmethod
    def of(cls, dense: Floats) -> "Sparse":
        index = np.flatnonzero(dense != 0)
        return cls(index, dense[index])

    def dense(self, length: int) -> Floats:
        result = np.zeros(length)
        result[self.index] = self.value
        return result

    def nonzero(self) -> "Sparse":
        keep = self.value != 0
        return Sparse(self.index[keep], self.value[keep])

    def between(self, start: int, stop: int) -> "Sparse":
        """The entries from ``start`` up to ``stop``, counted from ``start``."""
        first, last = np.searchsorted(self.index, (start, stop))
        return Sparse(self.index[first:last] - start, self.value[first:last])

    def at(self, index: Ints) -> Floats:
        """The values at any positions."""
        if not len(self.index):
            return np.zeros(len(index))
        place = np.minimum(np.searchsorted(self.index, index), len(self.index) - 1)
        return np.where(self.index[place] == index, self.value[place], 0.0)

    def dot(self, other: "Sparse") -> float:
        return float((self.at(other.index) * other.value).sum())

    def same_as(self, other: "Sparse") -> bool:
        return np.array_equal(self.index, other.index) and np.array_equal(self.value, other.value)


def align(*vectors: Sparse) -> tuple[Ints, list[Floats]]:
    """The union of the vectors' positions, and each vector's values on it."""
    joined = np.concatenate([vector.index for vector in vectors])
    order = np.argsort(joined, kind="stable")  # Merges the sorted runs in linear time.
    ordered = joined[order]
    is_new = np.ones(len(ordered), dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    place = np.empty(len(ordered), dtype=np.int64)
    place[order] = np.cumsum(is_new) - 1
    union, values, start = ordered[is_new], [], 0
    for vector in vectors:
        spread = np.zeros(len(union))
        spread[place[start : start + len(vector.index)]] = vector.value
        values.append(spread)
        start += len(vector.index)
    return union, values
