"""A cache's marginal costs, from its latest requests.

With the occupancy h and the externality e of the cache's model, one more request for a title of
size σ causes σ·(1 − h + e) of misses. Dividing by the mean size of a request gives μ, which has no
unit. For titles of one size in an LRU cache, μ = exp(−x)·(1 − x + κ).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cachepact.arrays import Floats
from cachepact.bargaining.caches.kind import Cache
from cachepact.bargaining.caches.lru import KIND as LRU
from cachepact.serving.feed.rule import SCALE, Costs

TURNOVERS = 20
"""The window holds the latest requests that deliver so many times what the cache holds.

It damps the steering: a shorter window herds the viewers, and a longer one lags behind them.
"""


def marginal_costs(titles: Sequence[str], requests: Floats, cache: Cache) -> Costs:
    """Return the costs of a cache that has had so many requests for each title in its window.

    The cache's ``age`` is a part of the window. A title that is not among ``titles`` is taken to
    have their mean size.
    """
    rate, size, pieces = np.append(requests, 0.0), np.append(cache.size, cache.size.mean()), None
    if cache.pieces:
        pieces = replace(cache.pieces, retention=np.append(cache.pieces.retention, 1.0))
    cache = cache._replace(size=size, pieces=pieces)
    held, externality = LRU.steady_state(cache, rate, rate)
    if held[-1] > 0:  # The window does not fill the cache, but a first request still misses.
        held, externality = LRU.steady_state(cache._replace(age=1.0), rate, rate)
    cost = size * (1 - held + externality) * (rate.sum() / (rate @ size))
    mean = round(float(rate @ cost / rate.sum()) * SCALE) / SCALE
    *own, unlisted = ((cost * SCALE).round() / SCALE + 0.0).tolist()
    listed = {title: mu for title, mu in zip(titles, own, strict=True) if mu != unlisted}
    return Costs(listed, unlisted, mean)
