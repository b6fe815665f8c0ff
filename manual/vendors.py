"""The reference of each vendor's fields and cache statuses, from their declarations."""

from collections.abc import Iterator

from cachepact.formats.logs.vendors import VENDORS, Vendor
from manual.markup import fenced, joined, table


def page() -> str:
    return joined(_blocks())


def _blocks() -> Iterator[str]:
    yield "# Fields and cache statuses, by vendor"
    yield (
        "These are the names that cachepact finds in [a vendor's log](logs.md) without `--field`. "
        "Case and punctuation in a name are ignored."
    )
    yield (
        "A hit means that the body came from the cache, even if the origin first had to confirm "
        "it. In a list such as `HIT, MISS` the edge comes last, so that is a shield's hit. The "
        "`Cache-Status` header of RFC 9211 is understood too."
    )
    yield (
        "The statuses below are regular expressions, in lower case and with `_` for `-`. Any "
        "other word is reported as unknown, until `--cache-status` says what it means."
    )
    # A vendor may declare a variant, such as a real-time log, under the same name.
    for name, vendor in sorted({own.name: own for own in VENDORS}.items()):
        yield f"## {name or 'Any log'}"
        yield from _vendor(vendor)


def _vendor(vendor: Vendor) -> Iterator[str]:
    if vendor.name and vendor.universal:
        yield "These are understood in any log."
    if vendor.line:
        yield "Its lines of plain text are recognised by their shape."
    if vendor.fields:
        rows = [
            (key, ", ".join(f"`{name}`" for name in names.split()))
            for key, names in vendor.fields.items()
        ]
        yield table(("Field", "Names in the log"), rows)
    meanings = {"hit": vendor.hits, "shield": vendor.shield_hits, "miss": vendor.misses}
    if lines := [f"{kind:8}{word}" for kind, words in meanings.items() for word in words.split()]:
        yield fenced("text", "\n".join(lines))
    elif "cache_status" in vendor.derived:
        yield "Its cache status is worked out from its other fields."
    else:
        yield "It needs no cache statuses beyond those that are understood in any log."
