"""A proven upper bound, by Lagrangian relaxation.

Two inequalities make the objective linear in the placement x. For any price μ ≥ 0 of a user's
slot, the sum of their N best values V is at most N·μ + Σ (V − μ)⁺. Write g for what an edge then
adds to its pair: (value − μ)⁺ − (base − μ)⁺ + extra. For any price η ≥ 0 of being served, the
largest g among a pair's placed files is at most η + Σ x·(g − η)⁺. What remains is a fractional
knapsack for each cache, so *any* prices prove a bound, and the search for good prices cannot make
it wrong. The bound is a dual value of the linear relaxation, so it holds for fractional x too.

Prices are found by the volume algorithm (Barahona and Anbil, 2000) on a working set of files,
which grows until the files outside it no longer matter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints
from cachepact.compiled import kernel
from cachepact.planning.core.graph import Graph, restrict
from cachepact.planning.core.greedy import Placement
from cachepact.planning.core.state import state_of

ROUNDS = 8
STEPS = 60
"""Steps of the volume algorithm in each round."""
BREADTH = 2.0
"""Each round, the files that would fill the caches this many times join the working set."""
SMOOTHING = 0.1
"""The weight of the newest subgradient in the direction."""


class Priced(NamedTuple):
    """The relaxation at one set of prices."""

    bound: float
    worth: Floats  # For each file.
    share: Floats  # For each file, in its cache's fractional knapsack.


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
        _price_service(graph, placed, prices)
        priced = _relax(graph, prices)
        return cls(graph, prices, priced, priced, np.flatnonzero(placed), placed.astype(np.float64))

    def widen(self) -> tuple[Graph, Ints]:
        """Add the files that the latest prices favour. Return the set's graph and its pairs."""
        graph = self.graph
        favoured = _pack(graph, self.latest.worth, BREADTH * graph.capacity)
        self.files = np.union1d(self.files, np.flatnonzero(favoured))
        return restrict(graph, self.files)

    def descend(self, part: Graph, pairs: Ints, known: Placement, enough: float) -> None:
        """Lower the bound on the working set, down to ``enough``, then prove it on all files."""
        users = len(part.slots)
        index = np.concatenate((np.arange(users), users + pairs))
        centre, share = self.prices[index], self.share[self.files]
        trial, scale = np.empty_like(centre), _scales(part, centre)
        priced = _relax(part, centre)
        lowest, direction = priced.bound, np.zeros_like(centre)
        _blend(part, centre, priced.share, direction, 1.0)
        failures = 0
        for step in range(STEPS):
            if lowest <= enough:
                break
            _step(centre, direction, scale, self.pace * (lowest - known.gain), trial)
            priced = _relax(part, trial)
            weight = max(SMOOTHING, 1 / (step + 2))
            _blend(part, trial, priced.share, direction, weight)
            share += weight * (priced.share - share)
            if priced.bound < lowest:
                centre, trial, lowest, failures = trial, centre, priced.bound, 0
                self.pace = min(self.pace * 1.2, 2.0)
            elif (failures := failures + 1) % 3 == 0:
                self.pace *= 0.7
        self.prices[index], self.share[self.files] = centre, share
        self.latest = _relax(self.graph, self.prices)
        self.best = min(self.best, self.latest, key=lambda priced: priced.bound)

    def contenders(self, gain: float) -> Ints:
        """The files that a placement which gains more than ``gain`` could hold."""
        graph, (bound, worth, share) = self.graph, self.best
        # Room in a cache costs the density of the best file that its knapsack left out.
        rent = np.zeros(len(graph.capacity))
        np.maximum.at(rent, graph.cache[share < 1], (worth / graph.size)[share < 1])
        shortfall = rent[graph.cache] * graph.size - worth
        return np.flatnonzero(bound - shortfall >= gain * (1 - 1e-9))


def _relax(graph: Graph, prices: Floats) -> Priced:
    worth, constant = _worth(graph, prices)
    share = _pack(graph, worth, graph.capacity)
    return Priced(constant + float((worth * share).sum()), worth, share)


def _pack(graph: Graph, worth: Floats, capacity: Floats) -> Floats:
    """Each file's share in its cache's fractional knapsack."""
    files = np.flatnonzero(worth > 0)
    order = files[np.argsort(-worth[files] / graph.size[files], kind="stable")]
    return _take_in_order(graph, order, capacity.copy())


