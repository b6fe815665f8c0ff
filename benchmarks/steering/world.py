"""Viewers who may follow the list beside each page, and one LRU cache for each region."""

from collections import OrderedDict
from dataclasses import dataclass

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
    """Page views in order of time. Each shows a list made from ``candidates[shown]``.

    Attributes:
        titles, regions: The names, for which ``title`` and ``region`` have numbers.
        size: Each title's bytes.
        candidates: Dicts from a title's name to its relevance, best first.
        start: The time from which requests count. Those before it only warm the caches.
    """

    titles: list
    regions: list
    size: np.ndarray
    time: np.ndarray
    region: np.ndarray
    title: np.ndarray
    shown: np.ndarray
    candidates: list
    start: float


@dataclass(frozen=True)
class Played:
    """Every request in order of time, and the mean ``quality`` of the lists that count."""

    site: Site
    time: np.ndarray
    region: np.ndarray
    title: np.ndarray
    followed: np.ndarray
    hit: np.ndarray
    quality: float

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

    def saving(self, before):
        return 1 - self.missed / before.missed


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
    asked once in a tick for the same candidates. A viewer picks any place of it alike. The draws
    depend only on the seed, so two methods meet the same viewers.
    """
    rng, number = np.random.default_rng(seed), {name: at for at, name in enumerate(site.titles)}
    mood, place = rng.random(len(site.time)) / FOLLOW, rng.random(len(site.time))
    caches = [Lru(capacity) for _ in site.regions]
    ticks = np.arange(site.time[0] // TICK, site.time[-1] // TICK + 2) * TICK
    bounds = np.searchsorted(site.time, ticks)
    waiting = served = np.empty((0, 4))
    log, hits, qualities = [], [], []
    for now, first, end in zip(ticks.tolist(), bounds, bounds[1:], strict=False):
        if method:
            method.observe(now, (served[:, 0], *served[:, 1:3].T.astype(int)), caches)
        views = np.arange(first, end)
        keen, lists, follows = views[mood[views] < 1], {}, []
        columns = (site.time, site.region, site.shown, mood, place)
        for time, region, shown, own, at in zip(*(c[keen].tolist() for c in columns), strict=True):
            if (region, shown) not in lists:
                lists[region, shown] = _list(method, site.regions[region], site.candidates[shown])
            titles, quality = lists[region, shown]
            if titles and time >= site.start:
                qualities.append(quality)
            if own < quality:
                follows.append((time + READING, region, number[titles[int(at * len(titles))]], 1))
        pages = np.c_[site.time[views], site.region[views], site.title[views], 0 * views]
        due = np.r_[waiting, pages, np.reshape(follows, (-1, 4))]
        due = due[np.argsort(due[:, 0], kind="stable")]
        served, waiting = np.split(due, [np.searchsorted(due[:, 0], now + TICK)])
        region, title = served[:, 1:3].T.astype(int)
        requests = zip(region.tolist(), title.tolist(), site.size[title].tolist(), strict=True)
        hits += [caches[here].request(own, size) for here, own, size in requests]
        log.append(served)
    time, region, title, followed = np.concatenate(log).T
    codes = region.astype(int), title.astype(int)
    return Played(site, time, *codes, followed > 0, np.array(hits), float(np.mean(qualities)))


def _list(method, region, scores):
    """Return a list, and its relevance as a part of the best list's."""
    best = list(scores)[:SLOTS]
    if not (method and best):
        return best, float(bool(best))
    titles = method.rerank(region, scores)
    if len(set(titles)) != len(best):
        raise ValueError(f"{titles} is no list of {len(best)} titles")
    return titles, sum(map(scores.__getitem__, titles)) / sum(map(scores.__getitem__, best))
