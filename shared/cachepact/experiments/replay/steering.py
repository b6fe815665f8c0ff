"""A log's views through each location's LRU cache, as they were and as a feed would steer them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints
from cachepact.bargaining.caches.kind import Cache, Requests
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.errors import InputError
from cachepact.experiments.replay.followers import find_followers
from cachepact.experiments.replay.lists import Lists
from cachepact.experiments.replay.video import files_of
from cachepact.experiments.replay.views import Lines, views_of
from cachepact.importers.cdn import caches as modelled
from cachepact.importers.cdn.demand import Demand
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import percent
from cachepact.serving.feed.costs import TURNOVERS, marginal_costs
from cachepact.serving.feed.reader import EVERY_REGION, Feed
from cachepact.serving.feed.rule import Costs

EVERY = 300
"""The seconds between two feeds."""
_LEAST_CHANGE = 0.01
"""A location's costs are not worked out again until this part of their window is new."""
_PRIOR_PLAYS = 4
"""A video's size is drawn towards the mean by so many plays, as it is in a feed."""
_NOTABLE, _LEAST_COUNTED = 0.05, 0.5


class Rule(NamedTuple):
    """The arguments of ``rerank``, and the follows lost for each part of a list's quality lost."""

    weight: float
    min_quality: float
    loss: float


class Outcome(NamedTuple):
    """For each view that counts: its GB, and whether it took place, missed and was moved.

    ``quality`` is that of each list that was followed before the steering.
    """

    size: Floats
    is_kept: Bools
    is_missed: Bools
    is_moved: Bools
    quality: Floats


@dataclass(frozen=True, eq=False)
class _Edge:
    """A location's views, and its cache. ``age`` is in seconds, and NaN if it has no such limit."""

    views: Ints
    capacity: float
    age: float
    held: float

    def scaled(self, factor: float) -> "_Edge":
        return replace(self, capacity=factor * self.capacity, age=factor * self.age)


