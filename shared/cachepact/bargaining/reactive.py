"""A CDN's caches when some are reactive, so that what they hold follows from the requests.

A user's links end at the first reactive cache. Its occupancies h then enter the delivery cost (3.2)
as a static cache's shares do, and it sees the requests that the static caches before it let pass.
Each cache's kind gives h from the request rates r and their miss penalties m. What a shield saves
on the misses is taken off the cost, and its slope off each edge's externality.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Codes, Floats, Ints, Matrix
from cachepact.bargaining.caches.timing import Timing
from cachepact.bargaining.deal import Links, Network
from cachepact.bargaining.placement import Caches, fill_cache, held_items
from cachepact.bargaining.savings import Demand, Savings
from cachepact.bargaining.states import CacheModels
from cachepact.compiled import kernel
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.blocks import in_threads
from cachepact.protocol.sparse import Sparse

_THREADED_ITEMS = 10_000
"""With fewer items, a cache's model takes less time than handing it to a thread."""


class Margin(NamedTuple):
    """The occupancies and externalities that one more request meets, with a row for each item.

    Attributes:
        held: The static caches' shares and the reactive caches' occupancies.
        externality: What it costs the other requests at a reactive cache, for each unit of size.
    """

    held: Floats
    externality: Floats


class Equilibrium(NamedTuple):
    """The steady state under one policy.

    Attributes:
        listed: For unprompted requests and the pairs in today's lists.
        steered: For the other pairs. It differs only at a cache with a ``Timing``.
        held: The mean of the two over the requests.
        cost: That of delivering all requests, and ``unprompted_cost`` its unprompted part as if
            there were no shields.
        shielded: The size that shields serve, and ``shield_saving`` what that takes off the cost.
    """

    listed: Margin
    steered: Margin
    held: Floats
    cost: float
    unprompted_cost: float
    shielded: float
    shield_saving: float


class _Load(NamedTuple):
    """r and m, with a row for each reactive cache."""

    rate: Floats
    penalty: Floats


