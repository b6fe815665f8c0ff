"""The units that a party's headers state, found without loading its tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from cachepact.inputs.tables import Column, Id, Number, Tables

_SIZE, _REVENUE = Number("size", default=1, in_bytes=True), Number("revenue", default=0)
_CP = {"scores": (Id("user"), Id("item"), _REVENUE), "items": (Id("item"), _SIZE, _REVENUE)}
_CDN = {
    "caches": (Id("cache"), Number("capacity", in_bytes=True)),
    "links": (Id("cache"), Number("cost", in_bytes=True)),
}


def cp_headers(folder: Path) -> Tables:
    return _headers(folder, _CP)


def cp_size_headers(folder: Path) -> Tables:
    """Without ``scores``, which may be slow to open and has no size."""
    return _headers(folder, {"items": _CP["items"]})


def cdn_headers(folder: Path) -> Tables:
    return _headers(folder, _CDN)


def _headers(folder: Path, wanted: Mapping[str, Sequence[Column]]) -> Tables:
    tables = Tables(folder)
    for name, columns in wanted.items():
        tables.read_units(name, columns)
    return tables
