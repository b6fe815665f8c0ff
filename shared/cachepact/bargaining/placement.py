"""A CDN's caches: what a placement costs, and a better one for a given demand."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Codes, Floats, Ints
from cachepact.bargaining.deal import Network
from cachepact.compiled import kernel
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.sparse import Sparse

_PARTS, _SWEEPS = 6, 5

_Demand = tuple[Ints, Codes, Floats]


class Links(NamedTuple):
    """Links by user, cheapest first, as in ``Network``."""

    offsets: Ints
    cache: Codes
    cost: Floats
    origin: Floats


class Caches:
    """Delivery costs and placements for one CDN's network and agenda.

    Unprompted demand is weight · (1 − α) · p for every user and item. It is never spelled out:
    users who try the same caches in the same order are one group, since K is linear in the costs.
    """

    def __init__(self, network: Network, agenda: Agenda) -> None:
        self.network, self.agenda = network, agenda
        self.links = Links(
            network.link_offsets, network.link_cache, network.link_cost, network.origin_cost
        )

    def hit_rate(self, policy: Sparse, placement: Floats) -> float:
        """The share of recommended requests that a cache serves, each counted once."""
        starts, item, requests = self._demand(policy)
        misses = self.links._replace(
            cost=np.zeros(len(self.links.cost)), origin=np.ones(len(self.links.origin))
        )
        missed = (requests * _costs(misses, starts, item, placement)).sum()
        return float(1 - missed / requests.sum()) if requests.any() else 0.0

    def unprompted_cost(self, placement: Floats) -> float:
        """Σ weight (1 − α) p σ K(X)."""
        volume = self.popularity * self.agenda.size
        return _group_cost(self.groups, placement, np.flatnonzero(placement.any(axis=1)), volume)

    def unprompted_fees(self, price: float) -> float:
        return float(price * self.unprompted.sum() * (self.popularity * self.agenda.size).sum())

    def place(self, policy: Sparse) -> Floats:
        """A placement for the policy's and the unprompted demand, never dearer than today's.

        The caches fill side by side, a part at a time, so that none takes all the best items
        before its neighbours choose.
        """
        today, demand = self.network.placement, self._demand(policy)
        placement = np.zeros_like(today)
        for part in range(1, _PARTS):
            self._sweep(placement, demand, part / _PARTS)
        placement = self.improve(policy, placement)
        is_cheaper = self._cost(demand, placement) < self._cost(demand, today)
        return placement if is_cheaper else self.improve(policy, today)

    def improve(self, policy: Sparse, start: Floats) -> Floats:
        """A placement that serves the same demand at no more than ``start`` does."""
        placement, demand = start.copy(), self._demand(policy)
        for _ in range(_SWEEPS):
            if not self._sweep(placement, demand, 1.0):
                break
        return placement

    def _sweep(self, placement: Floats, demand: _Demand, part: float) -> bool:
        """Refill ``part`` of each cache in turn, and say whether anything moved.

        The cost is linear in one cache's shares, so each refill is a fractional knapsack. Of items
        that save the same, those in the cache now or today stay.
        """
        changed, held = False, placement.any(axis=1)
        for cache, capacity in enumerate(self.network.capacity):
            saving = _group_savings(self.groups, cache, placement, np.flatnonzero(held))
            saving *= self.popularity
            _add_savings(self.links, cache, placement, *demand, saving)
            old = placement[:, cache].copy()
            present = old + 2 * self.network.placement[:, cache]
            new = fill_cache(saving, self.agenda.size, part * capacity, present)
            changed |= bool(np.abs(new - old).max() > 1e-9)
            placement[:, cache] = new
            held |= new > 0
        return changed

    def _cost(self, demand: _Demand, placement: Floats) -> float:
        starts, item, requests = demand
        costs = requests * self.agenda.size[item] * _costs(self.links, starts, item, placement)
        return float(costs.sum()) + self.unprompted_cost(placement)

    def savings_if_alone(self) -> Floats:
        """What each item in each cache would save on unprompted demand if no other cache had it."""
        groups = self.groups
        saving = np.repeat(groups.origin, np.diff(groups.offsets)) - groups.cost
        by_cache = np.bincount(groups.cache, saving, minlength=len(self.network.caches))
        return np.outer(self.popularity * self.agenda.size, by_cache)

    @property
    def popularity(self) -> Floats:
        popularity = self.network.popularity
        return np.zeros(len(self.agenda.size)) if popularity is None else popularity

    @property
    def unprompted(self) -> Floats:
        """Each user's requests outside the recommendations."""
        return self.agenda.weight * (1 - self.agenda.follow)

    @cached_property
    def groups(self) -> Links:
        """One row for each order of caches, its costs summed over its users' unprompted demand."""
        offsets, cache, cost, origin = self.links
        degree = np.diff(offsets)
        user = np.repeat(np.arange(len(degree)), degree)
        rank = np.arange(len(cache)) - offsets[user]
        orders = np.full((len(degree), degree.max(initial=1)), -1, dtype=np.int32)
        orders[user, rank] = cache
        orders, group = np.unique(orders, axis=0, return_inverse=True)
        group = group.ravel()
        starts = np.concatenate(([0], np.cumsum((orders >= 0).sum(axis=1))))
        summed = np.bincount(starts[group[user]] + rank, cost * self.unprompted[user], starts[-1])
        return Links(
            starts,
            orders[orders >= 0],
            summed.astype(np.float64),
            np.bincount(group, origin * self.unprompted).astype(np.float64),
        )

    def _demand(self, policy: Sparse) -> _Demand:
        """Recommended requests by user: where each user starts, the items and the amounts."""
        starts = np.searchsorted(policy.index, self.agenda.offsets)
        weight = np.repeat(self.agenda.slot_weight, np.diff(starts))
        return starts, self.agenda.item[policy.index], weight * policy.value


