"""The search for prices that prove a low bound.

Prices are found by the volume algorithm (Barahona and Anbil, 2000) on a working set of files,
which grows until the files outside it no longer matter.
"""

from dataclasses import dataclass

import numpy as np

from cachepact.arrays import Bools, Floats, Ints
from cachepact.compiled import kernel
from cachepact.planning.core.graph import Graph, edge_count, restrict, view
from cachepact.planning.core.greedy import Placement
from cachepact.planning.core.prices import Priced, blend, pack, price_service, relax, scales
from cachepact.planning.core.state import state_of

STEPS = 60
"""Steps of the volume algorithm in each round."""
BREADTH = 2.0
"""Each round, the files that would fill the caches this many times join the working set."""
LEAST_PACE = 0.05
"""A round's first step aims to close at least this share of the gap."""
SMOOTHING = 0.1
"""The weight of the newest subgradient in the direction."""


@dataclass(eq=False)
class Relaxation:
    """The search for prices, one round at a time.

    Attributes:
        best: The relaxation with the lowest bound so far.
        files: The working set.
        share: For each file, an estimate of its share in the best fractional placement.
    """

    graph: Graph
    prices: Floats  # μ for each user, then η for each pair.
    best: Priced
    latest: Priced
    files: Ints
    share: Floats
    pace: float = 0.5

    @classmethod
    def around(cls, graph: Graph, placed: Bools) -> "Relaxation":
        """Start from the prices that a good placement suggests."""
        state, _ = state_of(graph, placed)
        prices = np.zeros(len(graph.slots) + len(graph.base))
        prices[: len(graph.slots)] = state.nth
        price_service(graph, placed, prices)
        priced = relax(graph, prices)
        return cls(graph, prices, priced, priced, np.flatnonzero(placed), placed.astype(np.float64))

    def widen(self) -> tuple[Graph, Ints | None]:
        """Add the files that the latest prices favour.

        Returns the set's graph and, if that is small enough to be worth a copy, its pairs.
        """
        graph = self.graph
        favoured = pack(graph, self.latest.worth, BREADTH * graph.capacity)
        self.files = np.union1d(self.files, np.flatnonzero(favoured))
        part = view(graph, self.files)
        return (
            restrict(graph, self.files) if 4 * edge_count(part) < len(graph.pair) else (part, None)
        )

    def descend(self, part: Graph, pairs: Ints | None, known: Placement, enough: float) -> None:
        """Lower the bound on the working set, down to ``enough``, then prove it on all files."""
        users = len(part.slots)
        index = slice(None) if pairs is None else np.concatenate((np.arange(users), users + pairs))
        centre, share = self.prices[index], self.share[self.files]
        trial, scale = np.empty_like(centre), scales(part, centre)
        priced = relax(part, centre)
        lowest, direction = priced.bound, np.zeros_like(centre)
        blend(part, centre, priced.share, direction, 1.0)
        failures, self.pace = 0, max(self.pace, LEAST_PACE)
        for step in range(STEPS):
            if lowest <= enough:
                break
            _step(centre, direction, scale, self.pace * (lowest - known.gain), trial)
            priced = relax(part, trial)
            weight = max(SMOOTHING, 1 / (step + 2))
            blend(part, trial, priced.share, direction, weight)
            share += weight * (priced.share - share)
            if priced.bound < lowest:
                centre, trial, lowest, failures = trial, centre, priced.bound, 0
                self.pace = min(self.pace * 1.2, 2.0)
            elif (failures := failures + 1) % 3 == 0:
                self.pace *= 0.7
        self.prices[index], self.share[self.files] = centre, share
        self.latest = relax(self.graph, self.prices)
        self.best = min(self.latest, self.best, key=lambda priced: priced.bound)

    def contenders(self, gain: float) -> Ints:
        """The files that a placement which gains more than ``gain`` could hold."""
        graph, (bound, worth, share) = self.graph, self.best
        # Room in a cache costs the density of the best file that its knapsack left out.
        rent = np.zeros(len(graph.capacity))
        np.maximum.at(rent, graph.cache[share < 1], (worth / graph.size)[share < 1])
        shortfall = rent[graph.cache] * graph.size - worth
        return np.flatnonzero(bound - shortfall >= gain * (1 - 1e-9))


@kernel
def _step(centre: Floats, direction: Floats, scale: Floats, fall: float, trial: Floats) -> None:
    """Write the prices at which the bound would be lower by ``fall``, if it were linear."""
    norm = 0.0
    for at in range(len(centre)):
        if centre[at] > 0 or direction[at] < 0:
            norm += scale[at] * direction[at] ** 2
    length = fall / norm if norm > 0 else 0.0
    for at in range(len(centre)):
        trial[at] = max(centre[at] - length * scale[at] * direction[at], 0.0)
