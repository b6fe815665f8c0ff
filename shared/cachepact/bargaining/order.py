"""A permutation of an agenda's users and of each user's pairs, and vectors moved by it.

In blind mode a party works in the order of its own tables, and the mediator in a secret one. Only
the messages are moved, so the party's results, ties and shards are those of any other run.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Floats, Ints
from cachepact.compiled import kernel
from cachepact.errors import Refusal
from cachepact.protocol.agenda import Slice
from cachepact.protocol.sparse import Sparse

Columns: TypeAlias = NDArray[np.uint8] | NDArray[np.uint32]
_T = TypeVar("_T")

# Multiplying by a de Bruijn sequence gives each power of two its own six highest bits.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_LOWEST_BIT = np.argsort(_DE_BRUIJN << np.arange(64, dtype=np.uint64)).astype(np.uint64)


@dataclass(frozen=True, eq=False)
class Order:
    """A permutation of the users, and of the pairs within each user's row.

    Attributes:
        offsets: Where each user's pairs begin before the move.
        row: Each user's position after it.
        column: Each pair's position within its row after it.
    """

    offsets: Ints
    row: Ints
    column: Columns

    @classmethod
    def drawn(cls, offsets: Ints, random_bytes: Callable[[int], bytes]) -> "Order":
        """Draw an order: users by random keys, and each row by a Fisher-Yates shuffle."""
        users, pairs = len(offsets) - 1, int(offsets[-1])
        row = np.argsort(np.frombuffer(random_bytes(8 * users), "<u8"), kind="stable")
        column = np.empty(pairs, column_type(offsets))
        _shuffle_rows(offsets, np.frombuffer(random_bytes(4 * pairs), "<u4"), column)
        return cls(offsets, row, column)

    @classmethod
    def unchanged(cls, offsets: Ints) -> "Order":
        column = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
        return cls(offsets, np.arange(len(offsets) - 1), column.astype(np.uint32))

    @cached_property
    def inverse(self) -> "Order":
        """The move back. Refuses an order that gives two users or pairs one position."""
        users = len(self.row)
        row = np.argsort(self.row)
        if not np.array_equal(self.row[row], np.arange(users)):
            raise Refusal("the order does not give each user one position")
        offsets = np.append(0, np.cumsum(np.diff(self.offsets)[row]))
        column = np.zeros_like(self.column)
        if not _invert_rows(self.offsets, offsets[self.row], self.column, column):
            raise Refusal("the order does not give each pair one position")
        inverse = Order(offsets, row, column)
        vars(inverse)["inverse"] = self
        return inverse

    def within(self, part: Slice) -> "Order":
        """Return the order of a slice that is cut from the whole agenda after the move."""
        if part.is_whole:
            return self
        row = np.argsort(np.argsort(self.row[part.users]))
        served = np.repeat(part.share > 0, np.diff(self.offsets))
        return Order(part.agenda.offsets, row, self.column[served])

    def move(self, value: _T) -> _T:
        """Permute a vector over the pairs, an array over the users, or a message with such."""
        moved: object = value
        if isinstance(value, Sparse):
            moved = self._move_vector(value)
        elif isinstance(value, np.ndarray):
            moved = value[self.inverse.row]
        elif is_dataclass(value) and not isinstance(value, type):
            moved = replace(
                value, **{f.name: self.move(getattr(value, f.name)) for f in fields(value)}
            )
        return cast(_T, moved)

    def _move_vector(self, vector: Sparse) -> Sparse:
        index, value = np.ascontiguousarray(vector.index), np.ascontiguousarray(vector.value)
        moved = Sparse(np.empty_like(index), np.empty_like(value))
        back = self.inverse
        _move(
            self.offsets,
            self.column,
            back.row,
            back.offsets,
            index,
            value,
            moved.index,
            moved.value,
        )
        return moved


def column_type(offsets: Ints) -> Any:
    """Return the type of an order's columns. A byte each saves 1.2 GB at a million users."""
    return np.uint8 if np.diff(offsets).max() <= 256 else np.uint32


@kernel
def _shuffle_rows(offsets: Ints, random: NDArray[np.uint32], column: Columns) -> None:
    for user in range(len(offsets) - 1):
        pairs = slice(offsets[user], offsets[user + 1])
        row, draws = column[pairs], random[pairs]
        for j in range(len(row)):
            other = (np.uint64(draws[j]) * np.uint64(j + 1)) >> np.uint64(32)
            row[j] = row[other]
            row[other] = j


@kernel
def _invert_rows(offsets: Ints, starts: Ints, column: Columns, inverse: Columns) -> bool:
    for user in range(len(starts)):
        row = column[offsets[user] : offsets[user + 1]]
        back = inverse[starts[user] : starts[user] + len(row)]
        for j in range(len(row)):
            if row[j] >= len(row):
                return False
            back[row[j]] = j
        for j in range(len(row)):
            if row[back[j]] != j:
                return False
    return True


@kernel
def _move(
    offsets: Ints,
    column: Columns,
    user_at: Ints,
    new_offsets: Ints,
    index: Ints,
    value: Floats,
    new_index: Ints,
    new_value: Floats,
) -> None:
    """Permute a sparse vector: mark each row's new columns in a bitmap, and read them in order."""
    users = len(user_at)
    first, longest, at = np.zeros(users + 1, np.int64), 0, 0
    for user in range(users):
        end = offsets[user + 1]
        longest = max(longest, end - offsets[user])
        high = min(len(index), at + end - offsets[user])
        while at < high:
            middle = (at + high) >> 1
            at, high = (middle + 1, high) if index[middle] < end else (at, middle)
        first[user + 1] = at
    place, at = np.empty(users, np.int64), 0
    for user in user_at:
        place[user] = at
        at += first[user + 1] - first[user]
    origin = np.empty(users, np.int64)
    for row in range(users):
        origin[user_at[row]] = new_offsets[row]
    marks, values, one = np.zeros(longest // 64 + 1, np.uint64), np.empty(longest), np.uint64(1)
    for user in range(users):
        for entry in range(np.uint64(first[user]), np.uint64(first[user + 1])):
            j = np.uint64(column[np.uint64(index[entry])])
            marks[j >> np.uint64(6)] |= one << (j & np.uint64(63))
            values[j] = value[entry]
        out = np.uint64(place[user])
        for word in range((offsets[user + 1] - offsets[user] + 63) // 64):
            bits, marks[word] = marks[word], 0
            while bits:
                j = (
                    np.uint64(64 * word)
                    + _LOWEST_BIT[((bits & -bits) * _DE_BRUIJN) >> np.uint64(58)]
                )
                new_index[out], new_value[out] = origin[user] + np.int64(j), values[j]
                out += one
                bits &= bits - one
