"""What each edge location serves in one period, and how much of it from its cache."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from cachepact.arrays import Floats, Ints
from cachepact.bargaining.caches.kind import Pieces
from cachepact.errors import InputError
from cachepact.formats.logs import Log, LogSpec
from cachepact.formats.logs.sampling import rates_text, warn_if_thinned
from cachepact.formats.logs.terms import NO_BYTES, check_locations, named
from cachepact.formats.tables import Source
from cachepact.formats.text.times import DAY, covered_span, moment
from cachepact.importers.cdn.plays import Plays, count_plays
from cachepact.importers.cdn.reach import measure_pieces
from cachepact.importers.cdn.sample import check_sizes, sample_rate_of, sampled_plays
from cachepact.importers.cdn.segments import SEGMENT
from cachepact.importers.cdn.spellings import Spellings
from cachepact.importers.cdn.titles import read_sizes
from cachepact.importers.cdn.windows import Slots
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import amount, count, percent

GB = 1e9
HOUR, _MOST_SLOTS = 3600, 48


@dataclass(frozen=True, eq=False)
class Location:
    """The traffic of one edge location.

    Attributes:
        item: Positions among the demand's items.
        volume: The GB of each in one period.
        hit_rate: The observed part of the bytes that came from its own cache, if it is known.
        hits: That part for each item, or NaN.
        slots: When the items were requested, if the figures come from a log.
        shield_rate: The part of the bytes that came from a shield.
        plays: For video, those of each item in one period.
        tagged: The part of each item's plays, or else of its bytes, that carries the tag.
    """

    name: str
    item: Ints
    volume: Floats
    hit_rate: float | None
    hits: Floats
    slots: Slots | None = None
    shield_rate: float = 0.0
    plays: Floats | None = None
    tagged: Floats | None = None


@dataclass(frozen=True, eq=False)
class Demand:
    """The traffic of all locations in one ``period``, which is in seconds.

    Attributes:
        size: The GB that one view of each item moves. A whole file takes as much in a cache.
        is_logged: Whether the volumes were observed, and not filled in from a few figures.
        is_shared: Whether the caches are taken to serve other customers too, unless told.
        source: Where the figures come from, in words.
        facts: What ``summary.json`` says of the log.
        pieces: For video, how a play uses a title's segments.
        scale: The period as a multiple of the time that a log covers.
        has_sizes: Whether a log has shown the sizes well enough for the CP to use them.
        sample_rate: The share of the requests that a log has.
    """

    items: Sequence[str]
    size: Floats
    locations: Sequence[Location]
    period: float
    is_logged: bool
    is_shared: bool
    source: str
    facts: Mapping[str, Any]
    pieces: Pieces | None = None
    scale: float = 1.0
    has_sizes: bool = False
    sample_rate: float = 1.0

    @property
    def has_shield(self) -> bool:
        return any(location.shield_rate for location in self.locations)

    @property
    def starts_from_log(self) -> bool:
        """Whether a deal is to fit the caches to the measured hit rates once more."""
        return self.pieces is not None or self.has_shield

    @property
    def is_tagged(self) -> bool:
        """Whether the log has tags, as one does that was served under a deal."""
        return self.locations[0].tagged is not None

    def by_item(self, values: Sequence[Floats]) -> Floats:
        """Sum each item's values over the locations, given an array for each location."""
        item = np.concatenate([location.item for location in self.locations])
        return np.bincount(item, np.concatenate(values), len(self.items)).astype(np.float64)


