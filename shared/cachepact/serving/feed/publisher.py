"""The CDN's side of a feed: from logs to a signed document."""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.keys.signing import public_text
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.errors import InputError
from cachepact.formats.logs import Log, NoRequests
from cachepact.formats.logs.batches import ONLY_LOCATION
from cachepact.formats.logs.terms import NO_BYTES
from cachepact.formats.tables import Source
from cachepact.importers.cdn.caches import EVERY, CacheOverrides, stated_limits
from cachepact.importers.cdn.demand import GB, are_segments
from cachepact.importers.cdn.sample import sample_rate_of
from cachepact.importers.cdn.titles import read_sizes
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import amount, percent
from cachepact.serving.feed.costs import marginal_costs
from cachepact.serving.feed.document import Region, time_text, write_document
from cachepact.serving.feed.history import History
from cachepact.serving.feed.reader import CLOCK_SLACK, EVERY_REGION
from cachepact.serving.feed.sizes import Sizes, SizeTally
from cachepact.serving.feed.window import Window, expected_hit_rate, window_of

Summary = dict[str, Any]
_FAR_OFF = 0.2
"""A hit rate so far below the stated cache's suggests a slip. Bursts can only raise it."""


@dataclass
class Publisher:
    """Takes in logs, and writes the feed for their end.

    Attributes:
        valid_for: The seconds from a region's latest request until its costs expire.
        requests: How many have been read.
    """

    out: Path
    key: Ed25519PrivateKey
    valid_for: float
    caches: CacheOverrides
    titles: "Source | None" = None
    sample_rate: float | None = None
    requests: int = 0
    history: History = field(default_factory=History)
    _tally: SizeTally = field(default_factory=SizeTally)
    _rate: float = 1.0
    _is_a_cdns: bool = False

    def add(self, log: Log) -> None:
        """Count a log's requests, but for any from the future, which would keep the feed fresh."""
        self._rate = sample_rate_of(log, self.sample_rate)
        self._is_a_cdns |= bool(log.vendors)
        latest = time.time() + CLOCK_SLACK
        where = (pl.col("bytes") > 0) & (pl.col("time").dt.epoch("s") <= int(latest))
        future = (
            f"the log has requests of {log.last:%Y-%m-%d %H:%M} UTC, which is in the future, and "
            "such are left out; check the clocks, and the log's time zone"
        )
        if not self.history.add(log, where):
            raise NoRequests(future if log.last.timestamp() > latest else NO_BYTES)
        if log.last.timestamp() > latest:
            warn_user(f"{future}.")
        self._tally.add(log, where)
        self.requests += log.counts.requests

    def publish(self) -> Summary:
        """Write the feed, forget what no window needs any more, and return the summary."""
        windows, now = self._windows(), time.time()
        regions, figures = {}, {}
        for name, window in windows.items():
            expires = min(self.history.last[name] / 1e6, now) + self.valid_for
            costs = marginal_costs(window.items, window.views, window.cache)
            region = EVERY_REGION if [*self.history.last] == [ONLY_LOCATION] else name
            regions[region] = Region(costs, expires)
            figures[region] = {"expires": time_text(expires), **self._figures(window)}
        write_document(self.out, self.key, now, regions)
        self.history.forget({name: window.oldest for name, window in windows.items()})
        self._tally.keep(self.history.rows()["item"].unique())
        if stale := sorted(name for name, own in regions.items() if own.expires <= now):
            where = "" if len(stale) == len(regions) else f" for {', '.join(map(repr, stale[:5]))}"
            warn_user(
                f"the feed has expired already{where}, as the latest request is older than "
                "--valid-for. Readers serve their own lists."
            )
        return {
            "method": "feed",
            "status": "done",
            "key": public_text(self.key),
            "issued": time_text(now),
            "expires": time_text(max(own.expires for own in regions.values())),
            "requests": self.requests,
            "regions": figures,
        }

    def _windows(self) -> dict[str, Window]:
        history, rows, sizes = self.history, self.history.rows(), self._sizes()
        if are_segments(rows):
            raise InputError(
                "the log's items are single segments, which no recommender knows. Take the "
                "title's id from the path with a pattern such as --item '^/vod/([^/]+)/'"
            )
        rows = rows.join(
            sizes.items.to_frame().with_row_index("place"), "item", maintain_order="left"
        )
        is_shared = self._is_a_cdns if self.caches.is_shared is None else self.caches.is_shared
        windows, unrated, is_fitted = {}, [], False
        for (name,), own in rows.group_by("location", maintain_order=True):
            if stated := stated_limits(self.caches, name):
                # A sample passes for a stream that is so much slower.
                stated = stated[0] * GB, stated[1] / self._rate
            elif not own["rated"].sum():
                unrated.append(name)
                continue
            span, is_fitted = (history.first[name], history.last[name]), is_fitted or not stated
            windows[name] = window_of(own, span, sizes, stated, is_shared)
            if stated:
                _warn_if_smaller(name, windows[name])
        if unrated:
            text = (
                f"the log has no cache status{f' for {unrated[0]!r}' if windows else ''}, so the "
                "capacity cannot be estimated. Give --capacity (or --eviction-age), or name the "
                "field with --field cache_status=NAME"
            )
            if not windows:
                raise InputError(text)
            warn_user(f"{text}. The feed leaves it out.")
        if unknown := {*self.caches.capacity, *self.caches.eviction_age} - {EVERY, *history.last}:
            names = ", ".join(map(repr, sorted(history.last)[:20]))
            warn_user(f"a cache is stated for {min(unknown)!r}, but the log has only {names}.")
        if is_fitted and self.caches.is_shared is None:
            kind, other = ("shared", "dedicated") if is_shared else ("dedicated", "shared")
            warn_user(
                f"the caches are taken as {kind}, and fitted to their hit rates; --{other}, "
                "--capacity or --eviction-age says otherwise."
            )
        return windows

    def _sizes(self) -> Sizes:
        sizes = self._tally.sizes()
        if self._rate < 1:
            if sizes.pieces:
                raise InputError("a feed of video takes a log of every request, and no sample")
            warn_user(
                f"a sample takes {amount(1 / self._rate)} times as long to fill the window, so "
                "the feed lags behind titles that come and go."
            )
        if self.titles is None:
            return sizes
        if sizes.pieces:
            warn_user("--titles is not used, as the log of segments shows what a play delivers.")
            return sizes
        stated = read_sizes(self.titles, sizes.items.to_list()) * GB
        size = np.where(np.isnan(stated), sizes.logged, stated)
        return sizes._replace(logged=size, expected=size)

    def _figures(self, window: Window) -> Summary:
        state = LRU.occupancy(window.cache, window.views)
        age = state.age * window.seconds * self._rate
        return {
            "titles": int(np.count_nonzero(window.views)),
            "views": float(window.views.sum()),
            "window_seconds": window.seconds,
            "hit_rate": window.hit_rate,
            "held_gb": float((state.size * state.held * (state.rate > 0)).sum()) / GB,
            "eviction_age_seconds": age if math.isfinite(age) else None,
        }


def _warn_if_smaller(name: str, window: Window) -> None:
    expected, observed = expected_hit_rate(window), window.hit_rate
    if expected is not None and observed is not None and observed < expected - _FAR_OFF:
        warn_user(
            f"the cache that is stated for {name!r} would serve about {percent(expected)} of the "
            f"bytes, but by the log it served {percent(observed)}. Check the unit of --capacity or "
            "--eviction-age, or leave them out to have the cache fitted."
        )
