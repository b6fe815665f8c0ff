"""The product's feed and rule as a method of ``world.play``, and their rivals."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from benchmarks.steering.costs import latest_costs
from benchmarks.steering.world import SLOTS, TICK
from cachepact.bargaining.caches.kind import Cache
from cachepact.serving.feed.costs import marginal_costs
from cachepact.serving.feed.reader import Feed
from cachepact.serving.feed.rule import Costs

FLOOR = 0.8
NEW = 3600
"""A title is new for so many seconds from its first page view."""


def first_viewed(site):
    first = np.full(len(site.titles), np.inf)
    np.minimum.at(first, site.title, site.time)
    return first


def new_share(played, site):
    """Return the part of the requests from lists that are for a title which is new on ``site``."""
    own = played.followed & played.counts
    return np.mean(played.time[own] - first_viewed(site)[played.title[own]] < NEW)


@dataclass
class Live:
    """The product: each tick's costs from the requests so far, and ``rerank``.

    Attributes:
        delay: The seconds by which the costs reach the lists late.
        exempts: Whether ``rerank`` is told which titles are new.
    """

    site: object
    capacity: float
    weight: float = 1.0
    delay: int = 0
    exempts: bool = True

    def __post_init__(self):
        site = self.site
        self.feed, self.costs, self.new = Feed(), {}, ()
        self.posted = deque(maxlen=1 + self.delay // TICK)
        self.requests = {region: [] for region in site.regions}
        self.sizes = dict(zip(site.titles, site.size.tolist(), strict=True))
        self.is_even = site.size.min() == site.size.max()
        self.names, self.first = np.array(site.titles, object), first_viewed(site)

    def observe(self, now, requests, caches):
        _, region, title = requests
        for here in np.unique(region):
            name = self.site.regions[here]
            self.requests[name] += self.names[title[region == here]].tolist()
            self.costs[name] = self.costs_of(self.requests[name], caches[here])
        self.post(now)
        if self.exempts:
            self.new = {*self.names[(now - NEW <= self.first) & (self.first < now)]}

    def costs_of(self, requests, cache):
        if self.is_even:  # The same costs, but sooner.
            return latest_costs(requests, self.capacity / self.site.size[0])
        return latest_costs(requests, self.capacity, self.sizes)

    def post(self, now):
        self.posted.append(dict(self.costs))
        self.feed.update(self.posted[0])

    def rerank(self, region, scores):
        return self.feed.rerank(region, scores, SLOTS, self.weight, FLOOR, new=self.new)


class CachedNow(Live):
    """The same rule, with a cost of 0 for what the cache held as the tick began, and else 1."""

    def costs_of(self, requests, cache):
        cached = dict.fromkeys(self.names[list(cache.held)], 0.0)
        latest = requests[-20 * len(cached) :]
        return Costs(cached, 1.0, 1 - sum(map(cached.__contains__, latest)) / len(latest))


class Yesterday(Live):
    """The same rule, with costs that are fixed at midnight from all the requests of the day."""

    def costs_of(self, requests, cache):
        return None

    def post(self, now):
        if now % 86_400 == 0:
            self.feed.update({name: self.whole(own) for name, own in self.requests.items() if own})
            self.requests = {region: [] for region in self.requests}

    def whole(self, requests):
        titles, counts = np.unique(requests, return_counts=True)
        sizes = np.array([self.sizes[title] for title in titles], float)
        return marginal_costs(titles.tolist(), 1.0 * counts, Cache(sizes, self.capacity))
