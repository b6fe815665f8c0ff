"""What one view of each title delivers, learnt from a log that comes a few lines at a time.

``import cdn`` tells segments and plays from the sums for each object, and those sums add up over
any cut of the log. To bound the memory, they are folded into sums for each title whenever there
are too many.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from cachepact.arrays import Floats
from cachepact.bargaining.caches.kind import Pieces
from cachepact.formats.logs import Log
from cachepact.formats.logs.terms import named
from cachepact.importers.cdn.plays import Plays, opening_objects
from cachepact.importers.cdn.reach import measure_pieces
from cachepact.importers.cdn.segments import MOST, TOTAL, classified, object_sums

MOST_OBJECTS = 1_000_000
_PRIOR_PLAYS = 4
"""A title's size is drawn towards the mean by so many plays. Otherwise one viewer who left at
once would make it look cheap."""


class Sizes(NamedTuple):
    """The titles' sizes in bytes.

    Attributes:
        logged: What the log has for one view, by which its bytes are turned into views.
        expected: What the next view is expected to deliver.
        pieces: For segmented video, where a view is a play.
    """

    items: pl.Series
    logged: Floats
    expected: Floats
    pieces: Pieces | None


class SizeTally:
    """The sums from which the sizes are estimated."""

    def __init__(self) -> None:
        self._objects: list[pl.DataFrame] = []
        self._rows, self._carried = 0, 0
        self._folded: list[pl.DataFrame] = []
        self._pieces: Pieces | None = None

    def add(self, log: Log, where: pl.Expr) -> None:
        for some in object_sums(log, where):
            own = some.with_columns(named("item"), pl.col("path").cast(pl.String))
            self._objects.append(own)
            self._rows += len(own)
            if self._rows > 2 * MOST_OBJECTS + self._carried:
                self._fold_if_full()

    def keep(self, items: pl.Series) -> None:
        """Forget all other titles."""
        is_kept = pl.col("item").is_in(items.implode())
        self._hold(self._merged().filter(is_kept))
        self._folded = [titles.filter(is_kept) for titles in self._folded]
        self._carried = min(self._carried, self._rows)
        self._fold_if_full()

    def sizes(self) -> Sizes:
        titles, pieces, _ = self._measured(self._merged(), self._pieces is None)
        if pieces is None or not _is_video(titles):
            size = titles["footprint"].to_numpy().astype(np.float64).clip(1)
            return Sizes(titles["item"], size, size, None)
        volume, plays = titles["bytes"].to_numpy().clip(1), titles["plays"].to_numpy()
        usual = volume.sum() / plays.sum()
        logged = np.divide(volume, plays, out=np.full(len(plays), usual), where=plays > 0)
        expected = (logged * plays + usual * _PRIOR_PLAYS) / (plays + _PRIOR_PLAYS)
        retention = titles["retention"].fill_null(1).to_numpy()
        return Sizes(
            titles["item"], logged, expected, Pieces(pieces.reach, pieces.share, retention)
        )

    def _hold(self, objects: pl.DataFrame) -> None:
        self._objects, self._rows = [objects], len(objects)

    def _merged(self) -> pl.DataFrame:
        if len(self._objects) > 1:
            objects = pl.concat(self._objects, how="diagonal").group_by("object")
            self._hold(objects.agg(pl.first("item", "path"), pl.sum(*TOTAL), pl.max(*MOST)))
        return self._objects[0]

    def _fold_if_full(self) -> None:
        """Keep only the objects that open a play, so that no later one is taken for the first."""
        if len(objects := self._merged()) > MOST_OBJECTS + self._carried:
            titles, self._pieces, openers = self._measured(objects, with_pieces=True)
            kept = objects.join(openers, "object", "semi") if self._pieces else objects.clear()
            self._hold(kept.with_columns(pl.col(*TOTAL) * 0))
            self._folded, self._carried = [titles], self._rows

    def _measured(
        self, objects: pl.DataFrame, with_pieces: bool
    ) -> tuple[pl.DataFrame, Pieces | None, pl.DataFrame]:
        """Return the sums for each title, the folded ones included; the pieces; and the openers."""
        if objects.is_empty():
            return self._folded[0], self._pieces, objects
        kinds = classified(objects)
        openers = kinds.filter(pl.col("is_first") | pl.col("is_busiest"))
        counted = kinds.join(opening_objects(openers)[0], "object", "left")
        extent = pl.max_horizontal("largest", pl.col("end") + 1)
        files = objects.group_by("item", "path").agg(footprint=extent.max())
        titles = counted.group_by("item").agg(
            pl.sum("bytes"),
            segments=pl.col("bytes").filter("is_segment").sum(),
            plays=(pl.col("requests") * pl.col("weight")).sum(),
            retention=pl.lit(None, pl.Float64),
        )
        titles = titles.join(files.group_by("item").agg(pl.sum("footprint")), "item").sort("item")
        pieces = self._pieces
        if with_pieces and _is_video(_summed([*self._folded, titles])):
            spread = kinds.filter(pl.col("bytes") > 0).group_by("item", "requests")
            plays = Plays(titles, spread.agg(pl.sum("bytes")), "")
            pieces = measure_pieces(plays, titles["item"].to_list())
            titles = titles.with_columns(retention=pl.Series(pieces.retention, dtype=pl.Float64))
        return _summed([*self._folded, titles]), pieces, openers


def _summed(titles: list[pl.DataFrame]) -> pl.DataFrame:
    if len(titles) == 1:
        return titles[0]
    sums = pl.sum("bytes", "segments", "plays"), pl.col("retention").drop_nulls().last()
    return pl.concat(titles).group_by("item").agg(*sums, pl.max("footprint")).sort("item")


def _is_video(titles: pl.DataFrame) -> bool:
    return bool(2 * titles["segments"].sum() > titles["bytes"].sum() and titles["plays"].sum() > 0)
