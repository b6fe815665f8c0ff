"""How the lines of each syntax split into fields."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from cachepact.formats.logs.stream import count_lines
from cachepact.formats.logs.syslog import PREFIX
from cachepact.formats.logs.tabs import split_at_tabs
from cachepact.formats.logs.vendors import GENERIC, Vendor

INSIDE = r'(?:[^"\\]|\\.)*'
"""What may lie between a server's quotes."""
_END = "\x1f"
"""A cell added to each line, whose place shows how many cells the line has."""
_SPECIAL_START = re.compile(rb"\x1f\x8b|\x28\xb5|x[\x01\x5e\x9c\xda]")
"""Polars would take text that starts so for compressed, and unpack it with no limit."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The way in which the lines of one file are written.

    Attributes:
        name: The format, in words.
        shape: What a line that is not whole lacks.
        vendor: Who writes such logs, as far as the fields tell.
        in_utc: Whether the format says that a time with no zone is in UTC.
    """

    name: str
    shape: str = ""
    vendor: Vendor = GENERIC
    in_utc: bool = False

    def cells(self, data: bytes) -> pl.DataFrame:
        """Split lines into a row each, with a column of text for each field that the log has.

        The column ``whole`` is false for a line of the wrong shape.
        """
        raise NotImplementedError

    def is_filler(self, line: str) -> bool:
        """Tell whether a line was never meant as a request, as a comment is not."""
        return line.strip("\0\x1a\ufeff \t\r,;")[:1] in ("", "#")


def line_series(top: Sequence[str]) -> pl.Series:
    """Return those of a file's first lines that are not blank."""
    return pl.Series([line.strip("\r\n\0") for line in top if line.strip()], dtype=pl.String)


def lines_of(texts: Sequence[bytes]) -> pl.Series:
    """Split blocks of text into their lines, without what pads those."""
    blocks = pl.Series("line", [text[:-1].decode(errors="replace") for text in texts])
    return pl.Series(pl.concat(blocks.str.split("\n"))).str.strip_chars("\r\0\ufeff")


def _lines(data: bytes) -> pl.DataFrame:
    return lines_of([data]).to_frame("line")


def groups(data: bytes, pattern: str) -> pl.DataFrame:
    """Return a column for each group of a pattern, which is null where a line does not match."""
    return _lines(data).select(pl.col("line").str.extract_groups(pattern)).unnest("line")


def unescaped(url: pl.Expr) -> pl.Expr:
    """Turn the escapes that servers write into a log into those of a URL."""
    return url.str.replace_many({"\\\\": "%5C", '\\"': "%22", "\\x": "%", "\\u00": "%"})


@dataclass(frozen=True, kw_only=True)
class VendorLines(Layout):
    """Lines that the vendor's own regular expression splits, with or without syslog's prefix."""

    @property
    def pattern(self) -> str:
        return f"^(?:{PREFIX})?(?P<whole>{self.vendor.line})$"

    def cells(self, data: bytes) -> pl.DataFrame:
        return groups(data, self.pattern).with_columns(pl.col("whole").is_not_null())


