"""A workbook that holds a small deal, with notes on how to put one's own in its place."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font, PatternFill

from cachepact.errors import CachepactError, InputError
from cachepact.formats.text.names import plain
from cachepact.formats.workbooks.grids import column_letters
from cachepact.inputs.deal.notes import COLUMN_NOTES, TABLE_NOTES
from cachepact.inputs.terms import terms_from

Rows = Sequence[Sequence[Any]]

_PRICE, _DISCOUNT = 0.05, 0.3
_NAME_LETTERS = 31 - len(" popularity")
"""Excel allows a sheet's title 31 characters."""
_IDS = ("user", "item", "cache", "cdn", "title")
_OFFERS = ("cdn", "price (per GB)", "discount", "left_out")
_USERS = {
    "families": (600_000, (1, 2, 15, 3, 5, 21)),
    "students": (450_000, (2, 17, 6, 4, 23, 1)),
    "retirees": (400_000, (3, 19, 1, 26, 7, 2)),
    "couples": (350_000, (1, 4, 22, 2, 8, 30)),
    "commuters": (300_000, (24, 5, 2, 1, 33, 9)),
    "teenagers": (250_000, (6, 28, 18, 2, 10, 35)),
    "film buffs": (200_000, (31, 7, 27, 38, 3, 1)),
    "newcomers": (150_000, (1, 3, 36, 4, 2, 40)),
}
"""Each segment's requests, and its candidates by their rank in popularity, most relevant first."""
_TITLES = [
    f"{first} {second}"
    for second in ("Lights", "Ferry", "Orbit", "Kites", "Garden")
    for first in ("Harbour", "Night", "Paper", "Winter", "Salt", "Cedar", "Copper", "Quiet")
]
"""The most popular first. The cache holds over ten, or S3-FIFO would admit none in a replay."""
_SLOTS, _CACHED, _CAPACITY = 3, 12, 22
_TABLE_NOTES = TABLE_NOTES | {
    "terms": "The price and the discount, each with a note beside it. Known to all."
}
_COLUMN_NOTES = COLUMN_NOTES | {
    "terms": {
        "cdn": "A CDN's name.",
        "price": "This CDN's price; blank for the one above.",
        "discount": "This CDN's discount; blank for the one above.",
        "left_out": "yes if this CDN does not bargain, and is paid its full price.",
    }
}


def write_template(path: Path, cdns: Sequence[str] = ()) -> None:
    """Write the workbook, with sheets for any named ``cdns``. No file is ever replaced."""
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: the template is an Excel workbook, so end its name in .xlsx")
    _check_names(cdns)
    tables = _tables(cdns)
    book = Workbook()
    book.remove(book.active)
    _add_sheet(book, "notes", _notes(tables, cdns))
    _add_sheet(book, "terms", _terms(cdns))
    for title, rows in tables.items():
        _add_sheet(book, title, rows)
    book.save(content := io.BytesIO())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("xb")
    except OSError as error:
        cause = "it exists already; name another file" if path.exists() else error.strerror
        raise InputError(f"cannot write {path}: {cause}") from None
    try:
        with file:
            file.write(content.getvalue())
    except OSError as error:
        path.unlink()
        raise CachepactError(f"cannot write {path}: {error.strerror}") from error


def _check_names(cdns: Sequence[str]) -> None:
    if cdns:
        terms_from({"price": 1, "discount": 0.5, "cdn": {name: {} for name in cdns}}, "--cdn")
    if len({plain(name).removeprefix("cdn") for name in cdns}) < len(cdns):
        raise InputError("--cdn: the names must differ in more than case, punctuation and 'cdn'")
    if long := [name for name in cdns if len(name) > _NAME_LETTERS]:
        raise InputError(
            f"--cdn: {long[0]!r} starts its sheets' titles, so Excel leaves it {_NAME_LETTERS} "
            "characters"
        )