@kernel
def _take_in_order(graph: Graph, order: Ints, room: Floats) -> Floats:
    share = np.zeros(len(graph.size))
    for file in order:
        taken = min(graph.size[file], room[graph.cache[file]])
        room[graph.cache[file]] -= taken
        share[file] = taken / graph.size[file]
    return share


@kernel
def _added(value: float, extra: float, base: float, slot_price: float) -> float:
    """g, what an edge adds to its pair."""
    return max(value - max(base, slot_price), 0.0) + extra


@kernel
def _worth(graph: Graph, prices: Floats) -> tuple[Floats, float]:
    """Each file's value in the knapsack, and the part of the bound that no file affects."""
    users = len(graph.slots)
    slot, service = prices[:users], prices[users:]
    constant = 0.0
    for user in range(users):
        constant += graph.slots[user] * slot[user]
    for pair in range(len(service)):
        constant += service[pair]
        if graph.base[pair] > 0:
            constant += max(graph.base[pair] - slot[graph.owner[pair]], 0.0)
            constant -= graph.base[pair]
    worth = graph.bonus.copy()
    for file in range(len(worth)):
        total = 0.0
        for edge in range(np.uint64(graph.start[file]), np.uint64(graph.start[file + 1])):
            pair, price = np.uint32(graph.pair[edge]), slot[np.uint32(graph.user[edge])]
            added = _added(graph.value[edge], graph.extra[edge], graph.base[pair], price)
            total += max(added - service[pair], 0.0)
        worth[file] += total
    return worth, constant


@kernel
def _blend(graph: Graph, prices: Floats, share: Floats, direction: Floats, weight: float) -> None:
    """Move ``direction`` towards the subgradient: each slot's and pair's supply less its use."""
    users = len(graph.slots)
    for user in range(users):
        direction[user] += weight * (graph.slots[user] - direction[user])
    for pair in range(len(graph.base)):
        direction[users + pair] += weight * (1 - direction[users + pair])
        if graph.base[pair] > 0 and graph.base[pair] > prices[graph.owner[pair]]:
            direction[graph.owner[pair]] -= weight
    for file in range(len(share)):
        if share[file] == 0:
            continue
        for edge in range(graph.start[file], graph.start[file + 1]):
            user, pair = graph.user[edge], graph.pair[edge]
            value, base, price = graph.value[edge], graph.base[pair], prices[user]
            if _added(value, graph.extra[edge], base, price) > prices[users + pair]:
                direction[users + pair] -= weight * share[file]
                if base <= price < value:
                    direction[user] -= weight * share[file]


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


@kernel
def _scales(graph: Graph, prices: Floats) -> Floats:
    """How far each price may sensibly move. They differ by many orders of magnitude."""
    users = len(graph.slots)
    scale = np.zeros(len(prices))
    seen = np.zeros(len(graph.base), np.bool_)
    contested = np.zeros(len(graph.base), np.bool_)
    for edge in range(len(graph.pair)):
        user, pair = graph.user[edge], graph.pair[edge]
        value, base = graph.value[edge], graph.base[pair]
        scale[user] = max(scale[user], (value - base) / max(graph.slots[user], 1))
        added = _added(value, graph.extra[edge], base, 0.9 * prices[user])
        scale[users + pair] = max(scale[users + pair], added, prices[users + pair])
        contested[pair], seen[pair] = seen[pair], True
    for pair in range(len(graph.base)):
        if not contested[pair]:  # With one edge, η = 0 is best.
            scale[users + pair] = 0.0
    return scale


@kernel
def _price_service(graph: Graph, placed: Bools, prices: Floats) -> None:
    """Set each pair's η to its second-best g among placed files, so that none counts twice."""
    users = len(graph.slots)
    best, second = np.zeros(len(graph.base)), prices[users:]
    for file in range(len(placed)):
        if not placed[file]:
            continue
        for edge in range(graph.start[file], graph.start[file + 1]):
            pair, price = graph.pair[edge], prices[graph.user[edge]]
            added = _added(graph.value[edge], graph.extra[edge], graph.base[pair], price)
            second[pair] = max(second[pair], min(added, best[pair]))
            best[pair] = max(best[pair], added)
