"""Finding plays whose tag reached the manifest but no segment, so that their rebate is lost.

A viewer who leaves before the first segment looks the same in the tagged requests alone. But only
a player that drops the tag goes on to ask for that title's segments without one. So the starts with
no tagged segment are compared with the others, by how often untagged segments follow them.
"""

import math
from typing import NamedTuple

import polars as pl

from cachepact.errors import InputError
from cachepact.formats.logs import Log
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count, percent

_SLOT_SECONDS = 60
_LEAST_OF_A_SEGMENT = 0.05
"""Less than this part of an untagged request's bytes is only a key, a header or subtitles."""
_STANDARD_ERRORS = 3.5
_MATERIAL, _SUSPECT = 0.05, 0.2
"""Shares of the tagged plays: refused if shown to be lost, and reported if they may be."""
_ADVICE = (
    "A query on a manifest's URL does not reach the segments, so the player must tag each request: "
    "docs/how-to/players.md has the lines for that"
)


class _Starts(NamedTuple):
    """Some starts of tagged plays.

    Attributes:
        followed: Those after which untagged segments of the title came.
        quiet, quiet_followed: The same counts, where no such segments came just before.
    """

    number: int
    followed: int
    quiet: int
    quiet_followed: int


def check_tagging(log: Log, *, accept: bool) -> None:
    """Warn if plays lose their tag after the manifest. Raise ``InputError`` if many do.

    Args:
        accept: Only warn, however many they are.
    """
    kinds = log.sums(
        {"manifest": pl.col("manifest"), "is_tagged": pl.col("tag").is_not_null()},
        {"requests": pl.lit(1, pl.Int64), "bytes": pl.col("bytes")},
    )
    tagged = kinds.filter("is_tagged")
    if not tagged["manifest"].any():
        return
    untagged = kinds.filter(~pl.col("is_tagged"), ~pl.col("manifest"))
    if tagged["manifest"].all():
        segments = count(int(untagged["requests"].sum()), "other request")
        found = (
            f"only manifests are tagged: {count(int(tagged['requests'].sum()), 'request')} for "
            f"playlists and the like, and none of the log's {segments}. So no segment gets the "
            "discount, and the rebate is lost"
        )
        _report(found, is_refused=not accept)
        return
    if untagged.is_empty():
        return
    mean = int(untagged["bytes"].sum()) / int(untagged["requests"].sum())
    bare, whole = _starts(log, _LEAST_OF_A_SEGMENT * mean)
    total = bare.number + whole.number
    found = f"only the manifests are tagged in {bare.number:,} of {count(total, 'tagged play')}"
    if lost := _lost(bare, whole):
        found += (
            f". About {lost:,.0f} of those went on with untagged segments, as when one platform's "
            f"player drops the tag, so about {percent(lost / (lost + whole.number))} of the rebate "
            "is lost"
        )
        _report(found, is_refused=lost > _MATERIAL * (lost + whole.number) and not accept)
    elif bare.followed > _SUSPECT * total:
        found += (
            ". This log cannot show whether those viewers left at once, or played on without the "
            "tag and so without the discount"
        )
        _report(found, is_refused=False)


def _report(found: str, *, is_refused: bool) -> None:
    if is_refused:
        raise InputError(
            f"{found}. {_ADVICE}. To bill those segments at the full price all the same, pass "
            "--accept-untagged"
        )
    warn_user(f"{found}. {_ADVICE}.")


def _starts(log: Log, least_bytes: float) -> tuple[_Starts, _Starts]:
    """Count the starts that have no tagged segment, and those that have one."""
    size, keys = pl.col("bytes"), ["item", "tag", "slot"]
    slots = (
        log.totals("item", "tag", "slot", "manifest", slot=_SLOT_SECONDS)
        .group_by(keys)
        .agg(pl.any("manifest"), media=size.filter(~pl.col("manifest")).sum())
    )
    tagged = slots.filter(pl.col("tag").is_not_null())
    untagged = slots.filter(pl.col("tag").is_null(), pl.col("media") > 0).drop("tag")

    def near(rows: pl.DataFrame, *steps: int) -> pl.Expr:
        """Tell whether ``rows`` has a start's title and tag, so many slots after the start."""
        own = [key for key in keys if key in rows.columns]
        moved = (rows.with_columns(pl.col("slot") - step).select(own) for step in steps)
        marks = pl.concat(moved).unique().with_columns(found=True)
        joined = tagged.join(marks, on=own, how="left", maintain_order="left")
        return pl.lit(joined["found"].is_not_null())

    starts = tagged.with_columns(
        is_first=pl.col("manifest") & ~near(tagged, -1),
        is_whole=near(tagged.filter(pl.col("media") > least_bytes), 0, 1),
        followed=near(untagged, 0, 1),
        quiet=~near(untagged, -1),
    ).filter("is_first")
    followed, quiet = pl.col("followed"), pl.col("quiet")
    counts = pl.len(), followed.sum(), quiet.sum(), (quiet & followed).sum().alias("both")
    bare, whole = (starts.filter(is_whole=own).select(counts).row(0) for own in (False, True))
    return _Starts(*bare), _Starts(*whole)


def _lost(bare: _Starts, whole: _Starts) -> float:
    """Estimate how many bare starts were played on. It is 0 unless that is beyond chance."""
    if not (bare.quiet and whole.quiet):
        return 0.0 if whole.number else float(bare.followed)
    rate, usual = bare.quiet_followed / bare.quiet, whole.quiet_followed / whole.quiet
    pooled = (bare.quiet_followed + whole.quiet_followed) / (bare.quiet + whole.quiet)
    error = math.sqrt(pooled * (1 - pooled) * (1 / bare.quiet + 1 / whole.quiet))
    # Half a start less, as the counts are whole.
    if rate - usual - 0.5 / min(bare.quiet, whole.quiet) <= _STANDARD_ERRORS * error:
        return 0.0
    return bare.number * (rate - usual) / (1 - usual)
