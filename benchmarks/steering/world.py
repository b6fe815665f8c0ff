"""Viewers who may follow the list beside each page, and one LRU cache for each region."""

from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

import numpy as np

SLOTS, CANDIDATES = 5, 20
FOLLOW = 0.64
"""The chance that a viewer follows the best list. A worse one has that times its quality."""
TICK = 300
"""The seconds for which a method's knowledge of the caches stays as it is."""
READING = 30
"""The seconds from a page to the request that follows its list."""


@dataclass(frozen=True)
class Site:
    """Page views in order of time. Each shows a list.

    Attributes:
        titles, regions: The names, for which ``title`` and ``region`` have numbers.
        size: Each title's bytes.
        viewer: For each view, whose candidates it shows. If it is None, they are the title's.
        candidates: Gives, for a tick and a viewer or title, each name's relevance, best first.
        chain: How many lists in a row a viewer may follow.
        start: The time from which requests count. Those before it only warm the caches.
    """

    titles: list
    regions: list
    size: np.ndarray
    time: np.ndarray
    region: np.ndarray
    title: np.ndarray
    viewer: np.ndarray | None
    candidates: Callable
    chain: int
    start: float


@dataclass(frozen=True)
class Played:
    """Every request in order of time, and the ``quality`` of its list, or NaN if it is ignored."""

    site: Site
    time: np.ndarray
    region: np.ndarray
    title: np.ndarray
    followed: np.ndarray
    hit: np.ndarray
    quality: np.ndarray

    @property
    def counts(self):
        return self.time >= self.site.start

    @property
    def missed(self):
        """The bytes missed for each request, so that a lost view is no saving."""
        return (self.site.size[self.title] * ~self.hit)[self.counts].mean()

    @property
    def hit_rate(self):
        return 1 - self.missed / self.site.size[self.title][self.counts].mean()

    @property
    def mean_quality(self):
        return np.nanmean(self.quality[self.counts])

    def saving(self, before):
        return 1 - self.missed / before.missed

    def between(self, start, end):
        """Return the requests from ``start`` until ``end``."""
        own = slice(*np.searchsorted(self.time, [start, end]))
        return Played(self.site, *(column[own] for column in [*vars(self).values()][1:]))


class Lru:
    """A cache of so many bytes. ``held`` has its titles' sizes, the oldest first."""

    def __init__(self, capacity):
        self.held, self.free = OrderedDict(), capacity

    def request(self, title, size):
        if title in self.held:
            self.held.move_to_end(title)
            return True
        self.held[title] = size
        self.free -= size
        while self.free < 0:
            self.free += self.held.popitem(last=False)[1]
        return False


def play(site, capacity, method=None, seed=0):
    """Play a site's page views, with the best lists or with those of a method.

    Before each tick, ``method.observe(now, requests, caches)`` gets the ``time``, ``region`` and
    ``title`` of the last tick's requests. ``method.rerank(region, scores)`` gives a list, and is
    asked once in a tick for the same candidates. No list has what its viewer has just read, and
    any of its places is picked alike. The draws depend only on the seed, so two methods meet the
    same viewers.
    """
    rng, number = np.random.default_rng(seed), {name: at for at, name in enumerate(site.titles)}
    draws = rng.random((len(site.time), site.chain + 1, 2), np.float32)
    draws[:, -1] = 1
    caches, size = [Lru(capacity) for _ in site.regions], site.size.tolist()
    ticks = np.arange(site.time[0] // TICK, site.time[-1] // TICK + 2) * TICK
    bounds = np.searchsorted(site.time, ticks).tolist()
    waiting, log = deque(), [np.empty((0, 6))]
    for now, first, end in zip(ticks.tolist(), bounds, bounds[1:], strict=False):
        if method:
            method.observe(now, (log[-1][:, 0], *log[-1][:, 1:3].T.astype(int)), caches)
        columns = (column[first:end].tolist() for column in (site.time, site.region, site.title))
        pages, lists, served = deque(zip(*columns, range(first, end), repeat(()))), {}, []
        while pages or (waiting and waiting[0][0] < now + TICK):
            is_waiting = not pages or (waiting and waiting[0] < pages[0])
            time, region, title, view, read = (waiting if is_waiting else pages).popleft()
            quality, depth = np.nan, len(read)
            if (mood := draws.item(view, depth, 0) / FOLLOW) < 1:
                owner = title if site.viewer is None else site.viewer.item(view)
                if (key := (region, owner, read)) not in lists:
                    scores = site.candidates(now, owner)
                    if read:
                        scores = {name: s for name, s in scores.items() if name not in read}
                    lists[key] = _list(method, site.regions[region], scores)
                shown, quality = lists[key]
                if mood < quality:
                    picked = number[shown[int(draws.item(view, depth, 1) * len(shown))]]
                    read = *read, site.titles[title]
                    waiting.append((time + READING, region, picked, view, read))
            hit = caches[region].request(title, size[title])
            served.append((time, region, title, depth, hit, quality))
        log.append(np.reshape(served, (-1, 6)))
    time, region, title, depth, hit, quality = np.concatenate(log).T
    return Played(site, time, region.astype(int), title.astype(int), depth > 0, hit > 0, quality)


def _list(method, region, scores):
    """Return a list, and its relevance as a part of the best list's."""
    best = list(scores)[:SLOTS]
    if not (method and best):
        return best, 1.0 if best else np.nan
    titles = method.rerank(region, scores)
    if len(set(titles)) != len(best):
        raise ValueError(f"{titles} is no list of {len(best)} titles")
    return titles, sum(map(scores.__getitem__, titles)) / sum(map(scores.__getitem__, best))
