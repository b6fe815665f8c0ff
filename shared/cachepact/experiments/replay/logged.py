"""A real log's requests, in their own order, with the declared share of them steered by a policy.

A log does not say which requests followed a list. In each place, those for a listed item are taken
to, until the declared number is reached. If the log has too few, other requests make up the rest,
before as well as after the deal. Under the policy such a request keeps its item with that pair's
probability, and otherwise goes to one of the items that are new in its user's list.

A location's lines for one title count as one request each time they add up to its size. Locations
are matched to regions by name or, with links by user, to the users' first caches. The summary has
the steered share as ``steered``, and the part that other requests made up as ``imposed``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.bargaining.caches.static import first_holder
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.deal import OTHER_REGIONS, fees
from cachepact.errors import InputError
from cachepact.experiments.replay.deals import pick
from cachepact.experiments.replay.estimates import BATCHES, Comparison, compare
from cachepact.experiments.replay.reactive import declared_kind
from cachepact.experiments.replay.trace import Tally, Topology, Trace, drawn_hits
from cachepact.experiments.replay.video import files_of, origin_costs
from cachepact.experiments.replay.views import Lines, Views, rounded, views_of
from cachepact.outputs.words import count, percent
from cachepact.protocol.sparse import Sparse

PROFIT, HIT_RATE, OVERALL_HIT_RATE = "CDN profit", "CDN hit rate", "CDN hit rate, all requests"
_NOTABLE = 0.05


class Offered(NamedTuple):
    """What a CDN is asked to sign. ``placement`` is that of its static caches."""

    discount: float
    policy: Sparse
    placement: Floats


@dataclass(frozen=True)
class LogReplay:
    """The figures of a policy that was replayed into a log.

    Attributes:
        steered: The share of the requests that follow a list.
        imposed: The part of those that are not in the log for their listed item.
    """

    requests: int
    steered: float
    imposed: float
    comparisons: list[Comparison]
    caveats: list[str]

    def figure(self, name: str) -> Comparison:
        """Return a figure on the caches as they are declared."""
        return next(own for own in self.comparisons if own.figure == name)


def replay_log(
    cdn: CdnParty,
    offered: Offered,
    lines: Lines,
    seed: int = 0,
    revenue: Floats | None = None,
    others: Sequence[str] = (),
) -> LogReplay:
    """Replay a log into empty caches, before and after. Money is scaled to one period.

    Args:
        revenue: The CP's, for each pair, if it is known.
        others: Further kinds of cache, beside the declared one.
    """
    traffic = _Traffic(cdn, lines, np.random.default_rng(seed))
    today = Offered(offered.discount, cdn.agenda.baseline_policy, cdn.network.placement)
    before, after = (traffic.trace(own, revenue) for own in (today, offered))
    kinds = list(dict.fromkeys([declared_kind(before.topology), *others]))
    comparisons, caveats = compare(before, after, kinds, warm_up=0)
    requests, steered = len(traffic.item), len(traffic.prompted)
    imposed = traffic.imposed / (steered or 1)
    if traffic.unreached:
        caveats.append(
            f"left out: {count(traffic.unreached, 'request')} at locations that are no region or "
            "cache of the CDN's tables."
        )
    if imposed > _NOTABLE:
        caveats.append(
            f"the log lacks {percent(imposed)} of the requests that today's lists are declared to "
            "draw, so they replace others, and the figures before are not the log's own. Is it of "
            "another time than the lists?"
        )
    if steered < (1 - _NOTABLE) * traffic.declared - 3 * traffic.declared**0.5:
        caveats.append(
            f"only {percent(steered / traffic.declared)} of the declared requests are steered, as "
            "the log has too few at their users' locations."
        )
    return LogReplay(requests, steered / requests, imposed, comparisons, caveats)


class _Traffic:
    """The draws that no policy changes. The routes are the users', and then the regions'.

    Attributes:
        prompted: The requests that follow a list, and ``pair`` each one's pair in today's lists.
    """

    def __init__(self, cdn: CdnParty, lines: Lines, rng: np.random.Generator) -> None:
        self.cdn, agenda, caches = cdn, cdn.caches.agenda, cdn.caches
        views = views_of(lines, agenda.items, agenda.size, rng)
        home, place, route = _places(cdn, views, rng)
        kept = route >= 0
        self.unreached, self.size = int((~kept).sum()), views.size
        self.item, self.route, place = views.item[kept], route[kept], place[kept]
        if len(self.item) < BATCHES:
            raise InputError(
                f"the log has {count(len(self.item), 'whole request')} at the locations of the "
                f"CDN's tables, and a replay needs {BATCHES}; the log's locations are such as "
                f"{lines.locations[0][:100]!r}"
            )
        if (self.item >= len(agenda.size)).all():
            raise InputError(
                f"none of the log's items, such as {lines.items[0][:100]!r}, is in the deal; read "
                "the log with the item pattern with which it was imported"
            )

        user = agenda.user_of(agenda.baseline)
        rate = agenda.slot_weight[user]
        unprompted = caches.unprompted.sum()
        if cdn.network.popularity is not None:
            unprompted = caches.unprompted_total(np.ones(len(agenda.size)))
        self.requests = float(rate.sum() + unprompted) or 1.0
        rate = rate * len(self.item) / self.requests
        self.declared = float(rate.sum())
        # Rounded in the order of the cells, so that each has its declared number to within one.
        cell = home[user] * len(self.size) + agenda.item[agenda.baseline]
        order = np.lexsort((rng.random(len(cell)), cell))
        drawn = np.repeat(order, rounded(rate[order], rng))

        request = _match(cell[drawn], place * len(self.size) + self.item, rng)
        lacking, free = np.flatnonzero(request < 0), place.copy()
        free[request[request >= 0]] = -1
        request[lacking] = _match(home[user[drawn[lacking]]], free, rng)
        self.imposed = int((request[lacking] >= 0).sum())
        self.prompted, drawn = request[request >= 0], drawn[request >= 0]
        self.pair, self.route[self.prompted] = agenda.baseline[drawn], user[drawn]
        self.stay, self.choice = rng.random((2, len(drawn)))
        self.luck_seed = int(rng.integers(1 << 63))

        network, regions = cdn.network, cdn.network.regions
        self.links = network.links if regions is None else network.links.joined(regions.links)
        self.links = self.links._replace(origin=origin_costs(caches, self.links.origin))
        seconds = views.seconds[kept]
        period = (seconds[-1] - seconds[0]) * self.requests / len(seconds)
        self.clock = seconds / ((regions and regions.period) or period or 1.0)
        age = network.eviction_age
        room = np.where(np.isnan(age), network.capacity, agenda.size @ caches.held_today)
        self.topology = Topology(
            *self.links[:2], room, network.policies, age, True, network.capacity
        )

    def trace(self, offered: Offered, revenue: Floats | None) -> Trace:
        agenda, links, policy = self.cdn.agenda, self.links, offered.policy.nonzero()
        is_new = agenda.baseline_policy.at(policy.index) == 0
        new, user = Sparse(policy.index[is_new], policy.value[is_new]), self.route[self.prompted]
        moves = self.stay >= policy.dense(agenda.pairs)[self.pair]
        moves &= agenda.per_user(new.index, new.value)[user] > 0
        pair, item = self.pair.copy(), self.item.copy()
        pair[moves] = pick(new, agenda.offsets, user[moves], self.choice[moves])
        item[self.prompted] = agenda.item[pair]
        size, prompted = self.size[item], np.zeros(len(item), np.bool_)
        prompted[self.prompted] = True
        fee = size * self.cdn.offer.price
        fee[self.prompted[moves]] *= 1 - offered.discount  # (3.5)
        held = np.pad(offered.placement, ((0, len(self.size) - len(offered.placement)), (0, 0)))
        holds = drawn_hits(held, item, self.luck_seed)

        def tally(served: Ints | None) -> dict[str, Tally]:
            if served is None:
                ends = links.offsets[self.route], links.offsets[self.route + 1]
                served = first_holder(links.cache, *ends, holds)
            hit, figures = served >= 0, {}
            cost = np.where(hit, np.append(links.cost, 0.0)[served], links.origin[self.route])
            if revenue is not None:
                earned = np.zeros(len(item))
                earned[self.prompted] = revenue[pair] - fee[self.prompted]
                figures["CP profit"] = Tally(self.requests * earned)
            return figures | {
                PROFIT: Tally(self.requests * (fee - size * cost)),
                HIT_RATE: Tally((hit & prompted).astype(float), prompted),
                OVERALL_HIT_RATE: Tally(hit.astype(float), np.ones(len(hit), np.bool_)),
            }

        expected = _expected(self.cdn, offered, revenue)
        file = files_of(item, self.cdn.network.pieces, self.luck_seed)
        return Trace(self.topology, file, size, self.route, tally, expected, holds, self.clock)


def _expected(cdn: CdnParty, offered: Offered, revenue: Floats | None) -> dict[str, float]:
    (discount, policy, held), caches, agenda = offered, cdn.caches, cdn.agenda
    requests, price = caches.demand(policy)[2], cdn.offer.price
    paid = fees(agenda, price, policy, discount)
    profit = paid + caches.unprompted_fees(price) - caches.cost(policy, held)
    held = caches.held(policy, held)
    return {
        "CP profit": 0.0 if revenue is None else float(requests @ revenue[policy.index]) - paid,
        PROFIT: profit,
        HIT_RATE: caches.hit_rate(policy, held),
        OVERALL_HIT_RATE: caches.overall_hit_rate(policy, held),
    }


def _places(cdn: CdnParty, views: Views, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """Return each user's place, and each request's place and route, or −1 if it has no route.

    A place is a location that is named like a region or, with links by user, like a user's first
    cache. All other locations and users make up one more place.
    """
    network, agenda, regions = cdn.network, cdn.agenda, cdn.network.regions
    if regions is not None:
        names, own = regions.names, regions.of(agenda)
    else:
        first = np.append(network.link_cache, -1)[network.link_offsets[:-1]]
        names, own = network.caches, np.where(np.diff(network.link_offsets) > 0, first, -1)
    rest, position = len(names), {name: at for at, name in enumerate(names)}
    place = np.array([position.get(name, rest) for name in views.locations])[views.location]
    home = np.where(np.isin(own, place), own, rest)

    route, weighted = np.full(len(place), -1), np.flatnonzero(agenda.weight)
    users = weighted[np.argsort(home[weighted], kind="stable")]
    offsets = np.searchsorted(home[users], np.arange(rest + 2))
    drawn = np.diff(offsets)[place] > 0
    weights = Sparse(np.arange(len(users)), agenda.weight[users])
    route[drawn] = users[pick(weights, offsets, place[drawn], rng.random(int(drawn.sum())))]
    if regions is not None:
        route[place < rest] = len(home) + place[place < rest]
        if OTHER_REGIONS in position:
            is_other = (place == rest) & (~drawn | (home < rest).any())
            route[is_other] = len(home) + position[OTHER_REGIONS]
    return home, place, route


def _match(wanted: Ints, offered: Ints, rng: np.random.Generator) -> Ints:
    """Match each wanted key to a random, unused position with it in ``offered``, or else to −1."""
    supply, demand = (np.lexsort((rng.random(len(keys)), keys)) for keys in (offered, wanted))
    keys, stock = wanted[demand], np.append(offered[supply], -2)
    at = np.searchsorted(stock[:-1], keys) + np.arange(len(keys)) - np.searchsorted(keys, keys)
    at = at.clip(max=len(offered))
    found = np.empty(len(wanted), np.int64)
    found[demand] = np.where(stock[at] == keys, np.append(supply, -1)[at], -1)
    return found
