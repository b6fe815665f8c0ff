"""Deals whose titles are large beside an LRU cache, judged by caches written out plainly."""

from dataclasses import replace

import numpy as np
import pytest

import cachepact
from cachepact.bargaining import simulation
from cachepact.bargaining.caches.timing import Timing
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.deal import Deal
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Offer, Terms
from cachepact.protocol.verdicts import UNCONFIRMED
from cachepact.reports.opening import reason_sentence
from tests.bargaining.helpers import random_policy
from tests.bargaining.real_lru import (
    libcachesim_hits,
    losing_deal,
    plain_hits,
    real_gain,
    small_cache_deal,
    with_network,
)


def dense(bargain):
    return bargain.sparse_policy.dense(bargain.agenda.pairs)


def simulated(deal, policy):
    linear = Market.of(deal, deal.terms).at(deal.terms.discounts())
    return linear.market.cdns["cdn"].simulation(linear.gains["cdn"], Sparse.of(policy))


def with_windows(deal):
    until, item = (grid.ravel() for grid in np.meshgrid([0.2, 0.7, 1.0], np.arange(10)))
    volume = np.random.default_rng(0).random(len(item)) ** 4 + 1e-3
    return with_network(deal, timing={0: Timing.of(until, item, volume)})


def with_large_background(deal):
    """Add a title that fills most of the cache, and one that does not fit."""
    network = deal.networks["cdn"]
    return with_network(
        deal,
        background=("large", "too large"),
        background_size=network.capacity * [0.8, 1.5],
        popularity=np.append(network.popularity, [0.3, 0.1]),
        placement=np.pad(network.placement, ((0, 2), (0, 0))),
    )


@pytest.mark.parametrize("solver", [cachepact.ccr, cachepact.ccrcache, cachepact.dcr])
@pytest.mark.parametrize("discount", [None, (0.29, 0.31)])
def test_no_solver_reports_a_gain_that_a_real_cache_turns_into_a_loss(solver, discount):
    bargain = solver(losing_deal(), discount=discount)
    assert (bargain.status, bargain.gains) == ("undecided", {"cp": 0, "cdn": 0})
    assert UNCONFIRMED in bargain.reason
    assert "simulated LRU caches give -" in bargain.reason
    assert ";" not in reason_sentence({"reason": bargain.reason})
    assert not bargain.tables()
    assert not bargain.curve


def test_the_model_alone_would_sign_that_loss(monkeypatch):
    monkeypatch.setattr(simulation, "error_estimate", lambda *_: 0.0)
    bargain = cachepact.dcr(losing_deal())
    assert real_gain(losing_deal(), dense(bargain)) < -3 < 3 < bargain.gains["cdn"]


@pytest.mark.parametrize(
    ("seeds", "hits"),
    [
        (range(40, 48), plain_hits),
        pytest.param(range(40, 120), plain_hits, marks=pytest.mark.slow),
        pytest.param(range(40, 120), libcachesim_hits, marks=pytest.mark.slow),
    ],
)
def test_deals_that_hold_are_agreed_and_no_others(seeds, hits, monkeypatch):
    if hits is libcachesim_hits:
        pytest.importorskip("libcachesim")
    statuses = set()
    for seed in seeds:
        titles = [1.5, 2, 3, 4, 6, 10, 20, 40, 80, 160][seed % 10]
        deal = small_cache_deal(seed, titles, [0.1, 0.2, 0.3][seed % 3])
        with monkeypatch.context() as patch:
            patch.setattr(simulation, "error_estimate", lambda *_: 0.0)
            model = cachepact.ccr(deal)
        if model.status == "agreed":
            bargain, promised = cachepact.ccr(deal), model.gains["cdn"]
            kept = real_gain(deal, dense(model), hits) / promised
            statuses.add(bargain.status)
            assert kept > 0.75 if bargain.status == "agreed" else kept < 0.85
            assert bargain.gains["cdn"] in (promised, 0)
    assert statuses == {"agreed", "undecided"}


@pytest.mark.parametrize("variant", [replace, with_windows, with_large_background])
def test_the_simulated_gain_is_that_of_a_plain_cache(variant):
    deal = variant(small_cache_deal(1, titles=1.6))
    policy = random_policy(deal.provider.agenda, np.random.default_rng(0), lists=1)
    found = simulated(deal, policy)
    assert found == simulated(deal, policy)
    assert found.gain == pytest.approx(real_gain(deal, policy, requests=500_000), abs=1.5)


def test_a_small_deal_that_holds_is_agreed_with_its_simulated_gain():
    deal = small_cache_deal(3, titles=2.5, discount=0.1)
    bargain = cachepact.dcr(deal)
    figures = bargain.summary()["parties"]["cdn"]
    assert figures["simulated_gain"] == pytest.approx(
        real_gain(deal, dense(bargain)), abs=2 * figures["simulated_margin"]
    )


@pytest.mark.parametrize(("capacity", "age"), [(np.inf, 3e-4), (100, np.nan), (0.01, np.nan)])
def test_nothing_is_simulated_where_the_model_is_exact(capacity, age):
    deal = with_network(losing_deal(), capacity=np.array([capacity]), eviction_age=np.array([age]))
    assert simulated(deal, random_policy(deal.provider.agenda, np.random.default_rng(0))) is None


def test_nothing_is_simulated_for_a_good_deal_on_a_cache_of_many_titles():
    bargain = cachepact.ccr(small_cache_deal(48, titles=80, discount=0.1))
    assert bargain.status == "agreed"
    assert "simulated_gain" not in bargain.summary()["parties"]["cdn"]


def test_a_gain_that_chance_could_explain_is_not_confirmed():
    assert simulation.Simulation(promised=1, gain=0.9, margin=0.5, label="LRU").confirms
    assert not simulation.Simulation(promised=1, gain=0.9, margin=1, label="LRU").confirms


def test_of_several_cdns_only_the_one_that_declines_is_named_and_not_to_its_rival():
    deal = losing_deal()
    terms = Terms((Offer("cdn0", 0.05, 0.3, 0.3), Offer("cdn1", 0.05, 0.02, 0.02)))
    provider = replace(deal.provider, shares=np.full((2, 8), 0.5))
    small = deal.networks["cdn"]
    shared = replace(small, capacity=np.array([np.inf]), eviction_age=np.array([5e-4]))
    bargain = cachepact.dcr(Deal(terms, provider, {"cdn0": small, "cdn1": shared}))
    assert (bargain.status, bargain.blockers) == ("undecided", ("cdn0",))
    assert "declined by the CDN cdn0" in bargain.reason
    told = bargain.for_cdn("cdn1")
    assert "cdn0" not in told.reason + str(told.blockers)
    assert "simulat" not in told.reason


def test_a_static_cdn_s_forecast_for_lru_caches_is_simulated_where_the_model_is_wrong():
    deal = losing_deal()
    size, room = deal.provider.agenda.size, deal.networks["cdn"].capacity
    held = np.clip((room - size.cumsum() + size) / size, 0, 1)[:, None]
    bargain = cachepact.ccr(with_network(deal, policies=("static",), placement=held))
    found = simulated(deal, dense(bargain))
    assert found.contradicts
    assert bargain.summary()["parties"]["cdn"]["lru_gain"] == pytest.approx(
        real_gain(deal, dense(bargain)), abs=2 * found.margin
    )
