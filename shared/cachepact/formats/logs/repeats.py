"""Finding the lines that belong together, across all files.

Those are a request that was delivered twice, a line that two files share, and a worker's line with
the cache status of a viewer's request. All have the same ``id``. Only that hash is gathered from
every line; the rest is fetched for the few whose hash recurs.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.formats.logs.parts import Buckets, Parts, Query

_DETAILS = ("id", "check", "has_id", "link", "file", "time", "bytes", "hit", "shield")
_CONTENT = ("time", "location", "path", "bytes", "hit", "shield", "tag")


class Repeats(NamedTuple):
    """What was found.

    Attributes:
        dropped: How many requests no longer count.
        shared: How many lines with no id repeat one of another file, whether dropped or not.
        files: The numbers of two files that share a line.
    """

    dropped: int = 0
    shared: int = 0
    files: tuple[int, ...] = ()


def resolve_repeats(parts: Parts, rows: int, scratch: Path, *, drop_shared: bool) -> Repeats:
    """Correct the parts, which have about so many ``rows``.

    Args:
        drop_shared: Count a line with no id only as often as the file that has it most does.
    """
    suspects, number = Buckets(scratch), 0
    hashes = _numbered(parts.map(Query(("id", "has_id", "link", "file"), _ids)))
    for ids in Buckets.by_hash(scratch, hashes, pl.col("id"), rows // 4):
        ordered = np.sort(ids["id"].to_numpy())
        if len(recurring := ordered[1:][ordered[1:] == ordered[:-1]]):
            found = ids.filter(pl.col("id").is_in(pl.Series(recurring).implode()))
            suspects.add(found, pl.col("part"))
            number += len(found)
    if not suspects:
        return Repeats()
    corrections, total = Buckets(scratch), Repeats()
    details = _numbered(parts.map(Query({*_DETAILS, *_CONTENT}, _details), suspects))
    for lines in Buckets.by_hash(scratch, details, pl.col("id"), 4 * number):
        changes, own = _resolved(lines, drop_shared=drop_shared)
        corrections.add(changes, pl.col("part"))
        files = min(filter(None, (total.files, own.files)), default=())
        total = Repeats(total.dropped + own.dropped, total.shared + own.shared, files)
    parts.correct(corrections)
    return total


def _numbered(answers: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    for number, answer in enumerate(answers):
        if len(answer):
            yield answer.with_columns(part=pl.lit(number, pl.UInt32))


def _ids(ids: pl.DataFrame, _: object) -> pl.DataFrame:
    """Return a part's hashes. A worker's line is there twice, so that it is always looked at."""
    if not ids["has_id"].all():  # Equal lines within a file are requests of their own.
        ids = ids.filter(pl.col("has_id") | pl.struct("id", "file").is_first_distinct())
    return pl.concat([ids.select("id"), ids.filter("link").select("id")])


def _details(rows: pl.DataFrame, suspects: pl.DataFrame | None) -> pl.DataFrame:
    if suspects is None:
        return pl.DataFrame()
    found = rows.with_row_index("row").filter(pl.col("id").is_in(suspects["id"].implode()))
    return found.select("row", *_DETAILS, content=pl.struct(_CONTENT).hash())


def _resolved(lines: pl.DataFrame, *, drop_shared: bool) -> tuple[pl.DataFrame, Repeats]:
    """Return the corrections for some lines, among which are all that have their ids.

    What is kept depends on the lines' content alone, and so not on the order of the files.
    """
    same, link, has_id = pl.struct("id", "check"), pl.col("link"), pl.col("has_id")
    own = lines.filter(~link).with_columns(in_file=pl.len().over("id", "check", "file"))
    own = own.sort(
        "time", pl.when(~has_id).then(-pl.col("in_file").cast(pl.Int64)), "content", "file"
    )
    own = own.with_columns(first_file=pl.col("file").first().over("id", "check"))
    own = own.with_columns(
        is_repeat=has_id & ~same.is_first_distinct(),
        is_shared=~has_id & (pl.col("file") != pl.col("first_file")),
    )
    # A worker may fetch several things for one request. The largest is what the viewer got.
    links = lines.filter(link, pl.col("hit").is_not_null()).sort("bytes", "content")
    links = links.unique("id", keep="last").select("id", "hit", "shield")
    is_open = has_id & pl.col("hit").ne_missing(True)
    changes = own.join(links, "id", "left", suffix="_linked").select(
        "part",
        "row",
        is_dropped=pl.col("is_repeat") | (pl.col("is_shared") & drop_shared),
        hit=pl.when(is_open).then("hit_linked"),
        shield=pl.when(is_open).then("shield_linked"),
    )
    dropped, shared = int(changes["is_dropped"].sum()), own.filter("is_shared")
    pairs = shared.select(
        low=pl.min_horizontal("file", "first_file"), high=pl.max_horizontal("file", "first_file")
    )
    files = pairs.sort("low", "high").row(0) if len(pairs) else ()
    changes = changes.filter(pl.col("is_dropped") | pl.col("hit").is_not_null())
    used = lines.filter(link).select("part", "row", is_dropped=pl.lit(True))
    return pl.concat([changes, used], how="diagonal"), Repeats(dropped, len(shared), files)
