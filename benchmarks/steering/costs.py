"""A feed's costs straight from a simulation's requests, with no log in between."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cachepact.bargaining.caches.kind import Cache
from cachepact.serving.feed.costs import TURNOVERS, marginal_costs
from cachepact.serving.feed.rule import Costs


def latest_costs(
    requests: Sequence[Hashable], capacity: float, sizes: Mapping[Hashable, float] | None = None
) -> Costs:
    """Return the costs of a dedicated cache of whole files, given its requests, oldest first.

    Only the window at their end is read. Without ``sizes``, each title has the size 1.
    """
    wanted = TURNOVERS * capacity
    if sizes is None:
        counts = Counter(requests[-math.ceil(wanted) :])
    else:
        counts = Counter()
        for title in reversed(requests):
            counts[title] += 1
            if (wanted := wanted - sizes[title]) <= 0:
                break
    if not counts:
        return Costs({}, 1.0, 1.0)
    size = np.array([1.0 if sizes is None else sizes[title] for title in counts], float)
    rate = np.array([*counts.values()], float)
    return marginal_costs([*map(str, counts)], rate, Cache(size, capacity))
