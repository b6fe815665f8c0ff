"""Sealed bids on static caches, against cvxpy on the thesis's formulas."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cachepact.bargaining import shards
from cachepact.bargaining.central.ccr import solve_ccr
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.errors import InputError, Refusal
from cachepact.protocol import blocks
from cachepact.protocol.exchange import play
from cachepact.protocol.messages import Ability
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.stored import dump_state, load_outcome
from cachepact.protocol.terms import Terms
from tests.bargaining.helpers import (
    DEALS,
    feasible,
    gains_of,
    linear_gains,
    log_product,
    optimum,
    random_deal,
    thin_deals,
    with_power,
)
from tests.protocol.sealed.helpers import arbitrated, dense, plain, sealed, with_provider


def check_against_cvxpy(deal):
    (negotiation, outcome), best = sealed(deal), optimum(deal)
    assert outcome.status == ("no_deal" if best is None else "agreed")
    if best is not None:
        found = log_product(gains_of(deal, dense(deal, outcome)), deal.terms.power)
        assert found == pytest.approx(best, abs=1e-6)
        assert arbitrated(deal, negotiation, outcome.policy, outcome.discounts) <= outcome.gap
        assert outcome.gap == 1e-6
        negotiation.party_outcomes(outcome)
    return outcome.status


def agreeable(cdns=1, seeds=range(100), **options):
    deals = (random_deal(seed, cdns=cdns, **options) for seed in seeds)
    return next(deal for deal in deals if sealed(deal)[1].status == "agreed")


@pytest.mark.parametrize(("seed", "cdns"), DEALS[::2])
def test_the_deal_is_the_central_optimum(seed, cdns):
    check_against_cvxpy(random_deal(seed, cdns=cdns))


@pytest.mark.slow
def test_thin_deals_are_found_or_proven_not_to_exist():
    assert {check_against_cvxpy(deal) for deal in thin_deals()[:12]} == {"agreed", "no_deal"}


def test_eight_cdns_of_unequal_power_with_floors():
    deal = with_power(agreeable(8, range(3, 60), users=40), 0.5, 1, 0.25, 1, 1.5, 0.5, 1, 0.75)
    best = np.maximum.reduceat(deal.provider.relevance, deal.provider.agenda.offsets[:-1])
    assert check_against_cvxpy(with_provider(deal, floor=0.45 * best)) == "agreed"


def test_a_cdn_that_is_left_out_does_not_bid():
    deal = agreeable(3)
    deal = replace(deal, terms=deal.terms.without(["cdn1"]))
    assert check_against_cvxpy(deal) == "agreed"
    assert list(sealed(deal)[0].sent) == ["cp", "cdn0", "cdn2"]


@pytest.mark.parametrize(("cdns", "power"), [(1, 1), (1, 3), (3, 0.5)])
def test_an_open_discount_is_the_best_of_its_range(cdns, power):
    deal = with_power(agreeable(cdns), *[power] * cdns)
    negotiation, outcome = sealed(deal, discount="0.02:0.6")
    gains = gains_of(deal, dense(deal, outcome), outcome.discounts)
    found = log_product(gains, deal.terms.power)
    for discount in (0.1, 0.3, outcome.discount - 1e-3, outcome.discount, outcome.discount + 1e-3):
        assert (optimum(deal, (discount,) * cdns) or -math.inf) <= found + 1e-6
    central = solve_ccr(Market.of(deal, deal.terms.with_discount("0.02:0.6")))
    assert found == pytest.approx(math.log(central.nash_product), abs=1e-6)
    assert arbitrated(deal, negotiation, outcome.policy, outcome.discounts) <= outcome.gap
    assert outcome.curve == ()


def test_a_fixed_discount_binds_the_cdns_whose_own_is_open():
    deal = agreeable(2)
    first, second = deal.terms.offers
    deal = replace(deal, terms=Terms((first, replace(second, low=0.01, high=0.9))))
    outcome = sealed(deal)[1]
    assert outcome.discounts == (first.low, first.low)
    found = log_product(gains_of(deal, dense(deal, outcome), outcome.discounts))
    assert found == pytest.approx(optimum(deal, outcome.discounts), abs=1e-6)


def test_no_deal_is_proven_over_a_range_and_names_nobody():
    outcome = sealed(agreeable(2, sized=False), discount="0.8:0.95")[1]
    assert (outcome.status, outcome.discount, outcome.blockers) == ("no_deal", None, ())
    assert outcome.reason == "proven: no policy lets every party gain on these terms"


def best_by_cvxpy(deal, forms):
    y = cp.Variable(deal.provider.agenda.pairs)
    product = cp.geo_mean(cp.hstack([1e3 * (a @ y + c) for a, c in forms.values()]))
    mean = cp.Problem(cp.Maximize(product), feasible(deal, y)).solve(cp.CLARABEL)
    return len(forms) * math.log(mean / 1e3)


def test_the_gain_counts_from_the_outside_option():
    deal = agreeable(users=12, sized=False)
    noise = np.random.default_rng(0).normal(0, 0.004, deal.provider.agenda.pairs)
    deal = with_provider(deal, revenue=deal.provider.revenue + noise)
    y, forms = cp.Variable(deal.provider.agenda.pairs), linear_gains(deal)
    margin, constant = linear_gains(deal, (1e-12,))["cp"]
    alone = cp.Problem(cp.Maximize(margin @ y + constant), feasible(deal, y)).solve(cp.HIGHS)
    assert alone > 1e-4
    forms["cp"][1] -= alone
    policy = dense(deal, sealed(deal, holds_out=True)[1])
    found = sum(math.log(a @ policy + c) for a, c in forms.values())
    assert found == pytest.approx(best_by_cvxpy(deal, forms), abs=1e-6)


@pytest.mark.parametrize("discount", [None, "0.05:0.5"])
def test_a_linear_utility_of_ones_own_is_bid(discount):
    deal = agreeable(users=10)
    extra = np.random.default_rng(0).normal(0, 0.01, deal.provider.agenda.pairs)
    negotiation = InMemorySealed(deal, discount=discount)
    negotiation.adopt({"cp": lambda y, view: 3 * view.gain + extra @ y + 7})
    outcome = negotiation.run()
    forms, policy = linear_gains(deal, outcome.discounts), dense(deal, outcome)
    margin, constant = forms["cp"]
    forms["cp"] = 3 * margin + extra, 3 * constant - extra[deal.provider.agenda.baseline].sum()
    found = sum(math.log(a @ policy + c) for a, c in forms.values())
    assert found == pytest.approx(best_by_cvxpy(deal, forms), abs=1e-6)
    negotiation.party_outcomes(outcome)


@pytest.mark.parametrize(
    ("utility", "fault"),
    [
        (lambda y, view: view.gain - 0.01 * cp.sum_squares(y), "is not linear"),
        (lambda y, view: (view.gain, [y[0] <= 1]), "has constraints"),
    ],
)
def test_any_other_utility_is_refused_before_a_bid(utility, fault):
    negotiation = InMemorySealed(agreeable())
    negotiation.adopt({"cdn": utility})
    with pytest.raises(InputError, match=f"the utility of 'cdn' {fault}.*without sealed bids"):
        negotiation.run()
    assert not negotiation.bids


def test_a_user_without_traffic_keeps_todays_list():
    deal = agreeable(users=12)
    agenda = deal.provider.agenda
    weight = np.where(np.arange(12) % 3, agenda.weight, 0.0)
    deal = with_provider(deal, agenda=replace(agenda, weight=weight), floor=np.full(12, -np.inf))
    idle = np.repeat(weight == 0, np.diff(agenda.offsets))
    today = agenda.baseline_policy.dense(agenda.pairs)
    assert np.array_equal(dense(deal, sealed(deal)[1])[idle], today[idle])


def test_shards_and_blocks_change_nothing(monkeypatch):
    deal = agreeable(2, users=30)
    whole = sealed(deal, discount="0.1:0.3")[1]
    monkeypatch.setattr(shards, "SHARD_PAIRS", 70)
    monkeypatch.setattr(blocks, "BLOCK_PAIRS", 50)
    assert plain(sealed(deal, discount="0.1:0.3")[1]) == plain(whole)
    assert plain(load_outcome(dump_state(whole))) == plain(whole)


def test_an_arbiter_measures_a_favoured_side_and_a_party_refuses_a_loss():
    deal = agreeable(users=12)
    (negotiation, fair), best = sealed(deal), optimum(deal)
    favoured = sealed(with_power(deal, 20))[1]
    gap = arbitrated(deal, negotiation, favoured.policy, fair.discounts)
    assert gap == pytest.approx(best - log_product(gains_of(deal, dense(deal, favoured))), abs=1e-6)
    assert gap > 1e-2
    today, short = deal.provider.agenda.baseline_policy, fair.policy * 0.9
    for policy, fault in ((today, "no gain|floor"), (short, "infeasible")):
        assert arbitrated(deal, negotiation, policy, fair.discounts) == math.inf
        with pytest.raises(Refusal, match=fault):
            negotiation.party_outcomes(replace(fair, policy=policy))
    assert arbitrated(deal, negotiation, fair.policy, (0.49,)) == math.inf


def test_a_policy_below_a_floor_is_exposed_and_refused():
    deal = agreeable(users=12)
    free = with_provider(deal, floor=np.full(12, -np.inf))
    outcome, agenda = sealed(free)[1], deal.provider.agenda
    today, new = (
        np.add.reduceat(y.dense(agenda.pairs) * deal.provider.relevance, agenda.offsets[:-1])
        for y in (agenda.baseline_policy, outcome.policy)
    )
    negotiation, _ = sealed(with_provider(deal, floor=(0.1 * today + 0.9 * new) / agenda.slots))
    assert arbitrated(deal, negotiation, outcome.policy, outcome.discounts) == math.inf
    with pytest.raises(Refusal, match="floor"):
        negotiation.party_outcomes(outcome)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda bid: replace(bid, coefficient=bid.coefficient[1:]), "one number for each pair"),
        (lambda bid: replace(bid, coefficient=bid.coefficient * np.nan), "not finite"),
        (lambda bid: replace(bid, constant=1e200), "out of range"),
        (lambda bid: replace(bid, slope=bid.coefficient), "slope"),
        (lambda bid: replace(bid, floor=bid.coefficient), "floor"),
        (lambda _: Ability(can_gain=True), "not the bid asked for"),
    ],
)
def test_a_malformed_bid_is_refused(change, fault):
    negotiation = InMemorySealed(random_deal(1, cdns=2))

    def answer(party, request):
        bid = negotiation.bidder(party).answer(request)
        return change(bid) if party == "cdn1" else bid

    with pytest.raises(Refusal, match=f"of cdn1 .*{fault}"):
        play(negotiation.engine.run(), answer)


def test_an_arbiter_needs_every_bid():
    deal = agreeable(2)
    negotiation, outcome = sealed(deal)
    del negotiation.bids["cdn0"]
    with pytest.raises(Refusal, match="the bid of cdn0 is missing"):
        arbitrated(deal, negotiation, Sparse.of(dense(deal, outcome)), outcome.discounts)
