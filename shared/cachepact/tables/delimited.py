"""Text tables. A large clean file goes through Arrow's parser; any other, or one on which that
parser stumbles, is read row by row."""

import csv
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from cachepact.encoding import legacy_encoding, marked_encoding
from cachepact.errors import InputError
from cachepact.limits import MAX_TABLE_BYTES
from cachepact.tables.columns import Column, Number
from cachepact.tables.dialect import SEPARATORS, Dialect, detect, split
from cachepact.tables.sheet import HEADER_SEARCH_ROWS, Batch, NotClean, Sheet, text_batches

SMALL_BYTES = 1 << 16
"""Below this, Arrow's parser saves nothing."""
_WHOLE_BYTES = 1 << 30
"""Above this, a file is streamed, which takes less memory and more time."""
_BLOCK_BYTES = 8 << 20
_LINE_CHARACTERS = 1 << 20


def text_sheet(
    path: Path, columns: Sequence[Column], *, by_position: bool, fast: bool, stream: bool
) -> Sheet:
    """Open a text table, which may be gzipped.

    Args:
        fast: Presume UTF-8 and try Arrow's parser; raise ``NotClean``, now or while the batches
            are read, if that will not do.
        stream: Never hold the whole table.
    """
    try:
        with _open(path) as file:
            start = file.read(SMALL_BYTES)
        encoding = marked_encoding(start) or ("utf-8" if fast else _unmarked_encoding(path))
    except zlib.error as error:
        raise InputError(f"{path}: cannot be read: {error}") from error
    if fast and (len(start) < SMALL_BYTES or not encoding.startswith("utf-8")):
        raise NotClean
    try:
        top = list(islice(_lines(path, encoding), HEADER_SEARCH_ROWS))
    except InputError:
        if fast:
            raise NotClean from None
        raise
    dialect = detect(top, columns, str(path), by_position=by_position)
    header, first_row = dialect.header, dialect.start + 1
    form = f"{encoding.removesuffix('-sig').upper()} text separated by "
    form += SEPARATORS[dialect.separator] + ("" if any(header.names) else ", with no header")
    if not fast:
        count = len(header.names)
        batches = text_batches(
            _rows(path, encoding, dialect),
            header,
            lambda row: f"{path}, row {first_row + row}",
            str(path),
            # Between spaces a blank cell leaves no trace, so a short row could lack any cell.
            width=range(count if dialect.separator == " " else 0, count + 1),
        )
        return Sheet(header, form, first_row, batches, point_is_decimal=dialect.separator != ";")
    quoted = b'"' in start and dialect.separator != "::"
    stream = stream or _is_gzip(path) or path.stat().st_size > _WHOLE_BYTES
    rows, batches = _arrow_batches(path, dialect, quoted=quoted, stream=stream)
    return Sheet(header, form, first_row, batches, rows, point_is_decimal=dialect.separator != ";")


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else path.open("rb")


def _blocks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        while block := file.read(1 << 20):
            if file.tell() > MAX_TABLE_BYTES:
                raise InputError(f"{path}: unpacks to over the limit of {MAX_TABLE_BYTES >> 30} GB")
            yield block + file.readline(_LINE_CHARACTERS)


def _unmarked_encoding(path: Path) -> str:
    """UTF-8 if the whole file is that, or else the code page of its lines beyond ASCII."""
    sample: list[bytes] = []
    lines, first_fault = 0, None
    for block in _blocks(path):
        if b"\0" in block:
            raise InputError(f"{path}: this is not a table: expected text, Parquet or a workbook")
        try:
            block.decode()
        except UnicodeDecodeError as error:
            first_fault = first_fault or lines + len(block[: error.start + 1].splitlines())
        if len(sample) < 1000 and not block.isascii():
            sample += [line for line in block.splitlines() if not line.isascii()]
        lines += block.count(b"\n")
    if first_fault is None:
        return "utf-8"
    return legacy_encoding(b"\n".join(sample[:1000]), f"{path}, row {first_fault}")


