"""A video service and its CDN, played a month at a time."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from benchmarks.video import caches, player
from benchmarks.video.audience import LOCATIONS, Audience
from benchmarks.video.catalogue import LAST_DAY, Catalogue
from benchmarks.video.specs import DAY, DAYS, MONTH, WARM_MONTHS

EDGE, SHIELD, ORIGIN = range(3)


@dataclass(frozen=True)
class Month:
    """A month that was played.

    Attributes:
        plays: The table of ``Audience.plays``, with each play's ``gb`` and ``revenue``.
        requests: ``time``, ``play``, ``object``, ``location``, ``bytes`` and ``source``.
        history: Every request that the caches have seen, these included.
        steered: Whether the lists were a deal's, so that plays from them are tagged.
    """

    number: int
    plays: pl.DataFrame
    requests: pl.DataFrame
    history: pl.DataFrame
    steered: bool

    def gb(self, since=-np.inf):
        """What the edges, the shield and the origin served."""
        requests = self.requests.filter(pl.col("time") >= since)
        return np.bincount(requests["source"], requests["bytes"], minlength=3) / 1e9


class Service:
    """A service whose caches are sized and warm.

    ``edge_limit`` and ``shield_limit`` are in bytes, or in seconds for caches that drop the idle.
    """

    def __init__(self, spec):
        self.spec = spec
        self.catalogue = Catalogue(spec)
        self.audience = Audience(spec, self.catalogue)
        self._warming = pl.concat(
            self._requests(month, None, 0)[1] for month in range(-WARM_MONTHS, 0)
        )
        rate = self._warming["bytes"].sum() / (WARM_MONTHS * MONTH)
        self._others = [
            caches.other_customers(
                -WARM_MONTHS * MONTH, LAST_DAY * DAY, 10 * rate / spec.locations, spec.rng(cache)
            )
            for cache in range(spec.locations + 1)
        ]
        self.edge_limit = _size(self._warming, self._edge_hits, spec.hit_rate)
        if spec.shield:
            misses = self._warming.filter(~self._edge_hits(self._warming, self.edge_limit))
            self.shield_limit = _size(misses, self._shield_hits, spec.shield)

    def play(self, recommend=None, after=None, draw=0):
        """Play the month ``after`` another, from the caches that it left, or else month 0.

        ``recommend(user, ranked, rng)`` gives each list, and by default the top of ``ranked``.
        Months of one number and ``draw`` have the same viewers at the same times, who pick the
        same places and are as patient, whatever is recommended.
        """
        number = after.number + 1 if after else 0
        plays, requests = self._requests(number, recommend, draw)
        history = pl.concat([after.history if after else self._warming, requests])
        source = np.where(self._edge_hits(history, self.edge_limit), EDGE, ORIGIN)
        if self.spec.shield:
            missed = np.flatnonzero(source == ORIGIN)
            source[missed[self._shield_hits(history[missed], self.shield_limit)]] = SHIELD
        plays = plays.with_columns(
            gb=np.bincount(requests["play"], requests["bytes"], len(plays)) / 1e9,
            revenue=self.catalogue.revenue[plays["title"].to_numpy()],
        )
        requests = requests.with_columns(source=source[-len(requests) :])
        return Month(number, plays, requests, history, recommend is not None)

    def days(self, after, rerank=None):
        """Play the month ``after`` another, and yield each day as a ``Month`` once it has ended.

        ``rerank(location, scores)`` gives each list. A viewer follows it only with the chance of
        its relevance over the best list's, and otherwise plays nothing. No draw depends on it.
        The plays are the whole month's, with that ``relevance`` and whether they were ``played``
        that day. There is no shield.
        """
        spec, catalogue, audience = self.spec, self.catalogue, self.audience
        number = after.number + 1
        plays, candidates = audience.plays(number, None, 0), audience.candidates(number)
        title, mood = plays["title"].to_numpy().copy(), spec.rng("moods").random(len(plays))
        quality, index = np.ones(len(plays)), {item: at for at, item in enumerate(catalogue.ids)}
        history = after.history.filter(pl.col("time") >= (number - 2) * MONTH)
        for day in range(number * DAYS, (number + 1) * DAYS):
            today = plays.with_row_index().filter(pl.col("time") // DAY == day)
            listed = today.drop_nulls("position").select("index", "user", "location", "position")
            for play, user, location, position in listed.iter_rows() if rerank else ():
                own = candidates[user][catalogue.available(day)[candidates[user]]]
                scores = {catalogue.ids[at]: float(audience.scores[user, at]) for at in own}
                shown, best = rerank(LOCATIONS[location], scores), [*scores.values()][: spec.slots]
                title[play] = index[shown[position - 1]]
                quality[play] = sum(scores[item] for item in shown) / sum(best)
            at = today["index"].to_numpy().astype(int)
            requests = self._made(today.with_columns(title=title[at]), spec.rng("players", day))
            requests = requests.with_columns(play=at[requests["play"].to_numpy()])
            requests = requests.filter((mood < quality)[requests["play"].to_numpy()])
            history = pl.concat([history, requests]).sort("time", maintain_order=True)
            source = np.where(self._edge_hits(history, self.edge_limit), EDGE, ORIGIN)
            served = history.with_columns(source=source).filter(pl.col("time") // DAY == day)
            so_far = plays.with_columns(title=title, relevance=quality)
            so_far = so_far.with_columns(
                played=pl.Series(mood < quality) & (pl.col("time") // DAY == day)
            )
            yield Month(number, so_far, served, history, steered=False)

    def profits(self, month, discounted=frozenset()):
        """The CP's profit, the CDN's and the rebate, given the ``discounted`` (user, item) ids."""
        spec, users, items = self.spec, self.audience.ids, self.catalogue.ids
        listed = month.plays.drop_nulls("position").select("user", "title", "gb").iter_rows()
        volume = sum(gb for user, title, gb in listed if (users[user], items[title]) in discounted)
        rebate, served = spec.price * spec.discount * volume, month.gb()
        due = spec.price * served.sum() - rebate
        cost = served @ [spec.edge_cost, spec.shield_cost, spec.origin_cost]
        return month.plays["revenue"].sum() - due, due - cost, rebate

    def _requests(self, month, recommend, draw):
        plays = self.audience.plays(month, recommend, draw)
        requests = self._made(plays, self.spec.rng("players", month, draw))
        within = requests.filter(pl.col("time") < (month + 1) * MONTH)
        return plays, within.sort("time", maintain_order=True)

    def _made(self, plays, rng):
        requests = player.requests(self.spec, self.catalogue, plays, rng)
        return requests.with_columns(
            location=plays["location"].gather(requests["play"]),
            bytes=self.catalogue.bytes[requests["object"].to_numpy()],
        )

    def _edge_hits(self, requests, limit):
        objects, times, location = (requests[c].to_numpy() for c in ("object", "time", "location"))
        hits = np.empty(len(requests), bool)
        for here in range(self.spec.locations):
            own = location == here
            hits[own] = self._hits(objects[own], times[own], limit, self._others[here])
        return hits

    def _shield_hits(self, requests, limit):
        objects, times = requests["object"].to_numpy(), requests["time"].to_numpy()
        return self._hits(objects.copy(), times.copy(), limit, self._others[-1])

    def _hits(self, objects, times, limit, others):
        sizes = self.catalogue.bytes
        if self.spec.cache == "idle":
            return caches.idle(objects, times, len(sizes), limit)
        if self.spec.cache == "crowded":
            return caches.crowded(objects, times, sizes, limit, others)
        return caches.lru(objects, sizes, limit)


def _size(requests, hits, target):
    """The limit at which the last month of warming has the ``target`` byte hit rate."""
    weights = (requests["bytes"] * (requests["time"] >= -MONTH)).to_numpy()
    low, high = 1e2, 1e14
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        if np.average(hits(requests, middle), weights=weights) < target:
            low = middle
        else:
            high = middle
    return high