def logged_demand(
    log: Log,
    spec: LogSpec,
    period: float,
    titles: "Source | None",
    sample_rate: float | None = None,
) -> Demand:
    """Scale a log's traffic to one period. ``titles`` may state the items' sizes."""
    rate = sample_rate_of(log, sample_rate)
    names = named("location"), named("item")
    slot = HOUR * math.ceil(((log.last - log.first).total_seconds() + 1) / (HOUR * _MOST_SLOTS))
    logged = log.totals("location", "item", "slot", slot=slot)
    if sample_rate is None and not log.sample_rates:
        warn_if_thinned(log, logged, "Give a sample's rate with --sample-rate.")
    spellings = Spellings.of(logged := logged.with_columns(names))
    timed = spellings.summed(logged)
    totals = timed.drop("slot").group_by("location", "item").sum().sort("location", "item")
    sums = totals.drop("location", "item").sum().row(0, named=True)
    rows = totals.filter(pl.col("bytes") > 0, *(name != "" for name in names))
    if rows.is_empty():
        raise InputError(NO_BYTES)
    check_locations(rows["location"].n_unique())
    start, end = _span(log, spec, period)
    stretch = period / (end - start)
    scale, plays = stretch / rate, None
    if spec.item or not are_segments(rows):
        plays = count_plays(log, slot) if rate == 1 else sampled_plays(log, logged, slot)
    if plays is None:
        items, size = _sizes(log, rows, titles, spellings)
        if rate < 1 and titles is None:
            check_sizes(rows, size * GB)
        timed = timed.with_columns(load=pl.col("bytes") / GB)
        rows = rows.with_columns(tagged=pl.col("tagged_bytes") / pl.col("bytes"))
    else:
        plays = Plays(spellings.summed(plays.counts), spellings.mend(plays.spread), plays.method)
        timed = plays.counts.rename({"plays": "load"})
        counts = plays.counts.drop("slot").group_by("location", "item").sum()
        rows = rows.join(counts, ["location", "item"], "left", maintain_order="left")
        rows = rows.with_columns(pl.col("tagged") / pl.col("plays")).fill_null(0)
        items, size = _play_sizes(rows, titles)
    _warn_about_doubts(rows, sums, log.unsure_ranges)
    has_sizes = _vouch_for_sizes(sums, spec, is_video=plays is not None, stated=titles is not None)
    rows = rows.with_columns(code=pl.col("item").rank("dense").cast(pl.Int64) - 1)
    by_place = timed.filter(pl.col("load") > 0).partition_by("location", as_dict=True)
    locations = []
    for (name,), own in rows.group_by("location", maintain_order=True):
        shielded, rated = own["shield_hit_bytes"].to_numpy(), own["rated_bytes"].to_numpy()
        hit = own["hit_bytes"].to_numpy() - shielded
        own_slots = by_place.get((name,), timed.clear())
        own_slots = own_slots.join(own.select("item").with_row_index(), "item")
        own_slots = own_slots.sort("index", "slot")
        slots = Slots(
            (((own_slots["slot"].to_numpy() + 1) * slot - start) / (end - start)).clip(1e-9, 1),
            own_slots["index"].to_numpy().astype(np.int64),
            own_slots["load"].to_numpy(),
        )
        locations.append(
            Location(
                str(name),
                own["code"].to_numpy(),
                own["bytes"].to_numpy() * (scale / GB),
                float(max(hit.sum(), 0) / rated.sum()) if rated.any() else None,
                np.divide(hit.clip(0), rated, out=np.full(len(own), np.nan), where=rated > 0),
                slots,
                float(shielded.sum() / (rated.sum() or 1)),
                own["plays"].to_numpy() * scale if plays else None,
                own["tagged"].to_numpy() if sums["tagged_bytes"] else None,
            )
        )
    facts = {
        **asdict(log.counts),
        **{key: sums[key] for key in ("bytes", "hits", "hit_bytes", "shield_hit_bytes")},
        **({"plays": round(rows["plays"].sum())} if plays else {}),
        **({"sample_rate": rate} if rate < 1 else {}),
        "has_cache_status": sums["rated_bytes"] > 0,
        "lines": log.counts.lines,
        "formats": log.formats,
        "start": moment(start),
        "end": moment(end),
    }
    source = (
        f"{' and '.join(log.formats)}: {log.counts.describe()}. {amount(sums['bytes'] / GB)} GB "
        f"from {moment(start)} to {moment(end)}"
    )
    if plays:
        source += f", in {count(facts['plays'], 'play')} as counted by {plays.method}"
    if rate < 1:
        source += f". That is a sample of {rates_text({rate})}, from which the traffic is scaled up"
    is_shared, pieces = bool(log.vendors), measure_pieces(plays, items) if plays else None
    return Demand(
        items,
        size,
        locations,
        period,
        True,
        is_shared,
        source,
        facts,
        pieces,
        stretch,
        has_sizes,
        rate,
    )