def _lines(path: Path, encoding: str) -> Iterator[str]:
    number = 0
    try:
        with io.TextIOWrapper(_open(path), encoding, newline="") as file:
            previous = ""
            while line := file.readline(_LINE_CHARACTERS):
                number += 1
                if len(line) == _LINE_CHARACTERS:
                    raise InputError(f"{path}, row {number}: the line is too long for a table")
                # Files that were joined carry a byte-order mark where each began. A CRLF that was
                # translated twice is one line end.
                if line != "\r\n" or not previous.endswith("\r"):
                    yield line.lstrip("\ufeff")
                previous = line
    except (UnicodeError, zlib.error) as error:
        cause = f"it is not valid {encoding}" if isinstance(error, UnicodeError) else error
        raise InputError(f"{path}: the text is damaged after row {number}: {cause}") from error


def _rows(path: Path, encoding: str, dialect: Dialect) -> Iterator[list[str]]:
    number = dialect.start
    try:
        for row in split(islice(_lines(path, encoding), dialect.start, None), dialect.separator):
            number += 1
            yield row
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number + 1}: a quote is not closed at the end of its cell ({error}); "
            "put quotes around the whole cell, and double the ones inside it"
        ) from error


def _arrow_batches(
    path: Path, dialect: Dialect, *, quoted: bool, stream: bool
) -> tuple[int | None, Iterator[Batch]]:
    """The number of rows, if it is known, and the batches."""
    header, separator = dialect.header, dialect.separator
    # '::' is read as ':' with a column between any two, which must be empty.
    stride = len(separator)
    names = [str(at) for at in range(stride * (len(header.names) - 1) + 1)]
    stored = {key: names[stride * at] for key, at in header.found.items()}
    numbers = [c.name for c in header.columns if isinstance(c, Number) and c.name in stored]
    if separator == " " or not numbers:
        raise NotClean
    types = dict.fromkeys(names[1::2] if stride == 2 else [], pa.null())
    for key, name in stored.items():
        # Beside semicolons, 1.234 is not a plain number.
        number = pa.string() if separator == ";" else pa.float64()
        types[name] = number if key in numbers else pa.dictionary(pa.int32(), pa.string())
    options = {
        "read_options": arrow_csv.ReadOptions(
            column_names=names, skip_rows=dialect.start, block_size=_BLOCK_BYTES
        ),
        "parse_options": arrow_csv.ParseOptions(
            delimiter=separator[0], quote_char=quoted and '"', ignore_empty_lines=False
        ),
        "convert_options": arrow_csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=[""]
        ),
    }

    def source() -> pa.NativeFile:
        return pa.input_stream(str(path), compression="gzip" if _is_gzip(path) else None)

    def checked(parsed: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
        rows = dialect.start
        try:
            for batch in parsed:
                rows += batch.num_rows
                arrays = {key: batch.column(name) for key, name in stored.items()}
                if stride == 1 and any(map(_needs_care, arrays.values())):
                    raise NotClean
                yield arrays
        except pa.ArrowInvalid:
            raise NotClean from None
        # Arrow lets a quote that is never closed swallow the rows after it.
        if quoted and rows != _count_lines(path):
            raise NotClean

    def streamed() -> Iterator[pa.RecordBatch]:
        with source() as file:
            yield from arrow_csv.open_csv(file, **options)

    if stream:
        return None, checked(streamed())
    try:
        with source() as file:
            table = arrow_csv.read_csv(file, **options)
    except pa.ArrowInvalid:
        raise NotClean from None
    return table.num_rows, checked(iter(table.to_batches()))


def _needs_care(array: pa.Array) -> bool:
    """Whether a cell has kept a quote, which the tolerant reader might have taken off."""
    if not pa.types.is_dictionary(array.type):
        return False
    text = array.dictionary.buffers()[2]
    if text is None or b'"' not in text.to_pybytes():
        return False
    return bool(pc.any(pc.match_substring_regex(array.dictionary, r'^\s*"')).as_py())


def _count_lines(path: Path) -> int:
    return sum(block.count(b"\n") + (not block.endswith(b"\n")) for block in _blocks(path))