def _terms(cdns: Sequence[str]) -> Rows:
    rows: list[Sequence[Any]] = [
        ("term", "value", "note"),
        ("price (per GB)", _PRICE, "What the CP pays the CDN today"),
        (
            "discount",
            _DISCOUNT,
            "Off the price of newly recommended pairs: 0.3, a range such as 0.1:0.4, or auto",
        ),
        ("rebate_cap", None, "Optional. The most that the period's rebates may add up to"),
        ("tiers", None, "Optional, for the fee. Such as: 0.08 up to 10TB; 0.05 beyond"),
        ("currency", "USD", "Optional. All money is in this currency; nothing is converted"),
        ("start", None, "Optional. The period's first day"),
        ("end", None, "Optional. The first day after the period"),
        ("power cp", None, "Optional, with the next. Bargaining power; equal if both are blank"),
        ("power cdn", None, None),
    ]
    if cdns:
        rows += [(), _OFFERS]
        rows += [(name, None, None, "no") for name in cdns]
    return rows


def _tables(cdns: Sequence[str]) -> dict[str, Rows]:
    ranks = {f"m{rank}": rank for rank in range(1, len(_TITLES) + 1)}
    tables: dict[str, Rows] = {
        "users": [
            ("user", "follow", "slots", "weight", "min_quality"),
            *((user, 0.6, _SLOTS, weight, 0.95) for user, (weight, _) in _USERS.items()),
        ],
        "scores": [
            ("user", "item", "relevance", "baseline"),
            *(
                (user, f"m{rank}", (95 - 3 * place) / 100, int(place < _SLOTS))
                for user, (_, own) in _USERS.items()
                for place, rank in enumerate(own)
            ),
        ],
        "items": [
            ("item", "title", "size (GB)", "revenue"),
            *(  # The hits cost the CP more in royalties.
                (item, _TITLES[rank - 1], 2 if rank % 3 else 1.5, (300 + rank // 2) / 1000)
                for item, rank in ranks.items()
            ),
        ],
    }
    if len(cdns) > 1:
        shares = ((user, name, 1 / len(cdns)) for user in _USERS for name in cdns)
        tables["shares"] = [("user", "cdn", "share"), *shares]
    costs = {"edge": 0.005, "origin": 0.04}
    network: dict[str, Rows] = {
        "caches": [("cache", "capacity (GB)", "policy"), ("edge", _CAPACITY, "static")],
        "links": [
            ("user", "cache", "cost (per GB)"),
            *((user, cache, cost) for user in _USERS for cache, cost in costs.items()),
        ],
        "placement": [("cache", "item"), *(("edge", item) for item in [*ranks][:_CACHED])],
        "popularity": [("item", "popularity"), *((item, 9000 // n) for item, n in ranks.items())],
    }
    for name in cdns or [""]:
        tables |= {f"{name} {table}".strip(): rows for table, rows in network.items()}
    return tables


def _notes(tables: dict[str, Rows], cdns: Sequence[str]) -> Rows:
    steps = {
        "1": "This is a made-up deal that solves as it stands. Put your own rows in its place.",
        "2": "cachepact check FILE lists every problem, with its sheet and its cell or row.",
        "3": "cachepact solve ccr FILE --out results finds the deal, and writes a report.",
        "Ids": "They are compared as exact text. Keep their columns as Text, so 007 stays 007.",
        "Privacy": "This file holds both companies' costs and revenues. Do not send it to either.",
        "CDNs": "For several, run cachepact template FILE --cdn north --cdn south.",
        "More": "Any table and column of a deal folder can be added, such as demand or timing.",
    }
    rows: list[Sequence[Any]] = [("sheet", "column", "meaning")]
    rows += [(None, step, text) for step, text in steps.items()]
    headers = {title.rpartition(" ")[2]: own[0] for title, own in tables.items()}
    for table, header in {"terms": _OFFERS if cdns else (), **headers}.items():
        rows += [(), (table, None, _TABLE_NOTES[table])]
        rows += [(None, column, _COLUMN_NOTES[table][column.split()[0]]) for column in header]
    return rows


def _add_sheet(book: Any, title: str, rows: Rows) -> None:
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for at, name in enumerate(rows[0]):
        column = sheet.column_dimensions[column_letters(at)]
        column.width = 90 if name in ("note", "meaning") else 18
        if name in _IDS:
            column.number_format = "@"
    for number, row in enumerate(rows, 1):
        for at, value in enumerate(row):
            cell = sheet.cell(number, at + 1, value)
            cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
            if isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"  # Never a formula.
            if number == 1 or (title == "terms" and row == _OFFERS):
                cell.font, cell.fill = Font(bold=True), PatternFill("solid", fgColor="DDE6F0")
