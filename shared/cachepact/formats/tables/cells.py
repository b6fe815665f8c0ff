"""Turning batches of cells into one array for each column, and noting the cells at fault."""

import math
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from cachepact.arrays import Bools, Codes, Floats, Ids
from cachepact.errors import InputError
from cachepact.formats.tables.arrow import chunks_of, from_numbers, from_texts, mask_of, values_of
from cachepact.formats.tables.columns import Column, Flag, Integer, Number
from cachepact.formats.tables.problems import Faults
from cachepact.formats.tables.typed import label_texts, unwrapped
from cachepact.formats.text.numerals import read_number
from cachepact.limits import MAX_ID_BYTES
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count

_PADDING = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_PROBE_ROWS = 256
_MASKS = ("nan", "-inf", "-infinity")
_FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_WITH_UNIT = re.compile(r"\d[\d.,]* ?[A-Za-z]+")
_UNAMBIGUOUS = {
    "": r"^-?\d{1,20}(e-?\d\d?)?$",
    ".": r"^-?(0\.\d+|\d{1,20}\.(\d\d?|\d{4,}))$",
    ",": r"^-?(0,\d+|\d{1,20},(\d\d?|\d{4,}))$",
}
"""The commonest numbers in text, by their decimal mark. Arrow converts these in bulk."""
_DAMAGED_IDS = {
    # Spreadsheets show 12 digits or more with an exponent, and keep only 15.
    r"^(\d([.,]\d+)?[eE]\+0?(1[1-9]|[2-9]\d)|\d{16}\.0)$": (
        "a spreadsheet seems to have rounded {}, such as {!r}, so different ones may have merged; "
        "export the column again as text"
    ),
    r"^(#N/A|#(DIV/0|ERROR|NULL|NUM|REF|SPILL|VALUE)!|#NAME\?|Err:\d{3})$": (
        "a spreadsheet's error stands for {}, such as {!r}; all its rows are read as one id"
    ),
}


class GrowingArray:
    """An array to append to. It is copied only when it outgrows ``capacity``."""

    def __init__(self, dtype: DTypeLike, capacity: int) -> None:
        self._array: NDArray[Any] = np.empty(capacity, dtype)
        self.length = 0

    def extend(self, values: NDArray[Any]) -> None:
        end = self.length + len(values)
        if end > len(self._array):
            larger = np.empty(max(end, 2 * self.length), self._array.dtype)
            larger[: self.length] = self.array
            self._array = larger
        self._array[self.length : end] = values
        self.length = end

    @property
    def array(self) -> NDArray[Any]:
        return self._array[: self.length]


def _is_text(kind: pa.DataType) -> bool:
    return not pa.types.is_nested(kind) and ("string" in str(kind) or "binary" in str(kind))


def encode(array: pa.Array, where: str) -> tuple[Codes, pa.Array]:
    """Return the codes of a batch's cells, and its trimmed labels in order of first appearance."""
    array = unwrapped(array, where)
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.int32), from_texts([""])
    if pa.types.is_dictionary(array.type):
        codes, labels = array.indices, array.dictionary
        if array.null_count or not _appear_in_order(
            values_of(codes.cast("int32"), np.int32), labels
        ):
            used = pc.dictionary_encode(codes, null_encoding="encode")
            codes, labels = used.indices, labels.take(used.dictionary)
    else:
        if pa.types.is_nested(array.type):
            raise InputError(f"{where} holds {array.type} values, not text")
        if pa.types.is_string_view(array.type):
            array = array.cast(pa.large_string())
        elif pa.types.is_decimal(array.type) and array.type.bit_width < 128:
            array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
        codes, labels = _hash(array)
    trimmed = pc.utf8_trim(label_texts(labels, where), _PADDING)
    return values_of(codes.cast("int32"), np.int32), trimmed


