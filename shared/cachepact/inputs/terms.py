"""A deal's terms as TOML: ``terms.toml``, and the same keys in a party's config."""

import calendar
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, time
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachepact.errors import InputError
from cachepact.formats.table_files import entries
from cachepact.formats.text.numerals import read_number
from cachepact.formats.text.times import in_utc, parse_time
from cachepact.formats.text.toml import check_keys, read_toml, toml_text
from cachepact.formats.text.units import read_currency, read_unit
from cachepact.formats.workbooks.paths import is_workbook, require_folder
from cachepact.inputs.terms_tiers import read_tiers
from cachepact.outputs.notices import warn_user
from cachepact.protocol.terms import (
    CP,
    ONLY_CDN,
    Conditions,
    Offer,
    Terms,
    parse_discount,
    whole_powers,
)
from cachepact.protocol.tiers import check_tiers

if TYPE_CHECKING:
    from cachepact.inputs.terms_sheet import TermsSheet

TERMS_FILE = "terms.toml"
CONDITION_KEYS = ("start", "end", "currency", "size_unit")
CEILING_KEYS = ("rebate_cap", "tiers")
TERM_KEYS = ("price", "discount", *CEILING_KEYS, "power", *CONDITION_KEYS, "cdn")
_NAME = re.compile(r"\w(?:[\w .-]*\w)?")
_NAME_BYTES = 48
_CLOCK = re.compile(r":|\d[Tt ]00")
"""How a text shows that it gives midnight, and not only a date."""


def terms_path(folder: Path) -> Path:
    """Return the path of a folder's terms, which may be named in any letter case."""
    exact = Path(folder) / TERMS_FILE
    if exact.exists():
        return exact
    return next((path for path in entries(exact.parent) if path.name.lower() == TERMS_FILE), exact)


def read_terms(folder: Path) -> Terms:
    """Read the terms of a deal's folder or workbook, or raise ``InputError``."""
    require_folder(folder := Path(folder))
    if is_workbook(folder):
        sheet = _terms_sheet(folder)
        try:
            return terms_from(sheet.stated, sheet.place)
        except InputError as error:
            raise InputError(map(sheet.located, error.problems)) from None
    path = terms_path(folder)
    if not path.exists():
        raise InputError(f"{path}: the file is missing; it gives the price and the discount")
    return terms_from(read_toml(path), str(path))


def unit_labels(source: Path | None, terms: Terms) -> dict[str, str]:
    """Return, by its place, each text of the terms that may state a unit.

    These are ``size_unit``, and the prices' lines in ``source``: a folder, a workbook, or the
    terms' own file.
    """
    labels = {}
    if source and is_workbook(source):
        prices = _terms_sheet(source).prices.items()
        labels = {f"{text[:60]!r} beside cell {cell} of the terms": text for cell, text in prices}
    elif source:
        path = source if source.is_file() else terms_path(source)
        lines = re.findall(r"(?m)^\s*(price\s*=.*\S)", toml_text(path))
        labels = {f"{line[:60]!r} of {path.name}": line for line in lines}
    unit = terms.conditions.size_unit
    return labels | ({"`size_unit`": f"per {unit}"} if unit else {})


def _terms_sheet(workbook: Path) -> "TermsSheet":
    from cachepact.inputs.terms_sheet import read_terms_sheet

    return read_terms_sheet(workbook)


