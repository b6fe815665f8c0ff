"""Splitting lines at their tabs into Arrow's string views, which Polars takes without a copy.

A view has 16 bytes, of which the first four are the cell's length. The others hold a cell of up to
12 bytes itself. Of a longer one they hold the first four, the number of a buffer and an offset.
"""

from collections.abc import Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from cachepact.arrays import Bools, Ints, as_writable
from cachepact.compiled import kernel

_Bytes: TypeAlias = NDArray[np.uint8]
_TAB, _LINE_FEED, _RETURN = 9, 10, 13
_INLINE = 12
_PAGE = 1 << 10
"""A column's long cells lie together in pages of so many words. Apart, they are slow to read."""
_STRIPE = 1 << 12
_BIT_OF = np.zeros(67, np.int64)
"""The powers of two up to 2⁶³ all differ modulo 67. This gives a remainder's exponent."""
_BIT_OF[[2**bit % 67 for bit in range(64)]] = range(64)


def split_at_tabs(data: bytes, places: Mapping[str, int], width: int) -> pl.DataFrame:
    """Return the cells at some places of each line, which are null if they are empty.

    The column ``whole`` is true for a line of ``width`` cells whose last is not empty.
    """
    codes = as_writable(np.frombuffer(data.ljust(8), np.uint8))
    marks = np.zeros(len(codes) // 64 + 1, np.uint64)
    lines, highest = _mark(codes, marks.view(np.uint8))
    if highest > 127 and (mended := data.decode(errors="replace").encode()) != data:
        return split_at_tabs(mended, places, width)
    wanted = np.unique([*places.values()])
    find = partial(_find_cells, codes, marks, _BIT_OF, wanted, width, lines)
    views, text, needed, gaps, whole = find(len(codes) // 24)
    if needed > len(text):
        views, text, needed, gaps, whole = find(needed)
    columns = []
    for at in np.searchsorted(wanted, [*places.values()]):
        given = pa.array(views[at, ::2] != 0).buffers()[1] if gaps[at] else None
        buffers = [given, pa.py_buffer(views[at]), pa.py_buffer(text[:needed])]
        columns.append(pa.Array.from_buffers(pa.string_view(), lines, buffers))
    return pl.DataFrame(pa.record_batch([*columns, pa.array(whole)], [*places, "whole"]))


@kernel
def _mark(codes: _Bytes, marks: _Bytes) -> tuple[int, int]:
    """Set a bit for each byte up to a line feed's. Return the line feeds, and the highest byte."""
    lines, highest = 0, np.uint8(0)
    flags = np.zeros(_STRIPE, np.uint8)
    eights = flags.view(np.int64)
    for start in range(0, len(codes), _STRIPE):
        stripe, bits, feeds = codes[start : start + _STRIPE], marks[start // 8 :], np.int16(0)
        if len(stripe) < _STRIPE:
            flags[:] = 0
        for at in range(len(stripe)):
            flags[at] = stripe[at] <= _LINE_FEED
            feeds = np.int16(feeds + (stripe[at] == _LINE_FEED))
            highest = max(highest, stripe[at])
        for at in range((len(stripe) + 7) // 8):
            eight = eights[at] | eights[at] >> 7
            eight |= eight >> 14
            bits[at] = (eight | eight >> 28) & 255
        lines += int(feeds)
    return lines, int(highest)


@kernel
def _find_cells(
    codes: _Bytes,
    marks: NDArray[np.uint64],
    bit_of: Ints,
    wanted: Ints,
    width: int,
    lines: int,
    room: int,
) -> tuple[Ints, Ints, int, Bools, Bools]:
    """Find the cells at the ``wanted`` places, given the ``marks`` of ``_mark``.

    Returns:
        Each place's views; the long cells' text, and the ``room`` that it needs to be complete, in
        words of 8 bytes; whether each place has an empty cell; and whether each line is whole.
    """
    views, whole = np.empty((len(wanted), 2 * lines), np.int64), np.empty(lines, np.bool_)
    text, gaps = np.zeros(room, np.int64), np.zeros(len(wanted), np.bool_)
    last = len(codes) - 8
    words_at = as_strided(codes[:8].view(np.int64), (last + 1,), (1,))

    def read(start: int, size: int) -> int:
        """Return up to eight bytes as one number, the first lowest."""
        word = words_at[np.uint64(min(start, last))] >> 8 * min(max(start - last, 0), 7)
        return int(word & ~(np.int64(-1) << 4 * size << 4 * size))

    line = cell = taken = 0
    free, end = np.zeros(len(wanted), np.int64), np.zeros(len(wanted), np.int64)
    starts = np.zeros(width + 3, np.int64)
    for block in range(len(marks)):
        bits = marks[block]
        while bits:
            rest = bits & (bits - np.uint64(1))
            at, bits = 64 * block + bit_of[(bits ^ rest) % np.uint64(67)], rest
            code = codes[np.uint64(at)]
            if code < _TAB:
                continue
            cell = min(cell + 1, width + 2)
            starts[np.uint64(cell)] = at + 1
            if code == _TAB:
                continue
            if at > starts[0] and codes[at - 1] == _RETURN:
                starts[cell] = at
            is_full = cell >= width and starts[width] > starts[width - 1] + 1
            whole[line] = is_full and (cell == width or starts[width + 1] == starts[width] + 1)
            for column in range(len(wanted)):
                start = size = 0
                if wanted[column] < cell:
                    start = starts[np.uint64(wanted[column])]
                    size = starts[np.uint64(wanted[column] + 1)] - 1 - start
                if not size:
                    gaps[column] = True
                head = read(start, min(size, 4))
                views[column, np.uint64(2 * line)] = np.int64(head) << 32 | size
                if size > _INLINE:
                    words = (size + 7) >> 3
                    if free[column] + words > end[column]:
                        free[column], taken = taken, taken + max(words, _PAGE)
                        end[column] = taken
                    if taken <= len(text):
                        for word in range(words):
                            text[np.uint64(free[column] + word)] = read(start + 8 * word, 8)
                    tail = 8 * free[column] << 32
                    free[column] += words
                else:
                    tail = read(start + 4, max(size - 4, 0))
                views[column, np.uint64(2 * line + 1)] = tail
            line, cell, starts[0] = line + 1, 0, at + 1
    return views, text, taken, gaps, whole
