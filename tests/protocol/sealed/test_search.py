"""Sealed bids on caches that change with the policy."""

import math
from dataclasses import replace

import pytest

import cachepact
from cachepact.bargaining.cdn import CdnParty
from cachepact.limits import MAX_SHOWN, MAX_TENDERS
from cachepact.protocol.messages import Confirm, Tender, final_tender
from tests.bargaining.central.helpers import tangent_optimum
from tests.bargaining.helpers import (
    che_gains,
    cut,
    gains_of,
    log_product,
    lru_deal,
    optimum,
    random_deal,
)
from tests.protocol.sealed.helpers import arbitrated, dense, plain, sealed, shown_to, with_provider


def check_the_rules(deal, negotiation, outcome):
    """Few policies are shown, and the gap rests on each party's last bid."""
    assert len(negotiation.sent["cp"]) == outcome.rounds == 1
    for name, part in negotiation.engine.slices.items():
        requests = negotiation.sent[name]
        shown = [p for r in requests for p in (r.setting.basis, r.setting.linearised_at) if p]
        shown += [part.restrict(outcome.policy)] if outcome.policy else []
        assert len({str(plain(policy)) for policy in shown}) <= MAX_SHOWN
        assert len(requests) <= MAX_TENDERS
        if outcome.policy:
            last = [request for request in requests if isinstance(request, Tender)][-1]
            assert plain(last) == plain(final_tender(outcome.settings[name]))
    if outcome.policy:
        assert arbitrated(deal, negotiation, outcome.policy, outcome.discounts) <= outcome.gap


@pytest.fixture
def unchecked(monkeypatch):
    """Leave out the simulation, which tiny random caches need and which is slow."""
    monkeypatch.setattr(CdnParty, "_checks", lambda *_: (None, None))
    monkeypatch.setattr(CdnParty, "_on_lru", lambda *_: None)


@pytest.mark.parametrize(
    ("mode", "cdns", "discount"),
    [
        ("dcr", 1, None),
        ("dcr", 2, None),
        ("ccrcache", 2, None),
        pytest.param("dcr", 1, "0.05:0.14", marks=pytest.mark.slow),
    ],
)
def test_every_party_gains_on_lru_caches(unchecked, mode, cdns, discount):
    agreed = 0
    for seed in range(3):
        deal = lru_deal(seed, cdns=cdns, users=8, items=12)
        deal = replace(deal, terms=deal.terms.with_discount(0.05))
        negotiation, outcome = sealed(cut(deal), mode, discount)
        check_the_rules(deal, negotiation, outcome)
        if outcome.policy is None:
            continue
        agreed, own, policy = agreed + 1, negotiation.party_outcomes(outcome), dense(deal, outcome)
        placements = {n: own[n].placement for n in deal.networks} if mode == "ccrcache" else None
        gains = che_gains(deal, policy, outcome.discounts, placements)
        assert min(gains.values()) > 0
        assert {name: each.gain for name, each in own.items()} == pytest.approx(gains)
        if mode == "dcr":
            best = tangent_optimum(deal, policy, outcome.discounts)
            assert best - log_product(gains) <= outcome.gap + 1e-4
    assert agreed


@pytest.mark.parametrize("cdns", [1, 3])
def test_refilled_caches_get_their_exact_optimum_and_never_less_than_todays(unchecked, cdns):
    agreed = 0
    for seed in range(5):
        deal = random_deal(seed, cdns=cdns)
        negotiation, outcome = sealed(deal, "ccrcache")
        check_the_rules(deal, negotiation, outcome)
        today = optimum(deal) or -math.inf
        if outcome.policy is None:
            assert today == -math.inf
            continue
        agreed, own = agreed + 1, negotiation.party_outcomes(outcome)
        placements = {name: own[name].placement for name in deal.networks}
        found = log_product(gains_of(deal, dense(deal, outcome), placements=placements))
        assert found == pytest.approx(optimum(deal, placements=placements), abs=1e-6)
        assert found >= today - 1e-6
    assert agreed


@pytest.mark.parametrize(("mode", "policy"), [("ccrcache", "static"), ("dcr", "lru")])
def test_no_deal_is_proven_whatever_the_caches_hold(mode, policy):
    deal = cachepact.deal_scenario(users=10, items=40, caches=2, policy=policy).deal()
    revenue = deal.provider.revenue.copy()
    revenue[deal.provider.agenda.baseline] += 1
    outcome = sealed(with_provider(deal, revenue=revenue), mode)[1]
    assert outcome.status == "no_deal"
    assert outcome.reason == "proven: no content of the caches lets every party gain"


def scenario(**options):
    return cachepact.deal_scenario(users=150, items=200, caches=3, discount=0.1, **options).deal()


@pytest.mark.parametrize(
    ("mode", "options", "least"),
    [("ccrcache", {"cache_size": 0.1}, 0.98), ("dcr", {"cache_size": 0.05, "policy": "lru"}, 0.96)],
)
def test_the_deal_is_near_that_of_one_owner_and_repeats(unchecked, mode, options, least):
    deal = scenario(**options)
    negotiation, outcome = run = sealed(deal, mode)
    central = (cachepact.ccr if mode == "dcr" else cachepact.ccrcache)(deal)
    product = math.prod(own.gain for own in negotiation.party_outcomes(outcome).values())
    assert product >= least * central.nash_product
    shift = deal.provider.agenda.follow.repeat(200)
    again = sealed(with_provider(deal, revenue=deal.provider.revenue + shift), mode, seed=b"other")
    assert shown_to("cdn", *again) == shown_to("cdn", *run)


def test_a_cdn_whose_simulation_falls_short_has_the_last_word(monkeypatch):
    monkeypatch.setattr(CdnParty, "objection", lambda *_: "too few hits")
    negotiation, outcome = sealed(scenario(cache_size=0.05, policy="lru"))
    assert isinstance(negotiation.sent["cdn"][-1], Confirm)
    assert (outcome.status, outcome.policy) == ("undecided", None)
    assert "too few hits" in outcome.reason


def test_fifo_caches_and_outside_options(unchecked):
    deal = scenario(cache_size=0.05, policy="fifo")
    network = replace(deal.networks["cdn"], policies=("fifo", "lru", "static"))
    deal = cut(replace(deal, networks={"cdn": network}))
    negotiation, outcome = sealed(deal, "ccrcache", holds_out=True)
    check_the_rules(deal, negotiation, outcome)
    own = negotiation.party_outcomes(outcome)["cdn"]
    assert own.gain > own.alone.bargained > 0
