"""A news site, whose recommender is live, and a site with steady demand."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from benchmarks.steering.world import CANDIDATES, Site

HOUR, MEGABYTE = 3600, 10**6
PAUSE = 1800
"""A click that comes so many seconds after the reader's last one starts a session."""


def news(clicks, start):
    """Make two sites of clicks, with the columns ``user``, ``title``, ``region`` and ``time``.

    In ``"clicks"``, every click is a page view, and may bring one more from its list. In
    ``"sessions"``, only the first click of a session is, and the viewer goes on from list to list.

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

    @cache
    def last_hour(now):
        since, end = np.searchsorted(time, [now - HOUR, now])
        known, code, views = np.unique(title[since:end], return_inverse=True, return_counts=True)
        later = np.flatnonzero(earlier[since:end] >= since)
        pairs = code[later], code[earlier[since + later] - since]
        both = np.r_[pairs], np.r_[pairs[::-1]]
        together = csr_array((np.ones(2 * len(later)), both), shape=[len(known)] * 2)
        return known, views / views.max(initial=1), together

    @cache
    def candidates(now, page):
        known, popularity, together = last_hour(now)
        scores, row = popularity.copy(), known.searchsorted(page)
        if row < len(known) and known[row] == page:
            own = slice(*together.indptr[row : row + 2])
            scores[together.indices[own]] += together.data[own]
            scores[row] = 0
        return _best(scores, known, names)

    size, places = np.full(len(names), MEGABYTE), [str(own) for own in regions]
    opens = (earlier < 0) | (time - time[earlier] >= PAUSE)
    return {
        name: Site(names, places, size, time[own], region[own], title[own], None, candidates, *rest)
        for name, own, *rest in (("clicks", slice(None), 1, start), ("sessions", opens, 20, start))
    }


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
    scores = tastes @ (tastes.T @ rated) * (1 - rated)
    best = [_best(own, np.arange(len(names)), names) for own in scores]
    rng, size = np.random.default_rng([seed, 1]), np.full(len(names), MEGABYTE)
    drawn = rng.choice(title, views), rng.integers(len(best), size=views)
    time, region = 1.5e9 + np.arange(views), np.zeros(views, int)
    start = time[views // 20]
    return Site(names, ["edge"], size, time, region, *drawn, lambda _, user: best[user], 1, start)


def with_unequal_sizes(site):
    """Give the titles log-normal sizes of the same mean. One in twenty is 4 times the median."""
    size = np.random.default_rng(0).lognormal(0, 0.84, len(site.size))
    return replace(site, size=np.ceil(size * site.size.mean() / size.mean()).astype(int))


def _best(scores, titles, names):
    top = np.argsort(-scores, kind="stable")[:CANDIDATES]
    pairs = zip(titles[top].tolist(), scores[top].tolist(), strict=True)
    return {names[title]: score for title, score in pairs if score > 0}
