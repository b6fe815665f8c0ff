"""A log's lines as requests for whole items, which is what the model's caches hold."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.errors import InputError

if TYPE_CHECKING:
    from cachepact.formats.logs import Log

_GB = 1e9
_MOST_REQUESTS = 10_000_000


class Lines(NamedTuple):
    """A log in time order.

    Attributes:
        footprint: For each of ``items``, the GB of all its files.
        volume: Each line's GB.
    """

    locations: Sequence[str]
    items: Sequence[str]
    footprint: Floats
    seconds: Floats
    location: Ints
    item: Ints
    volume: Floats

    @classmethod
    def of(cls, log: "Log") -> "Lines":
        import polars as pl

        from cachepact.formats.logs.sampling import require_whole
        from cachepact.formats.logs.terms import named

        require_whole(log, "a cache that is replayed on a sample hits less than the real one")
        names = named("location"), named("item")
        rows = log.requests().select(*names, "bytes", pl.col("time").dt.epoch("us"))
        seen = log.footprints().group_by(named("item")).sum().sort("item")
        locations, items = rows["location"].unique().sort(), seen["item"]
        location, item = (
            rows[key].cast(pl.Enum(known)).to_physical().to_numpy().astype(np.int64)
            for key, known in (("location", locations), ("item", items))
        )
        time = rows["time"].to_numpy()
        footprint, volume = (table["bytes"].to_numpy() / _GB for table in (seen, rows))
        seconds = (time - time[0]) / 1e6
        return cls(locations.to_list(), items.to_list(), footprint, seconds, location, item, volume)


class Views(NamedTuple):
    """A log's requests for whole items, in time order.

    Attributes:
        size: Of the deal's items, and then of the log's others.
    """

    locations: Sequence[str]
    size: Floats
    seconds: Floats
    location: Ints
    item: Ints


def views_of(lines: Lines, items: Sequence[str], size: Floats, rng: np.random.Generator) -> Views:
    """Make one request each time that a location has sent another whole size of an item.

    A title is many segments. Line by line, the first would fetch it and all the rest would hit.
    """
    position = {name: at for at, name in enumerate(items)}
    code = np.array([position.get(name, -1) for name in lines.items])
    size = np.append(size, np.maximum(lines.footprint[code < 0], 1 / _GB))
    code[code < 0] = np.arange(len(items), len(size))
    item = code[lines.item]
    cell = lines.location * len(size) + item
    order = np.argsort(cell, kind="stable")
    repeats = np.empty(len(order), np.int64)
    repeats[order] = rounded((lines.volume / size[item])[order], rng)
    if repeats.sum() > _MOST_REQUESTS + len(order):
        raise InputError(
            f"at the deal's sizes the log's {len(order):,} lines are {repeats.sum():,} requests, "
            "which is too many to replay; check that the sizes are in GB, or take a shorter log"
        )
    line = np.repeat(np.arange(len(order)), repeats)
    return Views(lines.locations, size, lines.seconds[line], lines.location[line], item[line])


def rounded(amounts: Floats, rng: np.random.Generator) -> Ints:
    """Round at random to whole numbers with these means. Any run's sum is off by less than 1."""
    totals: Ints = (rng.random() + amounts.cumsum()).astype(np.int64)
    return np.diff(totals, prepend=0)
