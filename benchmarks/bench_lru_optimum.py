"""Tiny LRU deals against the true optimum

SCIP solves Che's model to global optimality, on random deals of 4 users with 2 slots, 12 titles and
one cache for 3 of them. Each product is a part of SCIP's proven bound. The CDN's simulation before
signing is left out, as it would refuse most deals on so small a cache. It needs the `bench` extra.
"""

import math
from itertools import count, islice

import numpy as np
from scipy.optimize import brentq

import cachepact
from benchmarks.harness import table
from cachepact.bargaining.central import reactive
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.in_memory import InMemoryNegotiation
from tests.bargaining.helpers import che_gains

DEALS, GAP, SECONDS = 20, 1e-3, 60


def optimum(deal):
    """SCIP's best product and its bound on it, for a deal with one cache and titles of size 1."""
    from pyscipopt import Model, exp, quicksum

    agenda, network, (offer,) = deal.provider.agenda, deal.networks["cdn"], deal.terms.offers
    users, items = len(agenda.users), len(agenda.items)
    shape, w = (users, items), agenda.slot_weight
    assert np.array_equal(agenda.item, np.tile(np.arange(items), users))
    assert (agenda.size == 1).all()
    listed = agenda.baseline_policy.dense(agenda.pairs).reshape(shape)
    unprompted = np.outer(agenda.weight * (1 - agenda.follow), network.popularity)
    saving, capacity = network.origin_cost - network.link_cost, float(network.capacity[0])

    def age_under(rate):
        return brentq(lambda age: -np.expm1(-rate * age).sum() - capacity, 0, 1e6)

    today = unprompted + w[:, None] * listed
    missed_today = (saving @ today) @ np.exp(-today.sum(0) * age_under(today.sum(0)))

    model = Model()
    y = np.array([[model.addVar(lb=0, ub=1) for _ in range(items)] for _ in range(users)])
    for row, slots in zip(y, agenda.slots, strict=True):
        model.addCons(quicksum(row) == int(slots))
    demand = unprompted + w[:, None] * y
    # No title has more requests than if all lists had it, nor fewer than if none had.
    most, least = unprompted.sum(0) + w.sum(), unprompted.sum(0)
    age = model.addVar(lb=max(age_under(most), capacity / today.sum()), ub=age_under(least))
    miss, cost = ([model.addVar(lb=0, ub=top) for _ in range(items)] for top in (1, None))
    for item in range(items):
        rate = model.addVar(lb=least[item], ub=most[item])
        model.addCons(rate == quicksum(demand[:, item]))
        model.addCons(miss[item] == exp(-rate * age))
        model.addCons(cost[item] >= miss[item] * quicksum(saving * demand[:, item]))
    model.addCons(quicksum(miss) == items - capacity)

    rebate = offer.price * offer.low * quicksum((w[:, None] * (1 - listed) * y).ravel())
    revenue = w[:, None] * deal.provider.revenue.reshape(shape) * (y - listed)
    cp, cdn, mean = (model.addVar(lb=0) for _ in range(3))
    scale = 1e3  # SCIP's tolerances are absolute, and the gains are hundredths.
    model.addCons(cp <= scale * (quicksum(revenue.ravel()) + rebate))
    model.addCons(cdn <= scale * (missed_today - quicksum(cost) - rebate))
    model.addCons(mean * mean <= cp * cdn)
    model.setObjective(mean, "maximize")
    model.setParams({"limits/gap": GAP / 2, "limits/time": SECONDS, "display/verblevel": 0})
    model.optimize()
    best = np.array([model.getVal(each) for each in y.ravel()]).clip(0, 1)
    return product(deal, best), (model.getDualbound() / scale) ** 2


def product(deal, policy):
    """The product of a dense policy's gains, by the tests' own formulas."""
    gains = che_gains(deal, policy).values()
    return math.prod(gains) if min(gains) > 0 else 0.0


def ours(deal):
    """The products of ``solve`` and of the negotiation."""
    central = reactive.search(Market.of(deal, deal.terms), deal.terms.discounts()).policy
    negotiation = InMemoryNegotiation(deal)
    *_, last = negotiation.states()
    policies = central, negotiation.engine.conclude(last).policy
    return [product(deal, p.dense(deal.provider.agenda.pairs)) if p else 0.0 for p in policies]


def ratios():
    """For each deal that has one, SCIP's product and our two, as parts of SCIP's bound."""
    size = {"users": 4, "items": 12, "slots": 2, "caches": 1, "cache_size": 0.25}
    for seed in count():
        deal = cachepact.deal_scenario(**size, discount=0.1, policy="lru", seed=seed).deal()
        best, bound = optimum(deal)
        found = best, *ours(deal)
        assert max(found) <= bound * (1 + 1e-4) + 1e-12, "a product is above the proven bound"
        if best > 1e-9:
            yield np.divide(found, bound)


def run(deals=DEALS):
    columns = np.transpose(list(islice(ratios(), deals)))
    rows = [
        [name, f"{(own >= 0.99).sum()} of {deals}", f"{np.median(own):.3f}", f"{own.min():.3f}"]
        for name, own in zip(("SCIP", "`solve`", "`negotiate`"), columns, strict=True)
    ]
    return table(["Solver", "Within 1% of the bound", "Median", "Lowest"], rows)