def _span(log: Log, spec: LogSpec, period: float) -> tuple[float, float]:
    """Return the Unix times between which the log counts, and warn of any gaps."""
    first, last = log.first.timestamp(), log.last.timestamp()
    are_dates = first % DAY == last % DAY == 0 and log.hours <= (last - first) / DAY + 1
    gap = DAY if are_dates else (last - first) / max(log.counts.requests - 1, 1) or period
    if first % 1 == last % 1 == 0:  # A log of whole seconds covers all of its last one.
        gap = max(gap, 1)
    window = (None if edge is None else edge.timestamp() for edge in (spec.start, spec.end))
    start, end = covered_span(first, last, gap, next(window), next(window), "requests")
    if not 0.9 < (scale := period / (end - start)) < 1.1:
        warn_user(
            f"the log runs from {moment(start)} to {moment(end)}, so its traffic is multiplied by "
            f"{amount(scale)} for one period."
        )
    hours = int(last // 3600 - first // 3600) + 1
    if not are_dates and log.hours < 0.8 * hours and log.counts.requests > 10 * log.hours:
        warn_user(
            f"{hours - log.hours:,} of the log's {hours:,} hours have no request, and count as "
            "idle. If files are missing, or a time is wrong, set --start and --end."
        )
    return start, end


def _sizes(
    log: Log, rows: pl.DataFrame, titles: "Source | None", spellings: Spellings
) -> tuple[list[str], Floats]:
    seen = log.footprints().group_by(named("item")).sum()
    seen = spellings.mend(seen).group_by("item").max()
    seen = seen.join(rows, "item", "semi").sort("item")
    items, size = seen["item"].to_list(), seen["bytes"].to_numpy() / GB
    if titles is not None:
        stated = read_sizes(titles, items)
        size = np.where(np.isnan(stated), size, stated)
    return items, size


def _play_sizes(rows: pl.DataFrame, titles: "Source | None") -> tuple[list[str], Floats]:
    """Return the GB of a mean play. A title none of whose plays was counted gets that of all."""
    if titles is not None:
        warn_user("--titles is not used, as the log of segments shows what a play delivers.")
    seen = rows.group_by("item").agg(pl.sum("bytes", "plays")).sort("item")
    volume, plays = seen["bytes"].to_numpy() / GB, seen["plays"].to_numpy()
    size = np.full(len(seen), volume.sum() / plays.sum())
    return seen["item"].to_list(), np.divide(volume, plays, out=size, where=plays > 0)


def are_segments(rows: pl.DataFrame) -> bool:
    """Whether most of the traffic is of items that are single segments, for want of a pattern."""
    segments = rows.filter(pl.col("item").str.contains(SEGMENT))
    return bool(2 * segments["bytes"].sum() > rows["bytes"].sum())


def _warn_about_doubts(rows: pl.DataFrame, sums: Mapping[str, int], unsure_ranges: int) -> None:
    if are_segments(rows):
        example = rows.filter(pl.col("item").str.contains(SEGMENT))["item"][0]
        folder = re.match(r"/[^/]+/(?=[^/]+/)|/", example)
        advice = f"--item '^{re.escape(folder[0]) if folder else ''}([^/]+)/'"
        warn_user(
            f"items such as {example[:100]!r} are segments, which no recommender knows. Take the "
            f"title's id from the path with a pattern such as {advice}."
        )
    if 0 < sums["rated_bytes"] < 0.99 * sums["bytes"]:
        warn_user(
            f"{percent(1 - sums['rated_bytes'] / sums['bytes'])} of the bytes have no cache "
            "status; the observed hit rates are those of the others."
        )
    if unsure_ranges:
        warn_user(
            f"the log has {count(unsure_ranges, 'request')} for byte ranges, whose cache status "
            "may be that of the first slice or range alone, so the hit rate can be far too high. "
            "Log the origin's bytes, as docs/reference/logs.md describes."
        )
    places = rows.group_by("location").agg(pl.sum("hit_bytes")).filter(pl.col("hit_bytes") < 0)
    if len(places):
        warn_user(
            f"{min(places['location'])!r} fetched more from the origin than it sent, as when a "
            "range makes it fetch the whole file. Its hit rate is taken as 0, which understates "
            "the cost of its misses."
        )


def _vouch_for_sizes(
    sums: Mapping[str, int], spec: LogSpec, *, is_video: bool, stated: bool
) -> bool:
    """Warn of doubts about the sizes, and tell whether they are fit to be sent to the CP."""
    is_unplaced = 10 * sums["partial_bytes"] > sums["bytes"]
    if is_video and is_unplaced:
        warn_user(
            "the log has byte ranges but not their places, so segments are told by their lengths. "
            "That blurs the forecast if lengths repeat or include headers; log the Range header."
        )
    elif is_unplaced and not stated:
        warn_user(
            "the log has byte ranges but not their places, so it shows too little of each title's "
            "size, and there is no sizes.csv; log the Range header, or give sizes with --titles."
        )
        return False
    elif not (is_video or stated) and spec.item is not None and spec.request_bytes is None:
        warn_user(
            "a title's size is taken as that of all its files in the log, in every quality; "
            "--titles gives the sizes that the CP uses."
        )
    return True
