"""A news site, whose recommender is live, and a site with steady demand."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.steering.world import CANDIDATES, TICK, Site

HOUR, MEGABYTE = 3600, 10**6


def news(clicks, start):
    """Make a site of clicks, with the columns ``user``, ``title``, ``region`` and ``time``.

    Every tick, the recommender counts how often in the last hour a reader clicked two articles
    one after the other, in either order. Beside an article it offers those with the highest
    counts. That hour's popularity, scaled to at most 1, is added to break ties and fill the list.
    It learns from the given clicks alone, and not from those that its lists bring.
    """
    clicks = clicks.sort("time", maintain_order=True)
    (titles, title), (regions, region) = (
        np.unique(clicks[name].to_numpy(), return_inverse=True) for name in ("title", "region")
    )
    time, names = clicks["time"].to_numpy().astype(float), [str(own) for own in titles]
    earlier = clicks.with_row_index().select(pl.col("index").shift().over("user"))["index"]
    earlier = earlier.cast(pl.Int64).fill_null(-1).to_numpy()
    shown, candidates = np.empty(len(time), int), []
    for now in np.unique(time // TICK) * TICK:
        since, first, end = np.searchsorted(time, [now - HOUR, now, now + TICK])
        known, code, popularity = np.unique(
            title[since:first], return_inverse=True, return_counts=True
        )
        pages, page = np.unique(title[first:end], return_inverse=True)
        row = np.full(len(titles), len(pages))
        row[pages] = np.arange(len(pages))
        scores = np.tile(popularity / popularity.max(initial=1), (len(pages) + 1, 1))
        later = np.flatnonzero(earlier[since:first] >= since)
        pair = code[later], code[earlier[since + later] - since]
        for one, other in pair, pair[::-1]:
            np.add.at(scores, (row[known[one]], other), 1)
        scores[row[known], np.arange(len(known))] = 0
        shown[first:end] = len(candidates) + page
        candidates += _best(scores[:-1], [names[own] for own in known])
    size, places = np.full(len(names), MEGABYTE), [str(own) for own in regions]
    return Site(names, places, size, time, region, title, shown, candidates, start)


def steady(ratings, views, seed=0):
    """Make a site of one region from a table of ``user`` and ``title``, with a view a second.

    Each view is of a title in proportion to its ratings, by any user alike. A user's candidates
    never change: they are the unrated titles with the highest scores in a factorisation of rank 20.
    The first twentieth of the views only warms the cache.
    """
    (_, user), (titles, title) = (
        np.unique(ratings[name].to_numpy(), return_inverse=True) for name in ("user", "title")
    )
    rated, names = np.zeros((user.max() + 1, len(titles))), [str(own) for own in titles]
    rated[user, title] = 1
    tastes = np.linalg.eigh(rated @ rated.T)[1][:, -20:]
    candidates = _best(tastes @ (tastes.T @ rated) * (1 - rated), names)
    rng, size = np.random.default_rng([seed, 1]), np.full(len(names), MEGABYTE)
    drawn = rng.choice(title, views), rng.integers(len(candidates), size=views)
    time, region = 1.5e9 + np.arange(views), np.zeros(views, int)
    return Site(names, ["edge"], size, time, region, *drawn, candidates, time[views // 20])


def with_unequal_sizes(site):
    """Give the titles log-normal sizes of the same mean. One in twenty is 4 times the median."""
    size = np.random.default_rng(0).lognormal(0, 0.84, len(site.size))
    return replace(site, size=np.ceil(size * site.size.mean() / size.mean()).astype(int))


def _best(scores, names):
    order = np.argsort(-scores, axis=1, kind="stable")[:, :CANDIDATES]
    rows = zip(order.tolist(), np.take_along_axis(scores, order, 1).tolist(), strict=True)
    return [{names[at]: s for at, s in zip(*row, strict=True) if s > 0} for row in rows]
