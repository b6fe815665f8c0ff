"""The survey: when it takes place, what it is worth, and what a CDN is sent in it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.errors import Refusal
from cachepact.protocol.engine import Options
from cachepact.protocol.messages import Explore, Proposal, Setting
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.stored import load_state
from cachepact.protocol.survey import is_survey

FIXTURES = Path(__file__).parents[1] / "fixtures"


def small(**changes):
    size = {"users": 10, "items": 600, "caches": 1, "discount": 0.3, "seed": 100}
    return cachepact.deal_scenario(**size | {"policy": "lru"} | changes).deal()


def recorded(negotiation):
    """Run a negotiation. Return its product, and each party's requests."""
    answer, asked = negotiation.answer, {party: [] for party in negotiation.parties}

    def recording(party, request):
        asked[party].append(request)
        return answer(party, request)

    negotiation.answer = recording
    outcomes = negotiation.party_outcomes(negotiation.run())
    return math.prod(own.gain for own in outcomes.values()), asked


def explorations(asked):
    return [each for requests in asked.values() for each in requests if isinstance(each, Explore)]


@pytest.mark.parametrize(
    ("mode", "changes"),
    [
        ("dcr", {"users": 20, "caches": 2, "discount": 0.2, "seed": 101}),
        ("dcr", {"users": 50, "caches": 9, "discount": 0.1, "seed": 102}),
        ("ccrcache", {"users": 30, "caches": 3, "cache_size": 0.02, "policy": "static"}),
    ],
)
def test_it_comes_near_the_central_result_where_the_rounds_alone_do_not(mode, changes):
    deal = small(**changes)
    central = (cachepact.ccr if mode == "dcr" else cachepact.ccrcache)(deal).nash_product
    declining = InMemoryNegotiation(deal, Options(mode))
    declining.parties["cp"].allows_survey = False
    alone, asked = recorded(declining)
    assert not explorations(asked)
    assert not any(is_survey(request, deal.provider.agenda) for request in asked["cp"])
    surveyed, asked = recorded(InMemoryNegotiation(deal, Options(mode)))
    assert sum(is_survey(request, deal.provider.agenda) for request in asked["cp"]) == 1
    assert surveyed > 0.95 * central
    assert surveyed > 1.02 * alone


def test_there_is_none_with_floors_many_users_static_caches_or_a_fixed_penalty():
    deal = small()
    floors = replace(deal, provider=replace(deal.provider, floor=np.zeros(10)))
    many = small(users=1001, candidates=20, discount=0.1)
    for case in floors, many, small(policy="static", cache_size=0.05):
        assert not explorations(recorded(InMemoryNegotiation(case))[1])
    assert explorations(recorded(InMemoryNegotiation(deal))[1])
    plain = InMemoryNegotiation(small(discount=0.1), Options(penalty=0.1))
    assert not explorations(recorded(plain)[1])


def test_a_cdn_is_sent_the_margins_only_to_within_a_step():
    deal = small()
    negotiation = InMemoryNegotiation(deal)
    (request,) = explorations(recorded(negotiation)[1])
    agenda, prices = deal.provider.agenda, request.prices
    margins = negotiation.parties["cp"].gain(Setting((0.3,))).coefficients()[prices.index]
    for user in range(len(agenda.users)):
        price, margin = (v[agenda.user_of(prices.index) == user] for v in (prices.value, margins))
        assert len(np.unique(price)) < min(100, len(np.unique(margin)) / 2)
        assert np.all(np.diff(price[np.argsort(margin)]) >= 0)


def test_several_cdns_each_search_their_own_users():
    deal = small(users=30, cdns=2, discount=0.2)
    negotiation = InMemoryNegotiation(deal)
    product, asked = recorded(negotiation)
    for name, part in negotiation.engine.slices.items():
        (request,) = explorations({name: asked[name]})
        assert set(part.agenda.user_of(request.prices.index)) == set(range(len(part.users)))
    assert product > 0.9 * cachepact.ccr(deal).nash_product


def test_a_static_cdn_beside_one_on_lru_is_surveyed_only_when_it_may_refill():
    lru, static = (
        small(users=12, items=100, cdns=2, discount=0.1, cache_size=0.2, policy=kind)
        for kind in ("lru", "static")
    )
    last = static.terms.names[-1]
    deal = replace(lru, networks={**lru.networks, last: static.networks[last]})
    product, asked = recorded(InMemoryNegotiation(deal, Options("ccrcache")))
    assert [request.refills for request in explorations(asked)] == [True, True]
    assert product > 0


def test_a_user_who_requests_nothing_does_no_harm():
    deal = small()
    weight = deal.provider.agenda.weight * (np.arange(10) > 0)
    agenda = replace(deal.provider.agenda, weight=weight)
    deal = replace(deal, provider=replace(deal.provider, agenda=agenda))
    assert recorded(InMemoryNegotiation(deal))[0] > 0.95 * cachepact.ccr(deal).nash_product


def test_a_party_refuses_a_search_that_it_has_not_offered_or_that_is_malformed():
    lru, static = (InMemoryNegotiation(small(policy=kind)) for kind in ("lru", "static"))
    ask = Explore(Setting((0.3,)), Sparse(np.arange(3), np.ones(3)))
    lru.engine.agenda.check_policy(lru.answer("cdn", ask).policy)
    refused = [
        (lru, "cp", ask, "not offered"),
        (static, "cdn", ask, "not offered"),
        (lru, "cdn", replace(ask, refills=True), "nothing of that kind"),
        (lru, "cdn", replace(ask, setting=Setting((0.1,))), "outside the terms"),
        (lru, "cdn", replace(ask, prices=ask.prices * math.inf), "not finite"),
    ]
    for negotiation, party, request, cause in refused:
        with pytest.raises(Refusal, match=cause):
            negotiation.answer(party, request)


def test_the_mediator_refuses_an_infeasible_answer():
    negotiation = InMemoryNegotiation(small())
    answer, half = negotiation.answer, negotiation.engine.agenda.baseline_policy * 0.5
    negotiation.answer = lambda p, r: Proposal(half) if isinstance(r, Explore) else answer(p, r)
    with pytest.raises(Refusal, match="the proposal of cdn is infeasible"):
        negotiation.run()


def test_a_stored_state_of_format_3_goes_on_from_its_survey():
    state = load_state((FIXTURES / "state_3.npz").read_bytes())
    assert (state.rounds, state.run.trial.start, state.findings[0].may_survey) == (
        3,
        "survey",
        True,
    )
    deal = small(items=100, discount=0.1)
    negotiation = InMemoryNegotiation(deal)
    gains = [own.gain for own in negotiation.party_outcomes(negotiation.run(state)).values()]
    assert math.prod(gains) > 0.95 * cachepact.ccr(deal).nash_product


@pytest.mark.parametrize(("policy", "mode"), [("lru", "dcr"), ("static", "ccrcache")])
def test_dcr_can_decline_the_survey(policy, mode, monkeypatch):
    asked, answer = [], InMemoryNegotiation.answer

    def overheard(negotiation, party, request):
        asked.append(type(request))
        return answer(negotiation, party, request)

    monkeypatch.setattr(InMemoryNegotiation, "answer", overheard)
    deal = small(policy=policy, items=100, discount=0.1)
    assert cachepact.dcr(deal, mode=mode, survey=False).status == "agreed"
    assert Explore not in asked
    cachepact.dcr(deal, mode=mode)
    assert Explore in asked
