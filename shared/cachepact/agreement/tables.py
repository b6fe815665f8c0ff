"""The tables that an agreement signs, and reading them. Small ones need no numerical library."""

import csv
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from operator import call
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from cachepact.errors import CachepactError

if TYPE_CHECKING:
    from cachepact.agreement.coded import CodedRows

Rows: TypeAlias = "list[Any] | CodedRows"
"""A table's rows as tuples, or as columns if it is large. Either gives tuples when iterated."""

LARGE_BYTES = 256 << 10
"""From this size on, a table is read faster by importing Arrow."""


@dataclass(frozen=True)
class SignedTable:
    """A table beside ``agreement.json``. Its columns of ids come before those of numbers."""

    name: str
    ids: tuple[str, ...]
    numbers: tuple[str, ...] = ()

    @property
    def file(self) -> str:
        return f"{self.name}.csv"

    @property
    def columns(self) -> list[str]:
        return [*self.ids, *self.numbers]

    def read(self, path: Path, *, signed: bool = True) -> Rows:
        """Return all the rows, or raise ``CachepactError`` if the file is not such a table."""
        try:
            if path.stat().st_size >= LARGE_BYTES:
                from cachepact.agreement.coded import read_coded

                if (coded := read_coded(self, path)) is not None:
                    return coded
            return list(self.rows(path, signed=signed))
        except OSError as error:
            raise CachepactError(f"cannot read {path}: {error.strerror or error}") from None
        except ValueError:
            raise self._malformed(path, "a line", signed) from None

    def rows(self, path: Path, *, signed: bool = True) -> Iterator[tuple[Any, ...]]:
        kinds = [sys.intern] * len(self.ids) + [float] * len(self.numbers)
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            try:
                if next(reader, None) != self.columns:
                    raise ValueError
                for row in filter(None, reader):
                    if len(row) != len(kinds):
                        raise ValueError
                    yield tuple(map(call, kinds, row))
            except (ValueError, csv.Error):
                raise self._malformed(path, f"line {reader.line_num}", signed) from None

    def _malformed(self, path: Path, line: str, signed: bool) -> CachepactError:
        return CachepactError(
            f"{path} is not the {self.noun} that was {'signed' if signed else 'written'}: "
            f"{line} is not {', '.join(self.columns)}"
        )

    @property
    def noun(self) -> str:
        return "policy" if self.name == "policy" else "table"


def rows_where(rows: Rows, column: int, among: Collection[str]) -> Rows:
    """Return the rows whose id in this column is one of ``among``."""
    if isinstance(rows, list):
        return [row for row in rows if row[column] in among]
    return rows.where(column, among)


POLICY = SignedTable("policy", ("user", "item"), ("probability",))
DISCOUNTED = SignedTable("discounted", ("user", "item"))
AUDIENCE = SignedTable("audience", ("cdn", "user"), ("weight", "follow", "slots"))
CATALOGUE = SignedTable("catalogue", ("item",), ("size",))
BILLING_TABLES = (DISCOUNTED, AUDIENCE, CATALOGUE)
"""Signed from format 2 on."""
