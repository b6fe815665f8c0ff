"""Telling from a log's paths and ranges which objects are segments, and which of them start a play.

An object is a path, or one byte range of it. Where the log does not place a range, its length
stands for the place, as segments differ in length.
"""

from collections.abc import Iterator

import polars as pl

from cachepact.formats.logs import Log
from cachepact.formats.logs.player import MANIFEST

SEGMENT = r"(?i)\.(ts|m4s|cmf[av]|fmp4|aac)$"
_PLACE = pl.coalesce("range_end", -pl.col("bytes"))
OBJECT = pl.col("path_id") ^ pl.when("partial").then(_PLACE.hash()).otherwise(0)
TOTAL = {"requests": pl.lit(1, pl.Int64), "bytes": pl.col("bytes")}
MOST = {"largest": pl.col("bytes"), "end": pl.col("range_end"), "partial": pl.col("partial")}
_NOT_MEDIA = r"(?i)\.(vtt|webvtt|srt|ttml|cmft|xml|json|key|jpe?g|png|webp|bif)$|init[^/]*$"
_AUDIO = r"(?i)audio|aac|[^a-z]e?ac-?3|opus|\.m4a$|\.cmfa$"
_HEADER_BYTES, _RECURRING = 4000, 0.2
_IS_LIKELY = pl.col("is_named") | pl.col("has_manifest")
_LEAST = pl.when(_IS_LIKELY).then(2).otherwise(8)
"""A file that is named like no segment counts as one only among more of its kind."""


def objects_of(log: Log) -> Iterator[pl.DataFrame]:
    """Yield the objects of some titles at a time.

    The columns are ``item``, ``object``, ``requests``, ``bytes`` and ``largest``; ``is_segment``;
    ``is_first`` for one with which a play can start; ``is_busiest`` for a title's most requested;
    and ``is_audio`` if its name says so.
    """
    return map(classified, object_sums(log))


def object_sums(log: Log, where: pl.Expr | None = None) -> Iterator[pl.DataFrame]:
    """Yield each ``object``'s ``item``, ``path``, ``TOTAL`` and ``MOST``, some titles at a time."""
    found = log.grouped(OBJECT, alike={"path": pl.col("path")}, total=TOTAL, most=MOST, where=where)
    return (some.rename({"key": "object"}) for some in found)


def classified(objects: pl.DataFrame) -> pl.DataFrame:
    """Classify objects. Titles share their files' names, so each name is looked at only once."""
    path, largest, requests = pl.col("path"), pl.col("largest"), pl.col("requests")
    objects = objects.with_columns(
        title=pl.col("item").hash(),
        name=pl.coalesce(path.str.splitn(pl.col("item"), 2).struct[1], path),
    )
    # A name that starts at no slash may have lost a part of its suffix to the item.
    is_whole = pl.col("name").str.starts_with("/")
    objects = objects.with_columns(kind=pl.when(is_whole).then("name").otherwise(path).hash())
    names = objects.group_by("kind").agg(pl.first("name", "path"))
    traits = names.select(
        "kind",
        is_manifest=path.str.contains(MANIFEST),
        is_named=path.str.contains(SEGMENT),
        is_other=pl.col("name").str.contains(_NOT_MEDIA),
        is_audio=pl.col("name").str.contains(_AUDIO),
    )
    objects = objects.drop("name").join(traits, "kind")
    is_manifest, is_media = pl.col("is_manifest"), ~pl.any_horizontal("is_manifest", "is_other")
    if objects.select((largest < _HEADER_BYTES).any()).item():
        is_media &= (largest >= _HEADER_BYTES) | (10 * largest >= largest.median().over("title"))
    is_top = requests == requests.max().over("title")
    objects = objects.with_columns(
        is_media=is_media,
        has_manifest=is_manifest.any().over("title"),
        top=pl.when(is_top).then("object"),
    )
    objects = objects.with_columns(
        is_busiest=pl.col("object") == pl.col("top").max().over("title"),
        number=_numbers(objects, names),
    )
    objects = _with_ranges(objects)
    kept = "item", "object", "requests", "bytes", "largest", "is_busiest", "is_audio"
    number = pl.col("number")
    # Whole files in several qualities have numbers too, but few.
    is_run = number.is_not_null() & (number.drop_nulls().n_unique().over("title") >= _LEAST)
    is_first = pl.coalesce("starts", number == number.min().over("title"), False)
    return objects.select(*kept, is_segment=is_run | pl.col("is_cut"), is_first=is_first)