def fill_cache(saving: Floats, size: Floats, capacity: float, present: Floats) -> Floats:
    """The shares that save most, given each item's saving for a unit of size."""
    useful = np.flatnonzero((saving > 0) | (present > 0))
    most = int(capacity / size.min()) + 1 if size.min() > 0 else len(useful)
    if most < len(useful):
        useful = useful[saving[useful] >= np.partition(saving[useful], -most)[-most]]
    order = useful[np.lexsort((-present[useful], -saving[useful]))]
    room = capacity - (np.cumsum(size[order]) - size[order])
    shares = np.zeros(len(size))
    shares[order] = np.clip(room / np.maximum(size[order], 1e-300), 0, 1)
    shares[shares < 1e-12] = 0
    return shares


def placement_columns(
    network: Network, agenda: Agenda, placement: Floats
) -> dict[str, list[str] | list[float]]:
    """The columns of ``placement.csv``."""
    cache, item = np.nonzero(placement.T)
    return {**_names(network, agenda, cache, item), "share": placement[item, cache].tolist()}


def change_columns(
    network: Network, agenda: Agenda, placement: Floats
) -> dict[str, list[str] | list[float]]:
    """What to fetch into and evict from each cache to get from today's placement to this one."""
    change = placement - network.placement
    cache, item = np.nonzero(np.abs(change.T) > 1e-12)
    return {
        **_names(network, agenda, cache, item),
        "action": np.where(change[item, cache] > 0, "fetch", "evict").tolist(),
        "share": np.abs(change[item, cache]).tolist(),
    }


def _names(network: Network, agenda: Agenda, cache: Ints, item: Ints) -> dict[str, list[str]]:
    return {
        "cache": [network.caches[j] for j in cache.tolist()],
        "item": [agenda.items[i] for i in item.tolist()],
    }


@kernel
def _cost(links: Links, user: int, first: int, shares: Floats) -> float:
    """K of (3.2) over the user's links from ``first`` on."""
    cost: float = links.origin[user]
    for link in range(links.offsets[user + 1] - 1, first - 1, -1):
        share = shares[links.cache[link]]
        cost = share * links.cost[link] + (1.0 - share) * cost
    return cost


@kernel
def _saving(links: Links, user: int, link: int, shares: Floats) -> float:
    """How much K falls as the share in the link's cache goes from 0 to 1."""
    saving: float = _cost(links, user, link + 1, shares) - links.cost[link]
    for cheaper in range(links.offsets[user], link):
        saving *= 1.0 - shares[links.cache[cheaper]]
    return saving


@kernel
def _costs(links: Links, starts: Ints, item: Codes, placement: Floats) -> Floats:
    costs = np.empty(len(item))
    for user in range(len(links.origin)):
        for entry in range(starts[user], starts[user + 1]):
            costs[entry] = _cost(links, user, links.offsets[user], placement[item[entry]])
    return costs


@kernel
def _add_savings(
    links: Links,
    cache: int,
    placement: Floats,
    starts: Ints,
    item: Codes,
    requests: Floats,
    saving: Floats,
) -> None:
    for user in range(len(links.origin)):
        for link in range(links.offsets[user], links.offsets[user + 1]):
            if links.cache[link] == cache:
                for entry in range(starts[user], starts[user + 1]):
                    shares = placement[item[entry]]
                    saving[item[entry]] += requests[entry] * _saving(links, user, link, shares)


@kernel
def _group_savings(groups: Links, cache: int, placement: Floats, held: Ints) -> Floats:
    """Each item's saving in ``cache``, for a unit of popularity and size."""
    elsewhere, alone = np.zeros(len(held)), 0.0
    for group in range(len(groups.origin)):
        for link in range(groups.offsets[group], groups.offsets[group + 1]):
            if groups.cache[link] == cache:
                alone += groups.origin[group] - groups.cost[link]
                for j in range(len(held)):
                    elsewhere[j] += _saving(groups, group, link, placement[held[j]])
    saving = np.full(len(placement), alone)
    for j in range(len(held)):
        saving[held[j]] = elsewhere[j]
    return saving


@kernel
def _group_cost(groups: Links, placement: Floats, held: Ints, volume: Floats) -> float:
    total, everything = 0.0, volume.sum()
    for group in range(len(groups.origin)):
        origin = groups.origin[group]
        total += origin * everything
        for item in held:
            cost = _cost(groups, group, groups.offsets[group], placement[item])
            total -= volume[item] * (origin - cost)
    return total
