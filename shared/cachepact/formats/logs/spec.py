"""What the user says about the logs, and which field of a log means what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import product
from typing import Literal

import polars as pl

from cachepact.errors import InputError
from cachepact.formats.logs.vendors import VENDORS, vendor_of
from cachepact.formats.tables.columns import Column, Text
from cachepact.formats.text.names import plain, plain_header
from cachepact.formats.text.units import size_unit

FIELDS: tuple[str, ...] = ("time", "date", "item", "query", "bytes", "location", "cache_status")
FIELDS += ("first_cache_status", "method", "status", "request_id", "range_end", "tag")
FIELDS += ("range", "session", "cmcd", "cmcd_request")
FIELDS += ("host", "internal", "parent_id", "sample_rate", "origin_bytes")
FIELDS += ("local_time", "cut_query")
"""The keys of the fields that are read. Each vendor has its own names for them."""
_OMITTED = ("query", "tag", "range", "range_end", "session", "cmcd", "cmcd_request", "parent_id")
"""The fields that many requests lack, so that a whole file of JSON may never name them."""

_ADDRESS = re.compile(r"(c|client|remote)?(ip|addr|ipaddress)|(http)?xforwardedfor")
MOST_BYTES = 10**13
"""Of one response. It keeps sums far from overflow."""


@dataclass(frozen=True, kw_only=True)
class LogSpec:
    """The options for reading logs.

    Attributes:
        item: A regular expression, whose first group on the URL's path is the item.
        fields: For keys of ``FIELDS``, the log's own name of that field.
        request_bytes: The size of each request in a log that has no field for it.
        location: A regular expression, whose first group on a file's path is the location of its
            requests if they name none.
        start: The first instant that counts, with its time zone.
        end: The first instant that no longer counts.
        log_format: The server's own format string, or a list of fields, for lines that name none.
        hosts: The hosts whose requests count, in lower case. ``*`` stands for any.
        statuses: What cache statuses mean that no vendor declares, by their lower case.
        assumed: Which of ``method``, ``status`` and ``internal`` are GET, 200 and false where a log
            has none.
        overlap: Whether a line with no request id that is in two files counts once or each time.
    """

    item: str | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    request_bytes: int | None = None
    location: str | None = None
    start: datetime | None = None
    end: datetime | None = None
    log_format: str | None = None
    hosts: tuple[str, ...] = ()
    statuses: Mapping[str, Literal["edge", "shield", "origin"]] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()
    overlap: Literal["drop", "keep"] | None = None

    def __post_init__(self) -> None:
        for option, pattern in (("--item", self.item), ("--location", self.location)):
            if pattern is not None:
                _check_pattern(pattern, option)
        for key, name in self.fields.items():
            if key not in FIELDS:
                raise InputError(f"--field: {key!r} is none of {', '.join(FIELDS)}")
            if _ADDRESS.fullmatch(plain(name)):
                raise InputError(f"--field: {name!r} is a client's address, which is never read")
        if self.request_bytes is not None and not 0 < self.request_bytes <= MOST_BYTES:
            raise InputError("--request-size must be from 1 byte to 10 TB")

    def find(self, names: Sequence[str], *, annotated: bool = False) -> dict[str, int]:
        """Return the position among ``names`` of each field that is there, by its key.

        Args:
            annotated: Also take a name with a remark, such as ``Time (UTC)``, unless the remark
                is a multiple of bytes.
        """
        spellings = [[_spelling(name) for name in names]]
        if annotated:
            spellings.append([_without_remark(name) for name in names])
        found = {}
        for key, name in self.fields.items():
            if name in names:
                found[key] = names.index(name)
            elif spelt := next((s for s in spellings if _spelling(name) in s), None):
                found[key] = spelt.index(_spelling(name))
        for spelt, (key, name) in product(spellings, vendor_of(names).names()):
            is_open = key not in found and key not in self.fields and plain(name) in spelt
            if is_open:  # What only helps to derive a field may be a field too.
                at = spelt.index(plain(name))
                if key not in FIELDS or all(found.get(other) != at for other in FIELDS):
                    found[key] = at
        if "time" not in found and "time" not in self.fields and "date" in found:
            found["time"] = found.pop("date")
        return found

    def locate(self, names: Sequence[str], where: str, *, sparse: bool = False) -> dict[str, int]:
        """Return the position among ``names`` of each field that is to be read, by its key.

        Args:
            sparse: Whether lines leave out their empty fields, so that a whole file may lack one
                that the user named. That is allowed only for a usual name, which is no typo.

        Raises:
            InputError: A field that is needed, or that the user named, is not there.
        """
        found, vendor = self.find(names), vendor_of(names)
        usual = {(key, plain(name)) for key, name in vendor.names() if sparse and key in _OMITTED}
        named = {key: name for key, name in self.fields.items() if (key, plain(name)) not in usual}
        needed = {"time", "item"} if self.request_bytes else {"time", "item", "bytes"}
        needed = needed.difference(vendor.derivable(found)) | named.keys()
        if needed - found.keys():  # Only then, as ``time (ms)`` beside a date is a duration.
            found = self.find(names, annotated=True)
        seen = f"its fields are {', '.join(repr(name[:40]) for name in names[:40])}"
        for key, name in named.items():
            if key not in found:
                raise InputError(f"{where}: there is no field {name!r}; {seen}")
        if missing := [key for key in ("time", "item") if key in needed - found.keys()]:
            advice = " ".join(f"--field {key}=NAME" for key in missing)
            raise InputError(
                f"{where}: this is no log of a known format. If it is a table of requests, name "
                f"its fields with {advice}; {seen}"
            )
        if "bytes" in needed - found.keys():
            raise InputError(
                f"{where}: no field holds the bytes sent. Name it with --field bytes=NAME, or "
                f"give every request one size with --request-size; {seen}"
            )
        return found

    def columns(self) -> list[Column]:
        """Return the columns by which the header of a table of requests is found."""
        fields = [(key, names) for vendor in VENDORS for key, names in vendor.fields.items()]
        aliases = {
            wanted: tuple(" ".join(names for key, names in fields if key in keys).split())
            for wanted, keys in (("time", ["time"]), ("item", ["item", "rootless_path"]))
        }
        return [Text(key, aliases=aliases[key], header=self.fields.get(key)) for key in aliases]


def _spelling(name: str) -> str:
    return plain(name) or name


def _without_remark(name: str) -> str:
    """Return a header's plain name, or nothing if it is in a unit such as MB."""
    bare = plain_header(name)
    return bare if size_unit(plain(name).removeprefix(bare)) in (None, "bytes") else ""


def _check_pattern(pattern: str, option: str) -> None:
    try:
        groups = pl.Series([""]).str.extract_groups(pattern).dtype
    except pl.exceptions.PolarsError as error:
        cause = re.search(r"(?m)^error: (.*)", str(error))
        raise InputError(
            f"{option} {pattern} is no regular expression: {cause[1] if cause else error}"
        ) from None
    if not isinstance(groups, pl.Struct) or not groups.fields:
        raise InputError(f"{option} {pattern} needs a group in brackets, as in ^/vod/([^/]+)/")
