"""The vectors of a very large deal, kept in small pieces of narrow numbers.

In the first rounds a vector may have an entry for half of all pairs, and a process holds several.
Packed, an entry takes 6 or 10 bytes rather than 16, and blocks of a result need not be joined.
Nothing is rounded, so every result is the same as with plain vectors.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Bools, Floats, Ints
from cachepact.protocol.sparse import Sparse

LARGE_PAIRS = 1 << 25
"""Above this many pairs, a negotiation spends some time to save memory."""

_SPAN, _SAMPLE = 1 << 16, 256
_SHORT = 8
"""A vector is short if the pairs are this many times its entries."""


def is_large(pairs: int) -> bool:
    return pairs > LARGE_PAIRS


class _Piece(NamedTuple):
    """At least one entry, at ``base + low``. Values have 32 bits if that loses nothing."""

    base: int
    low: NDArray[np.uint16]
    value: NDArray[np.floating[Any]]

    def within(self, start: int, stop: int) -> "_Piece":
        if start <= self.base and self.base + _SPAN <= stop:
            return self
        first, last = (
            len(self.low) if end >= _SPAN else self.low.searchsorted(np.uint16(max(end, 0)))
            for end in (start - self.base, stop - self.base)
        )
        return _Piece(self.base, self.low[first:last], self.value[first:last])


class Packed(Sparse):
    """A ``Sparse`` that spells out ``index`` and ``value`` anew whenever they are read.

    So any code may be given one, but only code that works on ``parts`` or ``within`` saves memory.
    """

    def __init__(self, pieces: Iterable[_Piece]) -> None:
        self._pieces = [piece for piece in pieces if len(piece.low)]
        self._firsts = np.array([piece.base + int(piece.low[0]) for piece in self._pieces])

    @classmethod
    def of_parts(cls, parts: Iterable[Sparse]) -> "Packed":
        """Pack a vector whose parts come in order. Each can be freed before the next is made."""
        return cls(piece for part in parts for piece in _pieces_of(part))

    @property
    def entries(self) -> int:
        return sum(len(piece.low) for piece in self._pieces)

    @property
    def index(self) -> Ints:
        index, at = np.empty(self.entries, np.int64), 0
        for base, low, _ in self._pieces:
            np.add(low, base, out=index[at : at + len(low)], dtype=np.int64)
            at += len(low)
        return index

    @property
    def value(self) -> Floats:
        return np.concatenate([np.empty(0), *(piece.value for piece in self._pieces)])

    def whole(self) -> Sparse:
        return Sparse(self.index, self.value)

    def parts(self) -> Iterator[Sparse]:
        for base, low, value in self._pieces:
            yield Sparse(np.add(low, base, dtype=np.int64), value.astype(np.float64, copy=False))

    def within(self, start: int, stop: int) -> Sparse:
        first, last = np.searchsorted(self._firsts, (start, stop))
        return Packed(piece.within(start, stop) for piece in self._pieces[max(first - 1, 0) : last])

    def shifted(self, by: int) -> Sparse:
        return Packed(piece._replace(base=piece.base + int(by)) for piece in self._pieces)

    def where(self, is_kept: Bools) -> Sparse:
        return self.whole().where(is_kept)

    def at(self, index: Ints) -> Floats:
        return self.whole().at(index)

    def __mul__(self, factor: float) -> Sparse:
        if factor == 1:
            return self
        return Packed(
            piece._replace(value=np.multiply(factor, piece.value, dtype=np.float64))
            for piece in self._pieces
        )


def packed(vector: Sparse) -> Packed:
    return Packed.of_parts([vector])


def joined(parts: Iterable[Sparse], pairs: int) -> Sparse:
    """Join the parts of a vector over so many pairs. It stays packed unless it is short."""
    vector = Packed.of_parts(parts)
    return vector if _SHORT * vector.entries > pairs else vector.whole()


def _pieces_of(vector: Sparse) -> Iterator[_Piece]:
    if isinstance(vector, Packed):
        yield from vector._pieces
    elif len(index := vector.index):
        bases = range(index[0], index[-1] + 1, _SPAN)
        cuts = [*np.searchsorted(index, bases).tolist(), len(index)]
        for base, (first, last) in zip(bases, pairwise(cuts), strict=True):
            low, value = np.empty(last - first, np.uint16), vector.value[first:last]
            np.subtract(index[first:last], base, out=low, casting="unsafe")
            yield _Piece(base, low, _narrowed(value))


def _narrowed(value: Floats) -> NDArray[np.floating[Any]]:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        for trial in (value[:_SAMPLE], value):  # Most that do not fit show it at once.
            if not ((short := trial.astype(np.float32)) == trial).all():
                return value.copy()
    return short
