"""Unequal power in every solver, against cvxpy's weighted geometric mean."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cachepact
from cachepact.bargaining.central.market import Market
from cachepact.inputs.terms import terms_from
from tests.bargaining.helpers import (
    che_gains,
    cut,
    gains_of,
    log_product,
    lru_deal,
    optimum,
    random_deal,
    thin_deals,
    with_power,
)

POWERS = [(1 / 3,), (4,), (0.01,), (100,), (0.5, 2), (3, 1, 0.2), (20, 10)]


def reached(deal, bargain, discounts=None):
    policy = bargain.sparse_policy.dense(deal.provider.agenda.pairs)
    return log_product(gains_of(deal, policy, discounts), deal.terms.power)


@pytest.mark.parametrize("powers", POWERS, ids=str)
def test_ccr_and_dcr_match_cvxpy(powers):
    agreed, slack = 0, 1e-7 * (1 + sum(powers))
    thin = [deal for deal in thin_deals() if len(deal.networks) == len(powers)]
    for deal in (*(random_deal(seed, cdns=len(powers)) for seed in range(4)), *thin[:2]):
        deal = with_power(deal, *powers)
        best, central, private = optimum(deal), cachepact.ccr(deal), cachepact.dcr(deal)
        assert central.status == private.status == ("no_deal" if best is None else "agreed")
        assert central.power == private.power == deal.terms.power
        if best is not None:
            agreed += 1
            assert reached(deal, central) == pytest.approx(best, abs=10 * slack)
            assert central.gap < 1e-6
            assert best - reached(deal, private) <= private.gap + slack <= 1e-4 + slack
            for bargain in (central, private):
                assert bargain.bound is None or np.log(bargain.bound) >= best - slack
                assert bargain.nash_product == pytest.approx(np.exp(reached(deal, bargain)))
    assert agreed


def test_equal_power_changes_no_bit():
    deal = random_deal(1)
    mapping = {"price": 0.11, "discount": 0.3}
    plain, equal = (
        replace(deal, terms=terms_from(mapping | power, "terms"))
        for power in ({}, {"power": {"cp": 0.7, "cdn": 0.7}})
    )
    for solver in (cachepact.ccr, cachepact.dcr):
        assert json.dumps(solver(equal).summary()) == json.dumps(solver(plain).summary())


@pytest.mark.parametrize("power", [0.2, 30])
def test_an_open_discount_is_chosen_by_the_weighted_product(power):
    deal = with_power(random_deal(1), power)
    grid = [cachepact.ccr(deal, discount=rho) for rho in np.arange(0.02, 0.6, 0.02)]
    best = max(reached(deal, b, (b.discount,)) for b in grid if b.status == "agreed")
    central, private = (solve(deal, discount="auto") for solve in (cachepact.ccr, cachepact.dcr))
    assert reached(deal, central, (central.discount,)) >= best - 1e-6
    assert reached(deal, private, (private.discount,)) >= best - 0.01 * (1 + power)
    equal = cachepact.ccr(random_deal(1), discount="auto").discount
    assert (central.discount - equal) * (power - 1) < 0


@pytest.mark.parametrize(("seed", "powers"), [(1, (0.2,)), (2, (5,)), (3, (0.5, 3))])
def test_the_bound_over_all_placements_holds(seed, powers):
    deal = with_power(random_deal(seed, cdns=len(powers), users=12, items=24), *powers)
    central = cachepact.ccrcache(deal)
    placements = {n: s.placement for n, s in central.settlements.items() if n != "cp"}
    assert np.log(central.nash_product) == pytest.approx(optimum(deal, None, placements), abs=1e-5)
    others = cachepact.ccr(deal), cachepact.dcr(deal, mode="ccrcache")
    assert others[0].nash_product <= central.nash_product
    assert max(central.nash_product, others[1].nash_product) <= central.bound


@pytest.mark.parametrize("solver", [cachepact.ccr, cachepact.dcr])
def test_on_lru_caches_each_power_gets_its_own_deal(solver):
    deals = [with_power(cut(lru_deal(3, users=12, items=24)), power) for power in (0.2, 5)]
    bargains = [solver(deal) for deal in deals]
    policies = [b.sparse_policy.dense(deals[0].provider.agenda.pairs) for b in bargains]
    for deal, bargain, order in zip(deals, bargains, (1, -1), strict=True):
        own, other = (log_product(che_gains(deal, y), deal.terms.power) for y in policies[::order])
        assert other < own == pytest.approx(np.log(bargain.nash_product))
        assert bargain.bound is None or own <= np.log(bargain.bound)


@pytest.mark.parametrize("power", [0.01, 100])
def test_at_the_edge_of_no_deal_every_case_is_decided(power):
    """The weaker party gets a hundredth of a gain that only just counts."""
    deal = with_power(random_deal(1), power)

    def costlier(fee):
        provider = deal.provider
        is_new = provider.agenda.baseline_policy.dense(provider.agenda.pairs) == 0
        return replace(deal, provider=replace(provider, revenue=provider.revenue - fee * is_new))

    low, high = 0.0, 1.0
    for _ in range(40):
        fee = (low + high) / 2
        market = Market.of(costlier(fee), deal.terms)
        if market.at(deal.terms.discounts()).solve().gap is None:
            high = fee
        else:
            low = fee
    assert cachepact.ccr(costlier(high)).status == "no_deal"
    assert cachepact.ccr(costlier(low)).status == "agreed"