class ReactiveCaches(Caches):
    """Delivery costs at the steady state. A ``placement`` is 0 in the reactive caches' columns."""

    def __init__(self, network: Network, agenda: Agenda) -> None:
        super().__init__(network, agenda)
        self.reactive = np.flatnonzero(network.fills_itself)
        self._latest: tuple[Floats, _Load, float] | None = None
        self._settled: tuple[Sparse, Floats, Equilibrium] | None = None

    @cached_property
    def today(self) -> Equilibrium:
        return self.equilibrium(self.agenda.baseline_policy, self.network.placement)

    @property
    def held_today(self) -> Floats:
        return self.today.held

    @cached_property
    def unprompted_today(self) -> float:
        return self.today.unprompted_cost

    def equilibrium(self, policy: Sparse, placement: Floats) -> Equilibrium:
        """Return the steady state, which must not be changed: the latest one is kept."""
        last = self._settled
        if not (last and last[1] is placement and last[0].same_as(policy)):
            last = policy, placement, self._equilibrium(self.demand(policy), placement)
            self._settled = last
        return last[2]

    def held(self, policy: Sparse, placement: Floats) -> Floats:
        return self.equilibrium(policy, placement).held

    def cost(self, policy: Sparse, placement: Floats) -> float:
        return self.equilibrium(policy, placement).cost

    def loads(self, policy: Sparse, placement: Floats) -> dict[int, Floats]:
        """Return r and m for the whole period, by reactive cache."""
        load = self._load(self.demand(policy), placement)
        return dict(zip(self.reactive.tolist(), np.stack(load, axis=1), strict=True))

    def window_loads(
        self, policy: Sparse, placement: Floats
    ) -> Iterator[tuple[int, float, Floats]]:
        """Yield each reactive cache with each window's length, and its part of r and m."""
        for cache, classes in self._classes(self.demand(policy), placement).items():
            if timing := self._timing.get(cache):
                for window, length in enumerate(timing.length):
                    yield cache, length, timing.within(window, self._profiles[cache], classes)
            else:
                yield cache, 1.0, classes[0]

    def marginal_costs(self, starts: Ints, item: Codes, margin: Margin) -> Floats:
        """Return what one more unit of size adds to the cost, for each user's items in turn."""
        row = np.repeat(self._rows(self.links), np.diff(starts))
        extra = margin.externality[item, self.reactive[row]] * (row >= 0)
        costs: Floats = self.unit_costs(starts, item, margin.held) + extra
        return costs

    def fitted_to(self, measured: Floats, served: "ReactiveCaches") -> tuple[Network, Floats]:
        """Return the network whose caches have these hit rates, and the rates reached.

        Args:
            served: Caches whose load today is the one under which the rates were measured.
        """
        models = replace(served._models, network=self.network, unprompted=self._unprompted)
        return models.fitted_to(measured, served._loads_today)

    def mean_within_age(self, requests: Floats) -> Floats:
        """Return, by cache, how many of some requests fall within one eviction age today.

        ``requests`` has a period's count for each pair of today's lists. Each cache averages them
        over the requests that those lists send it.
        """
        starts, item, drawn = self.demand(self.agenda.baseline_policy)
        total, count = (
            self._prompted_load((starts, item, own), self.network.placement).rate.sum(axis=1)
            for own in (drawn * requests, drawn)
        )
        ages, mean = np.minimum([*self._ages_today.values()], 1), np.zeros(len(self.windows))
        mean[self.reactive] = ages * total / np.maximum(count, 1e-300)
        return mean

    @cached_property
    def most_from_shields(self) -> float:  # type: ignore[override]
        if not (shields := self.network.shields):
            return 0.0
        agenda = self.agenda
        largest = np.maximum.reduceat(agenda.size[agenda.item], agenda.offsets[:-1])
        volume = self.unprompted_total(agenda.size) + float(agenda.weight * agenda.follow @ largest)
        return volume * max(float(own.saving.max()) for own in shields) - self.today.shield_saving

    def most_demanded(self, policy: Sparse, placement: Floats, multiple: float) -> Floats:
        """Return the placement, with each reactive cache's most requested items added.

        Each takes a ``multiple`` of the size that it really holds under the policy.
        """
        size, demand = self.agenda.size, self.demand(policy)
        held = self._equilibrium(demand, placement).steered.held
        rates = self._load(demand, placement).rate
        for cache, rate in zip(self.reactive, rates, strict=True):
            if (own := held[:, cache]).min() < 1:
                room = multiple * float((size * own).sum())
                held[:, cache] = fill_cache(rate * (own > 0), size, room, own)
        return held

    @cached_property
    def windows(self) -> Floats:
        counts = np.ones(len(self.network.caches))
        for cache, timing in self._timing.items():
            counts[cache] = len(timing.length)
        return counts

    @cached_property
    def room(self) -> Floats:
        """The most that each cache can hold, in all its windows together.

        Since h ≤ r·T, a shared cache holds no more than is requested of it within its age.
        """
        agenda, network = self.agenda, self.network
        volumes = [(self.links, agenda.weight * agenda.follow * agenda.size.max())]
        volumes += [(g, requests * (p @ agenda.size)) for g, requests, p in self.profiles]
        requested = np.zeros(len(self.reactive))
        for links, volume in volumes:
            row = self._rows(links)
            requested += np.bincount(row[row >= 0], volume[row >= 0], len(self.reactive))
        for cache, timing in self._timing.items():
            requested[np.searchsorted(self.reactive, cache)] /= timing.length.min()
        room = network.capacity * self.windows
        room[self.reactive] = np.fmin(
            room[self.reactive], network.eviction_age[self.reactive] * requested
        )
        return np.where(network.fills_itself & (network.capacity < agenda.size.min()), 0.0, room)

    def _improved(self, policy: Sparse, savings: Savings) -> Floats:
        """Keep a refill only if it helps: it takes the reactive caches as fixed, yet moves them."""
        start = savings.placement.copy()
        placement = super()._improved(policy, savings)
        return placement if self.cost(policy, placement) < self.cost(policy, start) else start

    def _sweep(self, savings: Savings, part: float) -> bool:
        if self.network.fills_itself.all():
            return False
        savings.hold(self._equilibrium(savings.demand, savings.placement.copy()).held)
        changed = super()._sweep(savings, part)
        savings.hold(savings.placement * ~self.network.fills_itself)
        return changed

    def _equilibrium(self, demand: Demand, placement: Floats) -> Equilibrium:
        size, (unprompted, unprompted_cost) = self.agenda.size, self._base(placement)
        cost = self.prompted_cost(demand, placement) + unprompted_cost
        listed = steered = Margin(placement.copy(), np.zeros_like(placement))
        held, classes = listed.held, self._classes(demand, placement)
        if self._timing:
            steered, held = Margin(placement.copy(), np.zeros_like(placement)), placement.copy()
        each = in_threads if len(size) >= _THREADED_ITEMS else map
        states = list(each(self._states, classes.keys(), classes.values()))
        for row, (cache, load) in enumerate(classes.items()):
            first, second = states[row]
            (rate, penalty), new = load.sum(axis=0) if self._timing else load[0], load[1]
            listed.held[:, cache], listed.externality[:, cache] = first
            if self._timing:
                part = np.divide(new[0], rate, out=np.zeros(len(size)), where=rate > 0)
                held[:, cache] = first[0] + part * (second[0] - first[0])
                steered.held[:, cache], steered.externality[:, cache] = second
                cost -= float((size * (second[0] - first[0]) * new[1]).sum())
            cost -= float((size * first[0] * penalty).sum())
            unprompted_cost -= float((size * first[0] * unprompted.penalty[row]).sum())
        shielded = saving = 0.0
        for shield in self.network.shields:
            (volume, _, saved), slopes = self._models.shielded(shield, classes)
            shielded, saving = shielded + volume, saving + saved
            listed.externality[:, shield.edges] -= slopes[0].T
            if steered is not listed:
                steered.externality[:, shield.edges] -= slopes[1].T
        return Equilibrium(listed, steered, held, cost - saving, unprompted_cost, shielded, saving)

    def _classes(self, demand: Demand, placement: Floats) -> dict[int, Floats]:
        """Return each reactive cache's r and m, for the requests that stay and those steered.

        Only a cache with a ``Timing`` tells them apart. The others have all in the first class.
        """
        classes = np.zeros((len(self.reactive), 2, 2, len(self.agenda.size)))
        classes[:, 0, 0], classes[:, 0, 1] = self._load(demand, placement)
        if self._timing:
            timed = np.isin(self.reactive, [*self._timing])
            new = self._prompted_load(self._outside_baseline(demand), placement)
            classes[timed, 1] = np.stack(new, axis=1)[timed]
            classes[timed, 0] = np.maximum(classes[timed, 0] - classes[timed, 1], 0)
        return dict(zip(self.reactive.tolist(), classes, strict=True))

    def _states(self, cache: int, load: Floats) -> Floats:
        if not self.network.starts_from_today:
            return self._models.states(cache, load)
        today, age = self._loads_today[cache], self._ages_today[cache]
        return self._models.states_from(today, age, cache, load)

    @cached_property
    def _models(self) -> CacheModels:
        profiles = self._profiles if self._timing else {}
        return CacheModels(self.network, self.agenda.size, profiles, self._unprompted)

    @cached_property
    def _unprompted(self) -> dict[int, Floats]:
        if not (self.network.pieces and self.network.pieces.repeats):
            return {}
        rates = self._base(self.network.placement)[0].rate
        return dict(zip(self.reactive.tolist(), rates, strict=True))

    @cached_property
    def _loads_today(self) -> dict[int, Floats]:
        return self._classes(self.demand(self.agenda.baseline_policy), self.network.placement)

    @cached_property
    def _ages_today(self) -> dict[int, float]:
        rates = {cache: load[:, 0].sum(axis=0) for cache, load in self._loads_today.items()}
        return {cache: self._models.occupancy(cache, rate).age for cache, rate in rates.items()}

    @cached_property
    def _timing(self) -> dict[int, Timing]:
        return {
            c: timing for c, timing in self.network.timing.items() if self.network.fills_itself[c]
        }

    @cached_property
    def _profiles(self) -> dict[int, Floats]:
        """By cache, when steered requests come: as those for today's lists, which they replace."""
        today = self._prompted_load(
            self.demand(self.agenda.baseline_policy), self.network.placement
        )
        rates = dict(zip(self.reactive.tolist(), today.rate, strict=True))
        return {cache: timing.profile(rates[cache]) for cache, timing in self._timing.items()}

    def _outside_baseline(self, demand: Demand) -> Demand:
        listed = np.isin(self._keys(demand), self._keys(self.demand(self.agenda.baseline_policy)))
        return *demand[:2], demand[2] * ~listed

    def _keys(self, demand: Demand) -> Ints:
        starts, item, _ = demand
        return np.repeat(np.arange(len(starts) - 1) * len(self.agenda.size), np.diff(starts)) + item

    def _load(self, demand: Demand, placement: Floats) -> _Load:
        """Return the requests that reach each reactive cache."""
        base, own = self._base(placement)[0], self._prompted_load(demand, placement)
        return _Load(base.rate + own.rate, base.penalty + own.penalty)

    def _prompted_load(self, demand: Demand, placement: Floats) -> _Load:
        (starts, item, requests), links = demand, self.links
        shape = len(self.reactive), len(self.agenda.size)
        user = np.repeat(np.arange(len(links.origin)), np.diff(starts))
        row = self._rows(links)[user]
        reaches = row >= 0
        cell = (row * len(self.agenda.size) + item)[reaches]
        passing = (requests * self.missed(starts, item, placement))[reaches]
        rate, penalty = (
            np.bincount(cell, weight, shape[0] * shape[1]).astype(np.float64).reshape(shape)
            for weight in (passing, passing * _last_saving(links)[user[reaches]])
        )
        return _Load(rate, penalty)

    def unprompted_penalty(self, placement: Floats) -> Floats:
        """Return the part of m that is due to unprompted requests."""
        return self._base(placement)[0].penalty

    def _base(self, placement: Floats) -> tuple[_Load, float]:
        """Return the unprompted load, and its cost if the reactive caches held nothing."""
        if self._latest is None or self._latest[0] is not placement:
            load, held = np.zeros((2, len(self.reactive), len(placement))), held_items(placement)
            for groups, requests, popularity in self.profiles:
                row = self._rows(groups)
                used = np.unique(row[row >= 0])
                row = np.where(row >= 0, np.searchsorted(used, row), -1)
                for part, amount in zip(load, (requests, _last_saving(groups)), strict=True):
                    passing = _passing(groups, row, amount, placement, *held, len(used))
                    part[used] += passing * popularity
            self._latest = placement, _Load(*load), self.unprompted_cost(placement)
        return self._latest[1:]

    def _rows(self, links: Links) -> Ints:
        """Return the row of the reactive cache at which each user's or group's links end, or −1."""
        row = np.full(len(self.network.caches) + 1, -1)
        row[self.reactive] = np.arange(len(self.reactive))
        last = np.append(links.cache, -1)[links.offsets[1:] - 1]
        return row[np.where(np.diff(links.offsets) > 0, last, -1)]


