"""The report of ``import cdn``, as a page and as the terminal's table."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cachepact.formats.logs.batches import ONLY_LOCATION
from cachepact.importers.cdn.caches import Cache
from cachepact.importers.cdn.folder import MISSES, CdnFolder
from cachepact.importers.cdn.saving import Saving, estimate
from cachepact.importers.cdn.shield import ShieldCache
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import MOST_ROWS, Bar, Block, Page, Section, TableBlock, Tile
from cachepact.outputs.words import amount, count, percent

_SHARES = (0.1, 0.25, 0.5, 0.75)
_MOST_LOCATIONS = 30
_UNKNOWN = "–"


def location_table(folder: CdnFolder) -> tuple[list[str], list[list[str]]]:
    """Return a header, and rows for the locations whose misses cost most and for all together."""
    caches = sorted(folder.caches, key=lambda cache: -cache.missed.sum())
    groups = [(cache.location.name, [cache]) for cache in caches[:_MOST_LOCATIONS]]
    if rest := caches[_MOST_LOCATIONS:]:
        groups.append((f"{len(rest):,} more", rest))
    if len(caches) > 1:
        groups.append(("All", caches))
    rows = []
    for name, some in groups:
        volume = np.array([cache.location.volume.sum() for cache in some])
        missed = sum(float(cache.missed.sum()) for cache in some)
        is_seen = all(cache.location.hit_rate is not None for cache in some)
        rows.append(
            [
                name,
                amount(volume.sum()),
                _rate(1 - missed / volume.sum()) if is_seen else _UNKNOWN,
                _rate(volume @ [cache.model_hit_rate for cache in some] / volume.sum()),
                amount(missed * folder.prices.miss_cost),
                _describe(some[0], folder.demand.period, is_fitted=some[0].is_fitted)
                if len(some) == 1
                else "",
            ]
        )
    if shield := folder.shield:
        rates = map(_rate, (shield.hit_rate, shield.model_hit_rate))
        what = _describe(shield, folder.demand.period, is_fitted=True)
        rows.append(["Shield", amount(shield.offered), *rates, "", what])
    return ["Location", "GB", "Hit rate", "Model's", "Misses cost", "Cache"], rows


def table_note(folder: CdnFolder) -> str:
    fitted = " A cache marked ≈ is fitted to its hit rate, so there the model agrees by design."
    text = f"Figures are for {_duration(folder.demand.period)}, and hit rates count bytes."
    places = [cache.location.name for cache in folder.caches]
    if folder.demand.is_logged and places == [ONLY_LOCATION]:
        text += (
            " The log is taken to be of one cache. If it is of several, name them with "
            "--field location=NAME or --location."
        )
    if folder.shield:
        text += " The shield's row is of the edges' misses, and its hits are not the edges'."
    return text + fitted if any(cache.is_fitted for cache in folder.caches) else text


def saving_text(folder: CdnFolder) -> str:
    saving = folder.saving
    if saving is None:
        return "For what a deal could save, give --price and --steerable."
    text = (
        f"If recommendations steer {percent(saving.steerable)} of the requests, a deal could save "
        f"at most {amount(saving.most)} in {_duration(folder.demand.period)}."
    )
    if (limit := saving.break_even(saving.most)) is None:
        return f"{text} For the discount at which it stops paying, give --price."
    if limit == 1:
        return f"{text} That is more than the whole fee for the steered traffic."
    return f"{text} A discount of {percent(limit)} on all those requests would use that up."


def traffic_page(folder: CdnFolder) -> Page:
    volume, missed, saving = folder.volume.sum(), folder.missed.sum(), folder.saving
    cost, period = amount(missed * folder.prices.miss_cost), _duration(folder.demand.period)
    basis = "observed" if folder.is_observed else "by the model"
    tiles = [
        Tile("Traffic", f"{amount(volume)} GB", count(len(folder.demand.items), "title")),
        Tile("Hit rate", _rate(1 - missed / volume), f"of the bytes at the edge, {basis}"),
        Tile("Cost of misses", cost, f"{amount(folder.prices.miss_cost)} a GB more than a hit"),
    ]
    if shield := folder.shield:
        tiles.insert(2, Tile("From the shield", _rate(shield.served / volume), "of the bytes"))
    if saving is not None:
        tiles.append(Tile("A deal saves at most", amount(saving.most), "before the discount"))
        if (limit := saving.break_even(saving.most)) is not None:
            tiles.append(Tile("It stops paying at", percent(limit), "off all steered traffic"))
    return Page(
        "a CDN's traffic",
        f"Misses cost {cost} in {period}",
        saving_text(folder),
        tiles,
        [
            Section("What a deal could save", _savings(folder)),
            Section(
                "Locations",
                [TableBlock("By cost of misses", *location_table(folder)), table_note(folder)],
            ),
            Section("Titles", _titles(folder)),
            Section("Source", [f"Read from {folder.demand.source}."]),
        ],
        readers=f"This report shows the CDN's costs; keep it from the CP. {MISSES} has every "
        "location and title.",
        tone="open",
    )


def _savings(folder: CdnFolder) -> list[Block]:
    prices, stated = folder.prices, folder.saving
    shares = sorted({*_SHARES, *([stated.steerable] if stated else [])})
    rows = [
        [
            percent(saving.steerable),
            *_with_limit(saving, saving.plain),
            *_with_limit(saving, saving.most),
        ]
        for saving in (estimate(folder.caches, prices, share) for share in shares)
    ]
    limit = ["stops paying at"] if prices.price else []
    blocks: list[Block] = [
        "Both figures suppose that the CP will recommend any cached title, and that it moves as "
        "many bytes as the title it replaces. In the plain one, every steered request hits and the "
        "others hit as they do today. The most is a bound in the model of an LRU cache, where "
        "steering may also keep the best titles cached for everyone. A real deal saves less, as "
        "the CP guards the quality of its lists.",
        TableBlock(
            "By the share steered", ["Steered", "Plain saving", *limit, "At most", *limit], rows
        ),
    ]
    if stated is not None and prices.price and stated.fee:
        end = min(1.0, 1.5 * stated.most / stated.fee) or 1.0
        lines = [
            Series(name, [0.0, end], [saving, saving - end * stated.fee])
            for name, saving in (("At most", stated.most), ("Plain", stated.plain))
        ]
        blocks += [
            Chart(
                "The CDN's gain",
                Axis("Discount", percent=True),
                Axis("Gain", from_zero=True),
                lines,
            ),
            "These limits give the discount on all steered traffic. A deal that discounts only the "
            "requests that would have missed bears more: each saves "
            f"{percent(prices.miss_cost / prices.price)} of its price.",
        ]
    return blocks


def _with_limit(saving: Saving, value: float) -> list[str]:
    limit = saving.break_even(value)
    return [amount(value)] if limit is None else [amount(value), percent(limit)]


def _titles(folder: CdnFolder) -> list[Block]:
    volume, missed, cost = folder.volume, folder.missed, folder.prices.miss_cost
    has_hits = folder.is_observed and folder.demand.is_logged

    def figures(some: Sequence[int], full_bar: float) -> list[str | Bar]:
        served, lost = volume[some].sum(), missed[some].sum()
        return [
            amount(served),
            _rate(1 - lost / served) if has_hits else _UNKNOWN,
            _rate(folder.model_hits[some].sum() / served),
            Bar(amount(lost * cost), lost / full_bar if lost else 0.0),
        ]

    header = ["GB", "Hit rate", "Model's", "Misses cost"]
    dearest = np.argsort(-missed, kind="stable")[: 2 * MOST_ROWS].tolist()
    order = np.argsort(-volume, kind="stable").tolist()
    edges = [0, *(10**power for power in range(1, 9) if 10**power < len(order)), len(order)]
    return [
        TableBlock(
            "By cost of misses",
            ["Title", *header],
            [[folder.demand.items[item], *figures([item], missed[dearest[0]])] for item in dearest],
        ),
        TableBlock(
            "By rank in traffic",
            ["Ranks", *header],
            [
                [f"{low + 1:,} to {high:,}", *figures(order[low:high], missed.sum())]
                for low, high in pairwise(edges)
            ],
        ),
        "No cache is fitted to these groups, so they show how well the model suits this traffic."
        if has_hits
        else "Without a cache status in a log, the model shares the misses among the titles.",
    ]


def _describe(cache: Cache | ShieldCache, period: float, *, is_fitted: bool) -> str:
    limits = [f"{amount(cache.capacity)} GB"] if np.isfinite(cache.capacity) else []
    limits += [] if np.isnan(cache.age) else [f"age {_duration(cache.age * period)}"]
    what = ", ".join(limits)
    return f"≈ {what}" if is_fitted else what


def _duration(seconds: float) -> str:
    units = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)
    name, length = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{float(f'{seconds / length:.3g}'):,g} {name}{'' if seconds == length else 's'}"


def _rate(share: float) -> str:
    return percent(max(round(share, 9), 0.0) + 0.0)
