"""What a sample of the requests can say of the whole traffic.

Sums of bytes are scaled up, and hit rates stay as they are, since the caches saw every request.
But a sample has only scraps of each play, so neither sessions nor a title's first segments count
them. The manifest with which every title opens does.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from cachepact.arrays import Floats
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.errors import InputError
from cachepact.formats.logs import Log
from cachepact.formats.logs.player import MANIFEST
from cachepact.formats.logs.sampling import rates_text, stated_rates
from cachepact.formats.logs.terms import named
from cachepact.importers.cdn.plays import Plays, count_plays
from cachepact.importers.cdn.segments import object_sums
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count, percent

if TYPE_CHECKING:
    from cachepact.importers.cdn.caches import Cache

_FEWEST_PLAYS, _ENOUGH_PLAYS = 200, 10
"""The least in a sample, and those from which a title's size is good to about a third."""
_PRIOR_PLAYS = 4
"""Titles' sizes differ by about a half, which is as much as a count of so many plays tells."""
_ENOUGH_VIEWS = 3
"""So many views' worth of requests include about 95% of a title's parts."""
_MATERIAL = 0.2
_NOTABLE_GAP, _MOST_GAP = 0.01, 0.05
"""In simulated caches, these gaps come with capacities that are about 15% and 25% too small."""
_REMEDY = "Import a log of every request"


def sample_rate_of(log: Log, given: float | None) -> float:
    """Return the share of the requests that the log has: as it states, as given, or else all."""
    rates = stated_rates(log)
    if not rates:
        return 1.0 if given is None else given
    stated = f"the log's lines say that it has {rates_text(rates)} of the requests"
    if max(rates) > 1.001 * min(rates):
        raise InputError(
            f"{stated}, and no one factor scales them all. Import only the files, or with --start "
            "and --end the time, of one rate"
        )
    if given is not None and not math.isclose(given, max(rates), rel_tol=1e-3):
        raise InputError(f"{stated}, and not {rates_text({given})}; leave out --sample-rate")
    if given is None and max(rates) < 1:
        warn_user(f"{stated}, so its traffic is scaled up, as with --sample-rate {max(rates):.6g}.")
    return max(rates)


def sampled_plays(log: Log, timed: pl.DataFrame, slot: int) -> Plays | None:
    """Estimate the sample's part of the plays, unless the log is of whole files.

    Args:
        timed: The log's totals by ``location``, ``item`` and ``slot``.

    Raises:
        InputError: The sample does not show how many plays there were.
    """
    spread, names = _objects(log)
    opened = _openings(names)
    if opened.is_empty():
        if count_plays(log, slot) is None:
            return None
        raise InputError(
            "a sample of video shows its plays only by their manifests, and this one has none "
            f"under a title's path. {_REMEDY}, or a sample with the manifests"
        )
    titles = (
        timed.group_by("item")
        .agg(pl.sum("bytes", "requests"))
        .join(opened, "item", "left")
        .fill_null(0)
    )
    plays, volume = int(titles["plays"].sum()), int(titles["bytes"].sum())
    _check_openings(titles, names, plays, volume)
    usual = volume / plays
    drawn = (pl.col("plays") + _PRIOR_PLAYS) / (pl.col("bytes") + _PRIOR_PLAYS * usual)
    titles = titles.with_columns(per_byte=drawn * plays / (drawn * pl.col("bytes")).sum())
    counts = timed.join(titles.select("item", "per_byte"), "item", maintain_order="left").select(
        "location",
        "item",
        "slot",
        plays=pl.col("bytes") * pl.col("per_byte"),
        tagged=pl.col("tagged_bytes") * pl.col("per_byte"),
    )
    if (thin := titles.filter(pl.col("plays") < _ENOUGH_PLAYS)["bytes"].sum() / volume) > _MATERIAL:
        warn_user(
            f"{percent(float(thin))} of the traffic is of titles with under {_ENOUGH_PLAYS} plays "
            "in the sample. Their sizes are rough and drawn towards the mean, and fitted caches "
            "come out too small. A longer log helps."
        )
    return Plays(counts, spread, "their manifests")


