"""The private negotiation on LRU caches, in memory."""

import math
from statistics import median

import pytest

import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol.engine import Options
from cachepact.protocol.stored import dump_state, load_state
from tests.bargaining.central.helpers import tangent_optimum
from tests.bargaining.helpers import che_gains, cut, gains_of, log_product, lru_deal


def check(deal, negotiation):
    """The outcome, and its Nash product by the formulas, or 0."""
    outcome = negotiation.run()
    if outcome.status != "agreed":
        return outcome, 0.0
    policy, settled = (
        outcome.policy.dense(deal.provider.agenda.pairs),
        negotiation.party_outcomes(outcome),
    )
    gains_of(cut(deal), policy)  # It is feasible, and meets the floors.
    placements = None
    if outcome.method == "ccrcache":
        placements = {name: settled[name].placement for name in deal.networks}
    gains = che_gains(deal, policy, outcome.discounts, placements)
    assert {name: own.gain for name, own in settled.items()} == pytest.approx(gains)
    assert min(gains.values()) > 0
    return outcome, math.prod(gains.values())


@pytest.mark.parametrize("cdns", [1, 2])
def test_it_ends_near_the_central_result_with_a_true_gap(cdns):
    ratios, rounds = [], []
    for seed in range(12 * cdns):
        deal = lru_deal(seed, cdns=cdns, users=5, items=10)
        central = cachepact.ccr(cut(deal))
        outcome, product = check(deal, InMemoryNegotiation(cut(deal)))
        assert outcome.rounds <= (70 if product else 85)  # Without a deal, all starts are tried.
        if outcome.status == "no_deal":
            assert central.status == "no_deal"
        if central.status == "agreed":
            ratios.append(product / central.nash_product)
        if product:
            rounds.append(outcome.rounds)
            policy = outcome.policy.dense(deal.provider.agenda.pairs)
            assert product <= central.bound
            shortfall = tangent_optimum(deal, policy) - log_product(che_gains(deal, policy))
            assert shortfall <= outcome.gap + 1e-4
            assert outcome.gap_covers == central.gap_covers
    assert len(ratios) >= 4
    assert median(ratios) > 0.98
    assert median(rounds) <= 35
    assert sum(ratio < 0.9 for ratio in ratios) <= 1  # Tiny deals have optima far apart.


@pytest.mark.parametrize(("mode", "discount"), [("dcr", "auto"), ("ccrcache", None)])
def test_an_open_discount_and_refilled_static_caches(mode, discount):
    deal = lru_deal(3, caches=3, users=8, items=12)
    solver = cachepact.ccr if mode == "dcr" else cachepact.ccrcache
    _, product = check(deal, InMemoryNegotiation(cut(deal), Options(mode), discount))
    assert product > 0.9 * solver(cut(deal), discount=discount).nash_product > 0


def test_finding_nothing_is_undecided_unless_a_party_cannot_gain_at_all():
    deal = cachepact.deal_scenario(users=20, items=200, policy="lru").deal()
    assert InMemoryNegotiation(deal, discount=0.6).run().status == "undecided"
    assert "the CP cannot gain" in InMemoryNegotiation(cut(deal), discount=1e-9).run().reason


@pytest.mark.parametrize("mode", ["dcr", "ccrcache"])
def test_a_restart_from_any_stored_state_ends_the_same(mode):
    def fresh():
        return InMemoryNegotiation(cut(lru_deal(3, caches=3, users=8, items=12)), Options(mode))

    states = list(fresh().states())
    whole = fresh().engine.conclude(states[-1])
    for state in states[:: len(states) // 5]:
        outcome = fresh().run(load_state(dump_state(state)))
        assert outcome.policy.same_as(whole.policy)
        assert outcome.history == whole.history
