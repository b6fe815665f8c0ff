"""Long tables of ids and numbers as CSV text. Each distinct cell is formatted once."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachepact.arrays import Ids

_BLOCK_ROWS = 1 << 16
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def is_coded(columns: Collection[object]) -> bool:
    """Whether there are two or more, each ``Ids`` or an array of 64-bit numbers."""
    return len(columns) > 1 and all(
        isinstance(column, Ids)
        or (type(column) is np.ndarray and column.dtype in (np.float64, np.int64))
        for column in columns
    )


def csv_blocks(columns: Sequence[Any]) -> Iterator[str]:
    """The text that ``csv.writer`` makes of columns that are coded."""
    (rows,) = {len(column) for column in columns}
    labels = [_quoted(column.labels) if isinstance(column, Ids) else None for column in columns]
    for start in range(0, rows, _BLOCK_ROWS):
        block = slice(start, min(rows, start + _BLOCK_ROWS))
        cells = [","] * (2 * len(columns) - 1) + ["\r\n"]
        cells *= block.stop - start
        for place, (column, texts) in enumerate(zip(columns, labels, strict=True)):
            own = _numerals(column[block]) if texts is None else texts[column.codes[block]]
            cells[2 * place :: 2 * len(columns)] = own.tolist()
        yield "".join(cells)


def _quoted(labels: Sequence[str]) -> NDArray[np.object_]:
    if _NEEDS_QUOTES.search("".join(labels)):
        writer = csv.writer(SimpleNamespace(write=str))  # So ``writerow`` returns the line.
        labels = [writer.writerow((label, "")).removesuffix(",\r\n") for label in labels]
    return np.array(labels, dtype=object)


def _numerals(values: NDArray[Any]) -> NDArray[np.object_]:
    """Compared by their bits, so that 0.0 and -0.0 stay apart."""
    distinct, codes = np.unique(values.view(np.int64), return_inverse=True)
    return np.array(list(map(repr, distinct.view(values.dtype).tolist())), dtype=object)[codes]