def terms_from(mapping: Mapping[str, Any], where: str) -> Terms:
    """Build terms from a mapping like ``terms.toml``, or raise ``InputError`` with every fault.

    Beside named CDNs, a price, discount, cap or tiers at the top hold for each that states none.
    """
    check_keys(mapping, TERM_KEYS, where)
    common = {key: value for key, value in mapping.items() if key != "cdn"}
    named = mapping.get("cdn", {ONLY_CDN: {}})
    if not isinstance(named, Mapping) or not all(isinstance(t, Mapping) for t in named.values()):
        raise InputError(f"{where}: give each CDN a table of its own, such as [cdn.north]")
    offers: list[Offer] = []
    problems: list[str] = []
    for name in sorted(named, key=str):
        place = f"{where}, [cdn.{name}]" if "cdn" in mapping else where
        try:
            if misplaced := [key for key in ("power", *CONDITION_KEYS) if key in named[name]]:
                raise InputError(
                    f"{place}: {misplaced[0]} holds for all CDNs, so it must stand above the "
                    "first [table]"
                )
            check_keys(named[name], ("price", "discount", *CEILING_KEYS, "left_out"), place)
            offers.append(_offer(name, {**common, **named[name]}, place))
        except InputError as error:
            problems += error.problems
    if len({str(name).casefold() for name in named}) < len(named):
        problems.append(f"{where}: the CDNs' names must differ in more than letter case")
    stated: dict[str, Any] = {}
    for key in (key for key in CONDITION_KEYS if key in mapping):
        try:
            stated[key] = _condition(key, mapping[key], where)
        except InputError as error:
            problems.append(f"{where}: {error}")
    if problems:
        raise InputError(problems)
    try:
        if "power" in mapping:
            offers = _with_power(offers, mapping["power"], where)
        return Terms(tuple(offers), Conditions(**stated))
    except InputError as error:
        raise InputError(f"{where}: {problem}" for problem in error.problems) from None


def with_power(terms: Terms, power: Mapping[str, float] | None) -> Terms:
    """Return these terms with another bargaining ``power``, if one is given."""
    if power is None:
        return terms
    return Terms(tuple(_with_power(list(terms.offers), power, "power")), terms.conditions)


def _with_power(offers: list[Offer], given: Any, where: str) -> list[Offer]:
    """Set each offer's power. Beside named CDNs, ``cdn`` stands for those not listed."""
    if not isinstance(given, Mapping):
        raise InputError(f"power must be a table such as {{ cp = 3, cdn = 1 }}, not {given!r}")
    names = [CP, *(offer.name for offer in offers)]
    power, faults = {}, []
    for party, value in given.items():
        number = _number(value, f"{where}: the power of {party}")
        if party not in (*names, ONLY_CDN):
            faults.append(f"power names {party!r}, but these terms have only {', '.join(names)}")
        elif not (isinstance(number, float) and 0 < number < float("inf")):
            faults.append(f"the power of {party!r} must be a positive number, not {value!r}")
        else:  # Decimal arithmetic, so that 0.3 to 0.1 is exactly 3 to 1.
            power[party] = Fraction(repr(number))
    others = None if ONLY_CDN in names else ONLY_CDN
    keys = {o.name: o.name if o.name in given else others or o.name for o in offers if o.bargains}
    faults += [
        f"power lacks {party!r}; give that of every party that bargains"
        for party, key in {CP: CP, **keys}.items()
        if key not in given
    ]
    if faults:
        raise InputError(faults)
    ratios = {
        name: float(min(power[key] / power[CP], Fraction(10**300))) for name, key in keys.items()
    }
    return [replace(offer, power=ratios.get(offer.name, 1.0)) for offer in offers]


def _condition(key: str, value: Any, where: str) -> str | datetime:
    if key == "currency":
        return read_currency(value)
    return read_unit(value) if key == "size_unit" else _read_time(value, key, where)


def _read_time(given: Any, key: str, where: str) -> datetime:
    """Read a TOML date or time, or text. A date stands for its first moment in UTC."""
    value = given
    if isinstance(given, str):
        with suppress(ValueError):
            value = parse_time(given)
            if not (value.tzinfo or value.time() != time() or _CLOCK.search(given.strip())):
                value = value.date()
    if isinstance(value, datetime):
        if value.tzinfo is None:
            warn_user(f"{where}: {key} has no time zone, and is read as UTC; add Z or an offset.")
        return in_utc(value)
    if isinstance(value, date):
        if key == "end" and value.day == calendar.monthrange(value.year, value.month)[1]:
            warn_user(
                f"{where}: end is the first moment after the period, so {value} itself is left "
                f"out. To include it give the next day; to confirm, write {value}T00:00:00Z."
            )
        return datetime.combine(value, time(), UTC)
    raise InputError(
        f"{key} must be a date or time such as 2026-03-01 or 2026-03-01T18:00:00Z, "
        f"not {str(given)!r}"
    )