def _objects(log: Log) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the ``spread`` of ``Plays``, and each ``item``'s ``requests`` by a file's ``name``.

    The name is the path after the title's id. A byte range is no request for a file.
    """
    path, item = pl.col("path"), pl.col("item").cast(pl.String)
    after = (path.str.splitn(mark, 2).struct[1] for mark in (pl.format("/{}/", item), item))
    name = pl.coalesce(*after, path).str.strip_prefix(item)
    spreads, names = [], []
    for some in object_sums(log):
        spreads.append(some.group_by("item", "requests").agg(pl.sum("bytes")))
        files = some.filter(~pl.col("partial") | path.str.contains(MANIFEST))
        files = files.group_by("item", name=name).agg(pl.sum("requests"))
        is_busy = pl.col("requests").rank("ordinal", descending=True).over("item") <= 20
        names.append(files.filter(is_busy | pl.col("name").str.contains(MANIFEST)))
    stripped = named("item")
    return pl.concat(spreads).with_columns(stripped), pl.concat(names).with_columns(stripped)


def _openings(names: pl.DataFrame) -> pl.DataFrame:
    """Count each ``item``'s ``plays`` by the most requested name of each kind of manifest.

    The name is chosen over all titles. Each title's own largest count would be too large by chance.
    """
    manifests = names.filter(pl.col("name").str.contains(MANIFEST))
    pooled = manifests.group_by("name").agg(pl.sum("requests")).sort("requests", "name")
    kind = pl.col("name").str.extract(r"\.(\w+)$").str.to_lowercase()
    openers = pooled.group_by(kind=kind).agg(pl.last("name"))
    return manifests.join(openers, "name", "semi").group_by("item").agg(plays=pl.sum("requests"))


def _check_openings(titles: pl.DataFrame, names: pl.DataFrame, plays: int, volume: int) -> None:
    if plays < _FEWEST_PLAYS:
        raise InputError(
            f"the sample has the manifests of only {count(plays, 'play')}, and it takes "
            f"{_FEWEST_PLAYS} to measure one. Import a longer log, or a larger sample"
        )
    is_missed = (pl.col("plays") == 0) & (pl.col("bytes") > _ENOUGH_PLAYS * volume / plays)
    busiest = names.group_by("name").agg(pl.sum("requests")).select(pl.max("requests")).item()
    if titles.filter(is_missed)["bytes"].sum() > 0.05 * volume:
        cause = "their names differ from title to title"
    elif busiest > 1.1 * plays + 4 * math.sqrt(2 * plays):
        cause = "some segments are requested more often than any of them"
    elif 3 * plays > titles["requests"].sum():
        cause = "they are requested again and again, as a live stream's are"
    else:
        return
    raise InputError(
        f"a sample of video shows its plays only by their manifests, but {cause}. {_REMEDY}"
    )


def check_sizes(rows: pl.DataFrame, size: Floats) -> None:
    """Refuse sizes that are put together from the few files or ranges that a sample has seen.

    Args:
        rows: The ``requests`` and ``bytes`` of each ``item``, in any number of rows.
        size: Each item's bytes, in the order of their ids.
    """
    titles = rows.group_by("item").agg(pl.sum("requests", "bytes")).sort("item")
    requests, volume = titles["requests"].to_numpy(), titles["bytes"].to_numpy()
    is_unsure = (volume < _ENOUGH_VIEWS * size) & (requests * size > 1.5 * volume)
    if (share := volume[is_unsure].sum() / volume.sum()) > _MATERIAL:
        raise InputError(
            f"the sample has only some of the files or ranges of the titles with {percent(share)} "
            "of the traffic, so it does not show their sizes; give them with --titles"
        )


def check_caches(caches: "Sequence[Cache]", scale: float, rate: float) -> None:
    """Warn, or refuse, if chance in a sample of whole files makes a fitted cache too small.

    A title that is in the sample once stands for ``1 / rate`` requests, so the model takes most of
    them for hits. The gap is how much of the hit rate comes of a request counting for itself so,
    beyond what does in a whole log.

    Args:
        scale: The period as a multiple of the log's length.
    """
    gaps = []
    for cache in (own for own in caches if own.is_fitted and own.pieces is None):
        age = LRU.occupancy(cache.model, cache.rate).age
        if math.isfinite(age):
            sampled, whole = ((cache.rate - scale / own).clip(0) for own in (rate, 1))
            lost = np.exp(-sampled * age) - np.exp(-whole * age)
            gaps.append((float(lost @ cache.location.volume), cache.location.volume.sum()))
    gap = sum(own for own, _ in gaps) / sum(volume for _, volume in gaps) if gaps else 0
    advice = "import a longer log, or state the caches with --capacity or --eviction-age"
    if gap > _MOST_GAP:
        raise InputError(f"the sample has too few requests for each title to fit a cache; {advice}")
    if gap > _NOTABLE_GAP:
        warn_user(f"the sample is so thin that the fitted caches are too small; {advice}.")
