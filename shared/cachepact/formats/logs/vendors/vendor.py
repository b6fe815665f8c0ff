"""How a vendor's logs are declared."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from cachepact.formats.logs.vendors import cells, statuses

Source = Literal["edge", "shield", "origin"]
VENDORS: list["Vendor"] = []
"""Where two recognise a log, or have a name for one field, the earlier counts."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Vendor:
    """One vendor's logs, in whichever syntax they are saved. Lists of words are split at spaces.

    Attributes:
        signature: A regular expression that is found in its fields' names, joined by spaces.
        line: For a log whose fields have no names, a regular expression of a whole line. Its
            named groups are the fields.
        headless: How a line starts if the log has lost its ``#Fields`` line.
        fields: Its names for each of ``spec.FIELDS``, the likeliest first. Other keys may be
            added for ``derived`` to use.
        derived: Fields that are computed from the others, such as bytes from header and body. An
            expression is skipped if the log lacks a field that it needs. ``cells.COMMON`` is added.
        internal_marks: The keys of the fields that each tell an internal line from a viewer's.
        unmarked_doubt: What is said of a log that has none of them.
        hits: Patterns of the ``statuses.words`` which mean that the body came from the cache.
        shield_hits: Those which mean that it came from a shield, and not from the edge.
        misses: Those which mean that it came from neither. A word that may mean either is left out.
        universal: Whether its names and statuses are understood in any log. Otherwise they count
            only where it is recognised, and there before all others.
        is_cdn: Whether its caches serve other customers too, and its times are in UTC.
        unique_ids: Whether two requests never have one id. If not, a line is a repeat only
            when its time, URL and bytes are the same too.
        query_apart: Whether the item is a path alone, in which a ``?`` starts no query.
        escapes_twice: Whether the ``%`` of a percent escape is itself escaped.
        bare_tabs: Whether no cell between tabs is blank or quoted, which is faster to split.
    """

    name: str
    signature: str | None = None
    line: str | None = None
    headless: str | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    derived: Mapping[str, pl.Expr] = field(default_factory=dict)
    internal_marks: str = ""
    unmarked_doubt: str = ""
    hits: str = ""
    shield_hits: str = ""
    misses: str = ""
    universal: bool = False
    is_cdn: bool = False
    unique_ids: bool = False
    query_apart: bool = False
    escapes_twice: bool = False
    bare_tabs: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "derived", {**cells.COMMON, **self.derived})

    def vocabulary(self) -> list["Vendor"]:
        """Return the vendors whose names and statuses count in its logs, the strongest first."""
        common = [vendor for vendor in VENDORS if vendor.universal]
        return common if self.universal else [self, *common]

    def names(self) -> Iterator[tuple[str, str]]:
        """Yield each field's key with each name that it may have, the likeliest first."""
        for vendor in self.vocabulary():
            yield from ((key, n) for key, names in vendor.fields.items() for n in names.split())

    def derivable(self, keys: Iterable[str]) -> list[str]:
        """Return the keys of the fields that can be derived in a log with these, in order."""
        has, found = set(keys), []
        for key, value in self.derived.items():
            if has.issuperset(n for n in value.meta.root_names() if not n.startswith("^")):
                has.add(key)
                found.append(key)
        return found

    def source(self, status: str) -> Source | None:
        """Tell where a cache status says that the body came from, or return None if it is unknown.

        In a list such as ``HIT, MISS`` the edge comes last, and the others are its shields.
        """
        *shields, edge = map(self._meaning, statuses.words(status))
        return "shield" if edge == "origin" and {"edge", "shield"} & {*shields} else edge

    def _meaning(self, word: str) -> Source | None:
        for vendor in self.vocabulary():
            meanings: dict[Source, str]
            meanings = {"edge": vendor.hits, "shield": vendor.shield_hits, "origin": vendor.misses}
            for source, patterns in meanings.items():
                if word and re.fullmatch(patterns.replace(" ", "|"), word):
                    return source
        return None