def _with_ranges(objects: pl.DataFrame) -> pl.DataFrame:
    """Find the byte ranges that are segments, ``is_cut``, and whether one ``starts`` a play.

    Unlike a download's ranges, those of segments come again and again. If a title's ranges have no
    place, its manifest starts a play or, failing that, its most requested object.
    """
    if not objects["partial"].any():
        return objects.with_columns(is_cut=False, starts=pl.lit(None, pl.Boolean))
    largest, end, file = pl.col("largest"), pl.col("end"), ("title", "path")
    # Some players ask for every segment file as one range.
    is_range = pl.col("is_media") & pl.col("partial")
    is_shared = is_range.sum().over(file) >= 2
    is_shared |= end.is_null() & ~pl.col("is_named") & pl.col("has_manifest")
    is_range &= is_shared | (2 * (is_range & is_shared).sum() > is_range.sum())
    objects, is_range = objects.with_columns(is_range=is_range), pl.col("is_range")
    recurs = is_range & (pl.col("requests") > 1) & (largest < largest.max().over(file))
    recurring = ((pl.col("bytes") * recurs).sum() / pl.sum("bytes")).over("title")
    is_cut = (is_range.sum().over("title") >= _LEAST) & (_IS_LIKELY | (recurring > _RECURRING))
    # All that lies before a first range is headers, which are shorter than it.
    is_early = is_range & (end + 1 < 1.5 * largest)
    is_early &= 5 * largest > largest.filter(is_range).max().over(file)
    opener = pl.col("object").sort_by("is_manifest", "requests", "object").last().over("title")
    return objects.with_columns(
        number=pl.when(~is_range).then("number"),
        is_cut=is_range & is_cut,
        starts=pl.when((is_range & end.is_null()).any().over("title"))
        .then(pl.col("object") == opener)
        .when(is_range)
        .then((is_early & (end == end.filter(is_early).max().over(file))).fill_null(False)),
    )


def _numbers(objects: pl.DataFrame, names: pl.DataFrame) -> pl.Series:
    """Return each segment's number: of those in names of one form, the one that varies most."""
    stem = pl.col("name").str.replace(r"\.\w{1,5}$", "")
    numbers = names.select(
        "kind", form=stem.str.replace_all(r"\d+", "#").hash(), digits=stem.str.extract_all(r"\d+")
    ).filter(pl.col("digits").list.len() > 0)
    numbers = numbers.with_columns(at=pl.int_ranges(pl.col("digits").list.len()))
    numbers = numbers.explode("digits", "at").with_columns(
        place=pl.struct("form", "at").hash(), value=pl.struct("form", "at", "digits").hash()
    )
    seen = (
        objects.filter("is_media")
        .select("kind", "title")
        .join(numbers.select("kind", "place", "value"), "kind")
    )
    varied = seen.group_by("place").agg(values=(pl.col("value") ^ pl.col("title")).n_unique())
    chosen = numbers.join(varied, "place").sort("values", "at").unique("form", keep="last")
    found = numbers.join(chosen, "place", "semi")
    found = found.select("kind", number=pl.col("digits").cast(pl.Int64, strict=False))
    own = objects.select("kind", "is_media").join(found, "kind", "left", maintain_order="left")
    return own.select(pl.when("is_media").then("number")).to_series()
