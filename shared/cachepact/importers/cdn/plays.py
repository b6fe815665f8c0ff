"""Counting the plays in a log of segmented video.

Session ids count the plays where nearly all bytes have one. Otherwise the requests that open a
title do, or its first segments. Audio that comes apart from the video must not count a play twice.
"""

from typing import NamedTuple

import polars as pl

from cachepact.formats.logs import Log
from cachepact.formats.logs.terms import named
from cachepact.importers.cdn.segments import OBJECT, objects_of

_WITH_SESSION = 0.98
"""Sessions count as the plays if at least this part of the bytes has one."""
_MOST_RESUMED = 0.25


class Plays(NamedTuple):
    """A log's plays.

    Attributes:
        counts: The ``plays`` and the ``tagged`` ones, by ``location``, ``item`` and ``slot``.
        spread: By ``item``, the ``bytes`` of its objects that have so many ``requests``.
        method: How they were counted, in words.
    """

    counts: pl.DataFrame
    spread: pl.DataFrame
    method: str


def count_plays(log: Log, slot: int) -> Plays | None:
    """Count the plays in slots of so many seconds, unless the log is mostly of whole files."""
    firsts, spreads, segments = [], [], 0
    for objects in objects_of(log):
        firsts.append(objects.filter(pl.col("is_first") | pl.col("is_busiest")))
        spreads.append(objects.group_by("item", "requests").agg(pl.sum("bytes")))
        segments += int(objects.filter("is_segment")["bytes"].sum())
    spread = pl.concat(spreads)
    if 2 * segments <= (volume := int(spread["bytes"].sum())):
        return None
    when, has_session = pl.col("time").dt.epoch("s") // slot, pl.col("session").is_not_null()
    place, tagged = {"location": pl.col("location")}, pl.col("tag").is_not_null()
    sessions, covered = [], 0
    for some in log.grouped(
        pl.struct("item", "location", "session").hash(),
        alike=place,
        total={"bytes": pl.col("bytes")},
        most={"slot": -when, "tagged": tagged},
        where=has_session,
    ):
        covered += int(some["bytes"].sum())
        sessions.append(_summed(some.with_columns(-pl.col("slot"), plays=1.0)))
    if covered >= _WITH_SESSION * volume:
        counts, method = pl.concat(sessions), "their session ids"
    else:
        starts, method = opening_objects(pl.concat(firsts))
        keys = place | {"slot": when, "tagged": tagged, "object": OBJECT}
        found = log.grouped(
            pl.struct(value.alias(name) for name, value in keys.items()).hash(),
            alike=keys,
            total={"plays": pl.lit(1.0)},
            where=OBJECT.is_in(starts["object"].implode()),
        )
        weighted = (
            some.join(starts, "object").with_columns(pl.col("plays") * pl.col("weight"))
            for some in found
        )
        counts = pl.concat([_summed(some) for some in weighted] or [_summed(_NONE)])
    if counts.is_empty():
        return None
    return Plays(counts, spread.with_columns(named("item")), method)


_NONE = pl.DataFrame(
    schema=dict.fromkeys(("location", "item"), pl.String)
    | {"slot": pl.Int64, "tagged": pl.Boolean, "plays": pl.Float64}
)


def _summed(rows: pl.DataFrame) -> pl.DataFrame:
    tagged = pl.col("tagged") * pl.col("plays")
    rows = rows.with_columns(named("location"), named("item"), tagged=tagged)
    return rows.group_by("location", "item", "slot").agg(pl.sum("plays", "tagged"))


def opening_objects(objects: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """Return the objects by which plays are counted, each with its ``weight``, and say which.

    A play that resumes a title asks for no first segment. So if each title's most requested object,
    such as its manifest, is requested only a little more often than those, it counts instead.
    """
    firsts, method = _first_segments(objects.filter("is_first"))
    busiest = objects.filter("is_busiest").with_columns(weight=1.0)
    plays, opened = (float((own["requests"] * own["weight"]).sum()) for own in (firsts, busiest))
    if plays < opened <= (1 + _MOST_RESUMED) * plays:
        firsts, method = busiest, "the requests with which each title is opened"
    return firsts.select("object", "weight"), method


def _first_segments(firsts: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """Give each first segment's ``weight`` in plays, and say how they count.

    Where audio comes apart, a play starts two tracks. If no name says which is the audio, that
    shows in most titles' lightest tracks being started just as often as the others.
    """
    requests, is_audio = pl.col("requests"), pl.col("is_audio")
    balance = (2 * requests.cum_sum() - requests.sum()).abs().min() <= 0.02 * requests.sum()
    titles = firsts.sort("largest").group_by("item").agg(balanced=balance, named=is_audio.any())
    if 2 * titles["named"].sum() > len(titles):
        firsts = firsts.filter(is_audio | ~is_audio.any().over("item"))
        return firsts.with_columns(weight=1.0), "the first segments of their audio"
    if titles["balanced"].sum() > 0.7 * len(titles):
        return firsts.with_columns(weight=0.5), "their first segments, of video and audio"
    return firsts.with_columns(weight=1.0), "their first segments"