def _hash(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return codes and labels. A run of equal cells, such as one user's rows, is hashed once."""
    if pa.types.is_float16(array.type):  # Only the newest pyarrow hashes these.
        bits = [chunk.view(pa.uint16()) for chunk in chunks_of(array)]
        codes, labels = _hash(pa.concat_arrays(bits))
        return codes, labels.view(array.type)
    chunks = chunks_of(array)
    lengths = None
    if (
        len(array) > _PROBE_ROWS
        and len(pc.run_end_encode(chunks[0][:_PROBE_ROWS]).values) < _PROBE_ROWS // 8
    ):
        runs = [pc.run_end_encode(chunk) for chunk in chunks]
        array = pa.concat_arrays([part.values for part in runs])
        lengths = np.concatenate(
            [np.diff(values_of(p.run_ends, np.int32), prepend=0) for p in runs]
        )
    # The chunks of the result share one list of labels.
    encoded = chunks_of(pc.dictionary_encode(array, null_encoding="encode"))
    codes = pa.concat_arrays([chunk.indices for chunk in encoded])
    if lengths is not None:
        codes = from_numbers(values_of(codes, np.int32).repeat(lengths))
    return codes, encoded[-1].dictionary


def _appear_in_order(codes: Codes, labels: pa.Array) -> bool:
    """Tell whether the labels are all used, and listed in order of first appearance."""
    highest, start = -1, 0
    while start < len(codes) and highest < len(labels) - 1:
        running = np.maximum(np.maximum.accumulate(codes[start : start + (1 << 16)]), highest)
        if running[0] > highest + 1 or (np.diff(running) > 1).any():
            return False
        highest, start = int(running[-1]), start + len(running)
    return highest == len(labels) - 1


class TextCells:
    """An id or text column that is being read.

    Each batch keeps its own labels until the end, so no Python object is made for a row.
    """

    def __init__(self, column: Column, where: str) -> None:
        self.faults = Faults()
        self._column, self._where = column, where
        self._batches: list[tuple[Codes, pa.Array]] = []

    def add(self, array: pa.Array) -> None:
        is_list = pa.types.is_list(array.type) or pa.types.is_large_list(array.type)
        if is_list and not self._column.required:  # Free text, such as genres, may be a list.
            array = pc.binary_join(array.cast(pa.list_(pa.string())), "|")
        self._batches.append(encode(array, self._where))

    def gather(self) -> Bools | None:
        """Merge the batches' labels. Return which cells are blank, or None if none is."""
        merged = pc.dictionary_encode(
            pa.concat_arrays([from_texts([]), *(labels for _, labels in self._batches)])
        )
        self._codes = np.empty(sum(len(codes) for codes, _ in self._batches), np.int32)
        rest, recode = self._codes, values_of(merged.indices, np.int32)
        while self._batches:
            codes, labels = self._batches.pop(0)
            if np.array_equal(recode[: len(labels)], np.arange(len(labels))):
                rest[: len(codes)] = codes
            else:
                recode.take(codes, out=rest[: len(codes)], mode="clip")  # "raise" makes a copy.
            rest, recode = rest[len(codes) :], recode[len(labels) :]
        self._labels = merged.dictionary
        lengths = values_of(pc.binary_length(self._labels), np.int64)
        if self._column.required and (lengths > MAX_ID_BYTES).any():
            rows = np.flatnonzero((lengths > MAX_ID_BYTES)[self._codes])
            self.faults.add_all(rows, f"is longer than the limit of {MAX_ID_BYTES:,} bytes")
        if self._column.required and pc.all(pc.string_is_ascii(self._labels)).as_py() is False:
            self._check_accents()
        if self._column.required:
            self._warn_about_damage()
        return None if lengths.all() else (lengths == 0)[self._codes]

    def _warn_about_damage(self) -> None:
        for pattern, notice in _DAMAGED_IDS.items():
            damaged = self._labels.filter(pc.match_substring_regex(self._labels, pattern))
            if len(damaged):
                details = notice.format(count(len(damaged), "id"), damaged[0].as_py())
                warn_user(f"{self._where}: {details}")

    def _check_accents(self) -> None:
        """Refuse two ids that differ only in Unicode normalisation (é as one or two codes)."""
        alike = values_of(
            pc.dictionary_encode(pc.utf8_normalize(self._labels, "NFD")).indices, np.int32
        )
        again = np.ones(len(alike), dtype=np.bool_)
        again[np.unique(alike, return_index=True)[1]] = False
        rows = np.flatnonzero(again[self._codes])
        self.faults.add_all(rows, "differs from an earlier one only in how an accent is stored")

    def finish(self, keep: Bools | None) -> Ids:
        ids = Ids(self._codes, tuple(self._labels.to_pylist()))
        return ids if keep is None else ids.subset(keep)


class NumberCells:
    """A number column being read. Until the end, a blank cell holds NaN and a faulty one infinity.

    Attributes:
        marks: The decimal marks that cells of text use unambiguously.
        blanks: How many blank cells took the default, once finished.
    """

    def __init__(self, column: Number, where: str, capacity: int) -> None:
        self.faults = Faults()
        self.marks: set[str] = set()
        self.blanks = 0
        self._column, self._where = column, where
        self._values = GrowingArray(np.float64, capacity)
        self._ambiguous: list[tuple[int, str]] = []
        self._currency = ""

    def add(self, array: pa.Array) -> None:
        for chunk in chunks_of(array):
            self._add_chunk(unwrapped(chunk, self._where))

    def _add_chunk(self, array: pa.Array) -> None:
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        kind = array.type
        if pa.types.is_decimal(kind):
            array = array.cast(pa.string())
        elif _is_text(kind):
            self._add_text(array)
            return
        elif pa.types.is_temporal(kind) or pa.types.is_nested(kind):
            if not self._column.lenient:
                raise InputError(f"{self._where} holds {kind} values, not numbers")
            self.faults.add_all(self._values.length + np.arange(len(array)), "is not a number")
            self._values.extend(np.full(len(array), np.nan))
            return
        array = array.cast(pa.float64(), safe=False)
        start = self._values.length
        self._values.extend(values_of(array, np.float64))
        values = self._values.array[start:]
        if array.null_count or not np.isfinite(values).all():
            blank = mask_of(array.is_null())
            if self._column.may_be_masked:
                blank = blank | ~(values > -np.inf)
            broken = np.flatnonzero(~np.isfinite(values) & ~blank)
            self.faults.add_all(start + broken, "is {}, not a finite number", self._values.array)
            values[broken], values[blank] = np.inf, np.nan

    def _add_text(self, array: pa.Array) -> None:
        codes, labels = encode(array, self._where)
        known = np.full(len(labels), np.inf)
        for mark, pattern in _UNAMBIGUOUS.items():
            matches = pc.match_substring_regex(labels, pattern)
            if pc.any(matches).as_py():
                plain = pc.replace_substring(labels.filter(matches), ",", ".")
                known[mask_of(matches)] = values_of(plain.cast(pa.float64()), np.float64)
                self.marks.update(mark)
        rest, causes = np.flatnonzero(np.isinf(known)), {}
        for code, text in zip(
            rest.tolist(), labels.take(from_numbers(rest)).to_pylist(), strict=True
        ):
            if isinstance(reading := self._read(text), str):
                causes[code] = text, reading
            else:
                known[code] = reading
        values = known[codes]
        for at in np.flatnonzero(np.isinf(values)).tolist():
            row, (text, cause) = self._values.length + at, causes[codes[at]]
            if cause:
                self.faults.add(row, cause, text)
            else:
                self._ambiguous.append((row, text))
        self._values.extend(values)

    def _read(self, text: str) -> float | str:
        """Return a cell's value or its fault, or ``""`` if its decimal mark is unclear."""
        if not text or (self._column.may_be_masked and text.lower() in _MASKS):
            return math.nan
        if isinstance(self._column, Flag) and text.lower() in _FLAGS:
            return _FLAGS[text.lower()]
        point, comma, currency = read_number(text)
        self._currency = self._currency or currency
        if currency and currency != self._currency:
            return f"is {{!r}}, but earlier cells are in {self._currency}; use one currency"
        if point is not None and comma is not None and point != comma:
            return ""
        value = comma if point is None else point
        if value is None or math.isinf(value):
            is_moot = self._column.required or self._column.lenient or self._column.silent
            advice = "" if is_moot else "; leave the cell blank for the default"
            if _WITH_UNIT.fullmatch(text):
                advice = "; write it in digits alone, in the column's unit"
            return f"is {{!r}}, not a finite number{advice}"
        if point != comma:
            self.marks.add("," if point is None else ".")
        return value

    def gather(self, table_marks: set[str], *, point_is_decimal: bool) -> Bools | None:
        """Settle the cells like ``1,234`` by the decimal mark that the column shows, or else the
        table. Return which cells are blank, or None if none is."""
        values, marks = self._values.array, self.marks or table_marks
        for row, text in self._ambiguous:
            point, comma, _ = read_number(text)
            if marks == {"."} or (not marks and point_is_decimal and "." in text):
                values[row] = point
            elif marks == {","}:
                values[row] = comma
            else:
                cause = "is {!r}, where the mark could be decimal or group thousands; "
                self.faults.add(row, cause + "drop the grouping, or add a decimal digit", text)
        return np.isnan(values) if len(values) and np.isnan(values.min()) else None

    def finish(self, keep: Bools | None) -> NDArray[Any]:
        column, values = self._column, self._values.array
        del self._values
        lowest, highest = (values.min(), values.max()) if len(values) else (np.nan, np.nan)
        in_range = column.low <= lowest and highest <= column.high and highest < np.inf
        if not in_range or (column.positive and lowest <= 0):
            self._check_range(values)
            blank = np.isnan(values)
            self.blanks = int(np.count_nonzero(blank if keep is None else blank & keep))
            values[np.isinf(values)] = np.nan
            values[blank] = np.nan if column.default is None else column.default
        if isinstance(column, Integer):
            values[np.isnan(values)] = np.clip(int(column.positive), column.low, column.high)
            whole = values.astype(np.int8 if isinstance(column, Flag) else np.int64)
            self.faults.add_all(
                np.flatnonzero(whole != values), "is {}, not a whole number", values
            )
            values = whole
        return values if keep is None else values[keep]

    def _check_range(self, values: Floats) -> None:
        column = self._column
        low, high = f"at least {column.low:,.16g}", f"at most {column.high:,.16g}"
        if isinstance(column, Flag):
            low = high = "0 or 1"
        elif column.high == 1:
            high += " (write 30% as 0.3, or with its % sign)"
        rules = [(values <= 0, "above 0")] if column.positive else []
        for outside, rule in [*rules, (values < column.low, low), (values > column.high, high)]:
            rows = np.flatnonzero(outside & np.isfinite(values))
            self.faults.add_all(rows, f"is {{}}, but must be {rule}", values)
            values[rows] = np.inf