@dataclass(frozen=True, kw_only=True)
class Delimited(Layout):
    """A W3C log, or a table whose rows are one line each."""

    separator: str
    width: int
    places: Mapping[str, int]
    header: str = ""

    def is_filler(self, line: str) -> bool:
        return super().is_filler(line) or line.strip("\ufeff\r") == self.header

    def cells(self, data: bytes) -> pl.DataFrame:
        if self.vendor.bare_tabs and self.separator == "\t":
            cells = split_at_tabs(data, self.places, self.width)
            last = {key: _trimmed(key) for key, at in self.places.items() if at == self.width - 1}
            return cells.with_columns(**last) if last else cells
        trimmed = {key: _trimmed(str(at)) for key, at in self.places.items()}
        if _SPECIAL_START.match(data) or len(self.separator) > 1 or self.separator == " ":
            return self._matched(data).select(**trimmed, whole="whole")
        ended = data.replace(b"\r\n", b"\n").replace(b"\n", f"{self.separator}{_END}\n".encode())
        with suppress(pl.exceptions.PolarsError):
            frame = self._split(ended, **trimmed, whole=pl.col(str(self.width)).eq_missing(_END))
            if frame.height == count_lines(data) and frame["whole"].all():
                return frame
        return self._matched(data).select(**trimmed, whole="whole")

    def _split(self, data: bytes, /, **cells: pl.Expr) -> pl.DataFrame:
        scan = partial(
            pl.scan_csv,
            data,
            has_header=False,
            schema=dict.fromkeys(map(str, range(self.width + 1)), pl.String),
            missing_columns="insert",
            extra_columns="ignore",
            separator=self.separator,
            truncate_ragged_lines=True,
        )
        try:
            return scan().select(**cells).collect()
        except pl.exceptions.ComputeError:  # Mending the text is slower, and seldom needed.
            return scan(encoding="utf8-lossy").select(**cells).collect()

    def _matched(self, data: bytes) -> pl.DataFrame:
        """Split line by line, so that a quote that is never closed spoils only its own."""
        mark = "".join(f"\\x{ord(character):02x}" for character in self.separator)
        plain = ".*?" if len(self.separator) > 1 else f'(?:[^"{mark}][^{mark}]*)?'
        cell = f' *"(?:[^"]|""|\\\\")*" *|"[^"{mark}]*"[^"{mark}]+|{plain}'
        if self.separator == " ":
            mark, cell = " +", r'"(?:[^"]|""|\\")*"|\[[^\]]*\]|[^" ][^ ]*'
        wanted = set(self.places.values())
        cells = (
            f"(?P<c{at}>{cell})" if at in wanted else f"(?:{cell})" for at in range(self.width)
        )
        pattern = f"^ *{mark.join(cells)}(?:{mark})? *$"
        return groups(data, pattern).select(
            *(_unquoted(pl.col(f"c{at}").str.strip_chars()).alias(str(at)) for at in wanted),
            whole=pl.first().is_not_null(),
        )


def _trimmed(column: str) -> pl.Expr:
    return pl.col(column).str.strip_chars().replace("", None)


def _unquoted(cell: pl.Expr) -> pl.Expr:
    inside = cell.str.extract(r'^"(.*)"$').str.replace_all('""', '"', literal=True)
    return pl.coalesce(inside, cell)


@dataclass(frozen=True, kw_only=True)
class JsonLines(Layout):
    """One JSON object a line. ``keys`` has the path to each field through nested objects."""

    keys: Mapping[str, Sequence[str]]

    def cells(self, data: bytes) -> pl.DataFrame:
        if data.startswith(b"{"):
            with suppress(pl.exceptions.PolarsError):
                frame = self._objects(data).with_columns(whole=True)
                if frame.height == count_lines(data):
                    return frame
        line = pl.col("line")
        whole = line.str.contains(r"^\s*\{") & line.str.json_path_match("$").is_not_null()
        lines = _lines(data).select(
            line=pl.when(whole).then(line).otherwise(pl.lit("{}")), whole=whole
        )
        mended = lines["line"].str.join("\n").item().encode()
        return self._objects(mended).with_columns(lines["whole"])

    def _objects(self, data: bytes) -> pl.DataFrame:
        fields = {}
        for key, (first, *inner) in self.keys.items():
            fields[key] = pl.col(first)
            for name in inner:
                fields[key] = fields[key].struct.field(name)
        schema = _schema(list(self.keys.values()))
        return pl.read_ndjson(data, schema=schema, ignore_errors=True).select(**fields)


def _schema(paths: Sequence[Sequence[str]]) -> dict[str, Any]:
    schema: dict[str, Any] = {}
    for name in dict.fromkeys(path[0] for path in paths):
        inner = [path[1:] for path in paths if path[0] == name and path[1:]]
        schema[name] = pl.Struct(_schema(inner)) if inner else pl.String
    return schema