def _offer(name: str, given: Mapping[str, Any], where: str) -> Offer:
    faults = []
    if not (isinstance(name, str) and _NAME.fullmatch(name) and len(name.encode()) <= _NAME_BYTES):
        faults.append(
            f"a CDN's name is also its folder's, so it takes up to {_NAME_BYTES} letters and "
            "digits, with '-', '_', '.' or spaces between them"
        )
    elif name.casefold() in (CP, "mediator"):
        faults.append(f"a CDN cannot be named {name!r}")
    left_out = given.get("left_out", False)
    if not isinstance(left_out, bool):
        faults.append("left_out must be true or false")
    needed = ("price",) if left_out is True else ("price", "discount")
    faults += [f"{key} is missing" for key in needed if key not in given]
    price = _number(given.get("price", 1), f"{where}: price")
    if not (isinstance(price, float) and 0 < price < float("inf")):
        faults.append(f"price must be a positive number such as 0.11, not {given['price']!r}")
    low = high = 0.0
    if "discount" in given and left_out is not True:
        try:
            low, high = parse_discount(_number(given["discount"], f"{where}: discount"))
        except InputError as error:
            faults += error.problems
    if faults:
        raise InputError(f"{where}: {fault}" for fault in faults)
    try:
        return Offer(name, price, low, high, **(_ceilings(given, price, where) if high else {}))
    except InputError as error:
        raise InputError(f"{where}: {fault}" for fault in error.problems) from None


def _ceilings(given: Mapping[str, Any], price: float, where: str) -> dict[str, Any]:
    stated: dict[str, Any] = {}
    if "rebate_cap" in given:
        cap = stated["rebate_cap"] = _number(given["rebate_cap"], f"{where}: rebate_cap")
        if not isinstance(cap, float) or "%" in str(given["rebate_cap"]):
            raise InputError(
                f"rebate_cap must be an amount of money such as 500, not {given['rebate_cap']!r}"
            )
    if "tiers" in given:
        number = partial(_number, what=f"{where}: a tier's price")
        tiers = stated["tiers"] = read_tiers(given["tiers"], number)
        check_tiers(tiers, price)
        if all(tier.price != price for tier in tiers):
            warn_user(
                f"{where}: price is {price:.12g}, which no tier has. The bargaining and the rebate "
                "use it, so it should be that of the tier in which the period's traffic will end."
            )
    return stated


def _number(value: Any, what: str) -> Any:
    """Return ``value`` as a float if it reads as one, as ``"$0.11"`` does, or else as it is."""
    if isinstance(value, list | tuple):
        return [_number(end, what) for end in value]
    point, comma, _ = read_number(str(value).strip())
    if isinstance(value, str) and point is not None and comma is not None and point != comma:
        warn_user(
            f"{what} {value!r} is ambiguous: it is read as {point:.12g}, but could be "
            f"{comma:.12g}. Write the one that you mean, without quotes."
        )
    return value if point is None and comma is None else comma if point is None else point


def terms_mapping(terms: Terms) -> dict[str, Any]:
    """Return the mapping that ``terms_from`` reads back as ``terms``."""

    def keys(offer: Offer) -> dict[str, Any]:
        if not offer.bargains:
            return {"price": offer.price, "left_out": True}
        discount = offer.low if offer.low == offer.high else [offer.low, offer.high]
        sealed = {key: value for key, value in offer.sealed().items() if value}
        return {"price": offer.price, "discount": discount} | sealed

    stated = {key: value for key, value in vars(terms.conditions).items() if value}
    if terms.power:
        stated["power"] = whole_powers(terms.power)
    if terms.names == (ONLY_CDN,):
        return keys(terms.offers[0]) | stated
    return stated | {"cdn": {offer.name: keys(offer) for offer in terms.offers}}
