"""A large signed table as sorted columns, which are read and hashed without a Python row.

Arrow does this and Polars does not, since a web server may fork after it has loaded a policy.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from cachepact.agreement.digests import Blocks, buffer_of, digest, ids_json
from cachepact.agreement.tables import SignedTable
from cachepact.arrays import Codes, Floats
from cachepact.formats.tables.arrow import from_numbers, from_texts, mask_of, values_of

_BLOCK_ROWS = 1 << 16
_CSV_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class CodedRows:
    """A table's rows, sorted by their ids. Row ``r`` has the id ``labels[c][codes[c][r]]``.

    Attributes:
        labels: For each column of ids, its distinct texts in rising order, as large strings.
    """

    table: SignedTable
    labels: tuple[pa.Array, ...]
    codes: tuple[Codes, ...]
    numbers: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.codes[0])

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        texts = [np.array(labels.to_pylist(), object) for labels in self.labels]
        for rows in self._blocks():
            ids = (own[codes[rows]].tolist() for own, codes in zip(texts, self.codes, strict=True))
            yield from zip(*ids, *(column[rows].tolist() for column in self.numbers), strict=True)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Hand the table, with its ids spelled out, to a library of data frames."""
        coded = zip(self.labels, self.codes, strict=True)
        ids = [labels.take(from_numbers(codes)) for labels, codes in coded]
        whole = pa.Table.from_arrays([*ids, *map(from_numbers, self.numbers)], self.table.columns)
        return whole.__arrow_c_stream__(requested_schema)

    def where(self, column: int, among: Collection[str]) -> "CodedRows":
        """Return the rows whose id in this column is one of ``among``."""
        kept = mask_of(pc.is_in(self.labels[column], from_texts([*among])))[self.codes[column]]
        codes = tuple(own[kept] for own in self.codes)
        return CodedRows(self.table, self.labels, codes, tuple(own[kept] for own in self.numbers))

    def digest(self, agreement_format: int) -> str:
        """Return ``rows_digest`` of these rows."""
        ids = (self._json(column, agreement_format) for column in range(len(self.codes)))
        return digest(self.table.name, *ids, *(buffer_of(own, "<f8") for own in self.numbers))

    def _json(self, column: int, agreement_format: int) -> Blocks | bytes:
        """Return ``ids_json`` of a column, a block at a time."""
        if not len(self):
            return b"[]"
        entries, codes = _json_entries(self.labels[column], agreement_format), self.codes[column]
        lengths = np.diff(text_of(entries)[1])

        def blocks() -> Iterator[bytes | memoryview]:
            yield b"["
            for rows in self._blocks():
                text = text_of(entries.take(from_numbers(codes[rows])))[0]
                yield text if rows.start else text[1:]
            yield b"]"

        size = sum(int(lengths.take(codes[rows]).sum()) for rows in self._blocks())
        return Blocks(size + 1, blocks())

    def _blocks(self) -> Iterator[slice]:
        return (slice(at, at + _BLOCK_ROWS) for at in range(0, len(self), _BLOCK_ROWS))


def text_of(strings: pa.Array) -> tuple[memoryview, NDArray[np.int64]]:
    """Return the bytes of large strings end to end, and where each starts and the last ends."""
    _, offsets, text = strings.buffers()
    edges = np.frombuffer(offsets, np.int64, strings.offset + len(strings) + 1)[strings.offset :]
    return memoryview(text).cast("B")[edges[0] : edges[-1]], edges - edges[0]


def _json_entries(labels: pa.Array, agreement_format: int) -> pa.Array:
    """Return each label as a JSON string after a comma."""
    text = np.frombuffer(text_of(labels)[0], np.uint8)
    escaped = (text < ord(" ")) | (text == ord('"')) | (text == ord("\\"))
    if escaped.any() or (agreement_format < 3 and (text > ord("~")).any()):
        lists = (ids_json([label.as_py()], agreement_format) for label in labels)
        return from_texts([f",{own[1:-1].decode()}" for own in lists])
    before, after, between = from_texts([',"', '"', ""])
    return pc.binary_join_element_wise(before, labels, after, between)


def read_coded(table: SignedTable, path: Path) -> CodedRows | None:
    """Read the rows that ``table.rows`` gives, or return None if that must read them itself.

    Raises:
        ValueError: The file is not such a table.
    """
    kinds = {n: pa.large_string() if n in table.ids else pa.float64() for n in table.columns}
    with path.open("rb") as file:  # Only a quoted cell can hold a line break, which slows Arrow.
        has_quotes = any(b'"' in block for block in iter(lambda: file.read(_CSV_BLOCK_BYTES), b""))
    with pa.OSFile(bytes(path)) as file:
        cells = pyarrow.csv.read_csv(
            file,
            pyarrow.csv.ReadOptions(block_size=_CSV_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=kinds, null_values=[], check_utf8=False),
        )
    if cells.column_names != table.columns:
        raise ValueError
    if not len(cells):
        return None
    labels, codes = zip(*(_ranked(cells[name]) for name in table.ids), strict=True)
    # Arrow can drop the LF of a CRLF within quotes, where its blocks meet.
    if any((np.frombuffer(text_of(own)[0], np.uint8) == ord("\r")).any() for own in labels):
        return None
    numbers = [values_of(cells[name].combine_chunks(), np.float64) for name in table.numbers]
    del cells
    pa.default_memory_pool().release_unused()  # A service would otherwise keep it for good.
    order = _order(labels, codes)
    return CodedRows(
        table, labels, tuple(c.take(order) for c in codes), tuple(n.take(order) for n in numbers)
    )


def _ranked(cells: pa.ChunkedArray) -> tuple[pa.Array, Codes]:
    """Return a column's sorted labels and its codes. UTF-8's bytes sort as code points do."""
    column = pc.dictionary_encode(cells)
    labels = column.chunk(0).dictionary
    labels.validate(full=True)
    order = pc.sort_indices(labels)
    rank = np.empty(len(order), np.int32)
    rank[values_of(order, np.int64)] = np.arange(len(order), dtype=np.int32)
    codes = [rank.take(values_of(chunk.indices, np.int32)) for chunk in column.chunks]
    return labels.take(order), np.concatenate(codes)


def _order(labels: tuple[pa.Array, ...], codes: tuple[Codes, ...]) -> NDArray[np.int64]:
    key = codes[0].astype(np.int64)
    for own, column in zip(labels[1:], codes[1:], strict=True):
        key *= len(own)
        key += column
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 63:
        return np.argsort(key)
    key <<= bits  # To sort numbers that carry their row is several times faster than argsort.
    key |= np.arange(len(key))
    key.sort()
    key &= (1 << bits) - 1
    return key
