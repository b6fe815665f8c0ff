"""The array types used throughout, ragged arrays, and a column of text stored as codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from types import SimpleNamespace
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Annotated[Floats, 2]
"""Floats in two dimensions, which a kernel must declare."""
Ints: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.int32]
"""Positions in a list of ids."""
Bools: TypeAlias = NDArray[np.bool_]


def as_writable(array: NDArray[Any]) -> NDArray[Any]:
    """Return the same memory, marked as writable, for a kernel that only reads it.

    Numba has a separate type for read-only arrays, which would need code of its own.
    """
    if array.flags.writeable:
        return array
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def owners(offsets: Ints) -> Codes:
    """Return the row of each entry of a ragged array."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def offsets_of(counts: Ints) -> Ints:
    """Return the offsets of a ragged array whose rows have these lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def entries_of(starts: Ints, lengths: Ints) -> Ints:
    """Return the positions of these runs of an array, end to end."""
    entries = np.repeat(starts - offsets_of(lengths)[:-1], lengths)
    entries += np.arange(len(entries))
    return entries


@dataclass(frozen=True, eq=False, repr=False)
class Ids:
    """A column of text: row ``r`` holds ``labels[codes[r]]``.

    The reader lists each label once, in order of first appearance. So in a column without
    repeats, ``labels`` is the column itself.
    """

    codes: Codes
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.labels[int(self.codes[row])]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tolist())

    def tolist(self) -> list[str]:
        texts: list[str] = np.array(self.labels, dtype=object)[self.codes].tolist()
        return texts

    def subset(self, rows: Bools | Ints) -> "Ids":
        """Return these rows, without the labels that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        return Ids((np.cumsum(used, dtype=np.int32) - 1)[codes], (*compress(self.labels, used),))

    def positions(self, known: Sequence[str]) -> Codes:
        """Return each label's position in ``known``, or −1."""
        if self.labels == known:
            return np.arange(len(known), dtype=np.int32)
        place = dict(zip(known, range(len(known)), strict=True))
        return np.array([place.get(label, -1) for label in self.labels], dtype=np.int32)

    def lookup(self, known: Sequence[str]) -> Codes:
        """Return each row's position in ``known``, or −1."""
        return self.codes if self.labels == known else self.positions(known)[self.codes]