class SteeredLog:
    """A log with its followers and caches, and the draws that all rules share.

    Attributes:
        counts: Whether each view counts. Those that first fill a cache do not.
    """

    def __init__(
        self,
        lines: Lines,
        start: float,
        demand: Demand,
        caches: Sequence[modelled.Cache],
        lists: Lists,
        seed: int,
    ) -> None:
        rng, self.lists, self.seed = np.random.default_rng(seed), lists, seed
        views = views_of(lines, demand.items, demand.size, rng)
        self.time, self.item = start + views.seconds, views.item
        self.title = lists.item.lookup(demand.items).astype(np.int64)
        if (is_unknown := self.title < 0).all():
            raise InputError(
                f"none of the lists' titles, such as {lists.item[0][:100]!r}, is in the log, which "
                f"has such as {demand.items[0][:100]!r}; --item takes a title's id from its path"
            )
        self.title[is_unknown] = len(views.size) + lists.item.codes[is_unknown]
        mean = views.size[self.item].mean()
        self.size = np.append(views.size, np.full(len(lists.item.labels), mean))
        self.names, self.pieces = np.arange(len(self.size)).astype(str), demand.pieces
        if self.pieces:
            # Or else the steering would seek out titles whose few viewers happened to leave early.
            plays = np.bincount(self.item, minlength=len(self.size))
            self.size = (plays * self.size + _PRIOR_PLAYS * mean) / (plays + _PRIOR_PLAYS)
            rest = np.ones(len(self.size) - len(demand.items))
            self.pieces = replace(self.pieces, retention=np.append(self.pieces.retention, rest))

        self.edges, self.counts = [], np.zeros(len(self.item), np.bool_)
        place, file = {name: at for at, name in enumerate(views.locations)}, self._files(self.item)
        for cache in caches:
            if len(own := np.flatnonzero(views.location == place[cache.location.name])):
                self.edges.append(edge := self._fitted(own, file, cache, demand.period))
                self.counts[own] = self._is_warm(edge, self._misses(edge, own, self.item, file))
        if self.counts.mean() < _LEAST_COUNTED:
            raise InputError(
                f"the log is too short for its caches: {percent(1 - self.counts.mean())} of its "
                "views only fill them, and steering acts through what they evict. Take a longer "
                "log, or check --capacity and --eviction-age"
            )
        self.followers = find_followers(lists, self.title, self.time, self.item, rng)
        self.candidate = np.full(len(self.item), -1)
        self.candidate[self.followers.view] = self.followers.candidate
        self.stay, self.choice = rng.random((2, len(self.item)))

    def play(self, rule: Rule) -> Outcome:
        """Steer every location by its own feed, and serve the views that are left."""
        item, quality = self.item.copy(), np.ones(len(self.item))
        is_kept, is_missed = np.ones((2, len(item)), np.bool_)
        for edge in self.edges if rule.weight else ():
            self._steer(edge, rule, item, quality, is_kept)
        file = self._files(item)
        for edge in self.edges:
            if len(own := edge.views[is_kept[edge.views]]):
                is_missed[own] = self._misses(edge, own, item, file)
        at, is_moved = self.counts, (item != self.item) & is_kept
        is_missed, followed = is_missed & is_kept, quality[at & (self.candidate >= 0)]
        return Outcome(self.size[item[at]], is_kept[at], is_missed[at], is_moved[at], followed)

    def _steer(self, edge: _Edge, rule: Rule, item: Ints, quality: Floats, is_kept: Bools) -> None:
        """Change the views that followed a list, in order of time, since each moves later feeds."""
        views, lists, feed, known = edge.views, self.lists, Feed(), 0
        tick, window = self.time[views] // EVERY, TURNOVERS * edge.held
        window = math.ceil(window / self.size[self.item[views]].mean()) or 1
        followed = np.flatnonzero(self.candidate[views] >= 0)
        owners = lists.owner[self.candidate[views[followed]]]
        columns = views[followed], tick.searchsorted(tick[followed]), owners
        made: dict[int, tuple[list[int], list[int], float]] = {}
        for view, end, owner in zip(*(column.tolist() for column in columns), strict=True):
            if end - known > _LEAST_CHANGE * min(window, end):
                latest, known, made = views[max(0, end - window) : end], end, {}
                if len(latest := latest[is_kept[latest]]):
                    seconds = self.time[views[end]] - self.time[latest[0]]
                    feed.update({EVERY_REGION: self._costs(edge, item[latest], seconds)})
            if owner not in made:
                made[owner] = self._reranked(feed, owner, rule)
            leaving, entering, quality[view] = made[owner]
            is_kept[view] = self.stay[view] >= rule.loss * (1 - quality[view])
            if item[view] in leaving:
                item[view] = entering[int(self.choice[view] * len(entering))]

    def _reranked(self, feed: Feed, owner: int, rule: Rule) -> tuple[list[int], list[int], float]:
        """Return the titles that leave a list, those that enter it, and its new quality."""
        own, slots = slice(*self.lists.offsets[owner : owner + 2]), int(self.lists.slots[owner])
        scores = dict(zip(self.title[own].tolist(), self.lists.score[own].tolist(), strict=True))
        best, shown = [*scores][:slots], feed.rerank(None, scores, slots, *rule[:2])
        if not (entering := [title for title in shown if title not in best]):
            return [], [], 1.0
        quality = sum(scores[title] for title in shown) / sum(scores[title] for title in best)
        return [title for title in best if title not in shown], entering, quality

    def _costs(self, edge: _Edge, latest: Ints, seconds: float) -> Costs:
        titles, views = np.unique(latest, return_counts=True)
        pieces = self.pieces and self.pieces.of(titles)
        cache = Cache(self.size[titles], edge.capacity, edge.age / seconds, None, pieces)
        return marginal_costs(self.names[titles].tolist(), views.astype(np.float64), cache)

    def _files(self, item: Ints) -> Ints:
        return files_of(item, self.pieces, self.seed)

    def _misses(self, edge: _Edge, views: Ints, item: Ints, file: Ints) -> Bools:
        """Return whether each of a location's views misses in a cache that starts empty."""
        link, served = np.zeros(len(views), np.int64), np.full(len(views), -1)
        capacity, own = np.array([edge.capacity]), np.unique(file[views], return_inverse=True)[1]
        requests = Requests(own, self.time[views], self.size[item[views]], link, link + 1, link[:1])
        limits = capacity, np.array([edge.age])
        LRU.serve(requests._replace(limit=capacity), np.ones(1, np.bool_), *limits, served)
        return served < 0

    def _is_warm(self, edge: _Edge, is_missed: Bools) -> Bools:
        """Return whether the cache had begun to evict before each of its views."""
        taken = np.cumsum(self.size[self.item[edge.views]] * is_missed)
        is_warm: Bools = self.time[edge.views] - self.time[0] > edge.age
        is_warm[1:] |= taken[:-1] > edge.capacity
        return is_warm

    def _fitted(self, views: Ints, file: Ints, cache: modelled.Cache, period: float) -> _Edge:
        """Return the cache as stated, or else the one that hits as often as the log's did.

        The model's own fit is only the start, since it sees little of the bursts in a log.
        """
        model = cache.model
        held = float((model.piece_size * LRU.occupancy(model, cache.rate).held).sum())
        edge = _Edge(views, cache.capacity, cache.age * period, held)
        if not cache.is_fitted or (wanted := cache.location.hit_rate) is None:
            return edge
        low, high, tried, size = -4.0, 4.0, [], self.size[self.item[views]]
        for _ in range(11):
            own = edge.scaled(math.exp(middle := (low + high) / 2))
            is_missed = self._misses(own, views, self.item, file)
            warm = size * self._is_warm(own, is_missed)
            excess = 1 - warm @ is_missed / warm.sum() - wanted if warm.any() else math.inf
            low, high = (middle, high) if excess < 0 else (low, middle)
            tried.append((abs(excess), own))
        gap, edge = min(tried, key=lambda pair: pair[0])
        if _NOTABLE < gap < math.inf and len(views) > _NOTABLE * len(self.item):
            warn_user(
                f"no LRU cache hits as the one at {cache.location.name!r} did; the nearest is "
                f"{100 * gap:.0f} points off."
            )
        return edge if math.isinf(edge.capacity) else replace(edge, held=edge.capacity)