def _last_saving(links: Links) -> Floats:
    """Return what a hit in the last cache saves on the origin, for the rows that have a link."""
    saving: Floats = links.origin - np.append(links.cost, 0.0)[links.offsets[1:] - 1]
    return np.maximum(saving, 0)


@kernel
def _passing(
    groups: Links, row: Ints, amount: Floats, placement: Matrix, starts: Ints, held: Ints, rows: int
) -> Floats:
    """Sum the groups' amounts by reactive cache and item, each times the part that reaches it.

    That part is 1 but for the items in a group's static caches: ``held[starts[j]:starts[j + 1]]``.
    """
    offsets, caches = groups.offsets, groups.cache
    whole, absorbed = np.zeros(rows), np.zeros((rows, len(placement)))
    for group in range(len(row)):
        if row[group] < 0:
            continue
        whole[row[group]] += amount[group]
        for own in range(offsets[group], offsets[group + 1] - 1):
            for entry in range(starts[caches[own]], starts[caches[own] + 1]):
                part = placement[held[entry], caches[own]]
                for link in range(offsets[group], own):
                    part *= 1.0 - placement[held[entry], caches[link]]
                absorbed[row[group], held[entry]] += amount[group] * part
    for cache in range(rows):
        for item in range(len(placement)):
            rest = whole[cache] - absorbed[cache, item]
            absorbed[cache, item] = rest if rest > 1e-12 * whole[cache] else 0.0
    return absorbed
