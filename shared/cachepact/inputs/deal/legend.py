"""What a folder says only for its readers: the items' titles, and the unit of size.

Neither changes a result, so a table that cannot be read gives none; its own reader reports it.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cachepact.errors import InputError
from cachepact.inputs.deal.headers import cdn_headers, cp_size_headers
from cachepact.inputs.deal.layout import cdn_folders
from cachepact.inputs.table_files import find_table
from cachepact.inputs.tables import Id, Text, read_headers, read_table
from cachepact.inputs.tables.units import size_unit
from cachepact.inputs.terms import price_labels
from cachepact.outputs.notices import collecting
from cachepact.protocol.terms import Terms

_TITLED = Id("item"), Text("title", header="title")
_GUARDED = tuple(f"'{sign}" for sign in "=+-@")
"""How ``import cp`` starts a title that a spreadsheet would run as a formula."""


def item_titles(folder: Path, table: str) -> dict[str, str]:
    """By item, the column ``title`` of a table, if it has one."""
    with suppress(InputError), collecting():
        source = find_table(folder, table)
        if source is not None and "title" in read_headers(source, _TITLED):
            read = read_table(source, _TITLED)
            pairs = zip(read.ids("item").tolist(), read.ids("title").tolist(), strict=True)
            return {item: text[text.startswith(_GUARDED) :] for item, text in pairs if text}
    return {}


def party_titles(folder: Path, *, is_cp: bool) -> dict[str, str]:
    return item_titles(folder, "items" if is_cp else "popularity")


def party_unit(folder: Path, *, is_cp: bool) -> str | None:
    """The unit of size in one party's headers, if they name just one."""
    return _only((cp_size_headers if is_cp else cdn_headers)(folder).size_units())


def deal_titles(deal: Path, terms: Terms) -> Mapping[str, str]:
    """The CP's titles, or else the first that a CDN has."""
    titles = party_titles(deal / "cp", is_cp=True)
    for folder in cdn_folders(deal, terms).values():
        titles = titles or party_titles(folder, is_cp=False)
    return titles


def deal_unit(deal: Path, terms: Terms) -> str | None:
    """The unit of size in all parties' headers and beside the prices, if they name just one."""
    parts = [cp_size_headers(deal / "cp"), *map(cdn_headers, cdn_folders(deal, terms).values())]
    units = [unit for tables in parts for unit in tables.size_units()]
    return _only([*units, *_price_units(deal)])


def terms_unit(terms: Path) -> str | None:
    """The unit of size beside the prices in a file of terms, if they name just one."""
    return _only(_price_units(terms))


def _price_units(source: Path) -> Iterable[str]:
    return filter(None, map(size_unit, price_labels(source).values()))


def _only(units: Iterable[str]) -> str | None:
    different = set(units)
    return different.pop() if len(different) == 1 else None
