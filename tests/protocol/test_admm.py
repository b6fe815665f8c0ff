"""The departures from the plain iteration: none may cost a round trip or the truth of a gap."""

import cvxpy as cp
import numpy as np
import pytest

import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol import admm, blocks
from cachepact.protocol.engine import Options
from cachepact.protocol.messages import Review, Setting, Step
from cachepact.protocol.sparse import Sparse, align
from tests.bargaining.helpers import gains_of, log_product, random_deal


def watched(negotiation):
    """The list to which each (party, request, reply) is added."""
    seen, answer = [], negotiation.answer

    def watch(party, request):
        seen.append((party, request, answer(party, request)))
        return seen[-1][2]

    negotiation.answer = watch
    return seen


@pytest.fixture(scope="module")
def tied():
    """Every item that a cache lacks costs its CDN the same."""
    return cachepact.deal_scenario(users=200, items=2_000, candidates=100, cache_size=0.05).deal()


@pytest.mark.parametrize("cdns", [1, 3])
def test_a_round_asks_each_party_once(cdns):
    negotiation = InMemoryNegotiation(random_deal(25 if cdns == 3 else 3, cdns=cdns))
    seen, rounds = watched(negotiation), 0
    for _ in negotiation.states():
        parties = [party for party, *_ in seen]
        assert len(parties) == len(set(parties))
        rounds += 1
        seen.clear()
    assert rounds > 3


def test_the_duals_stay_on_fewer_pairs_than_the_cdn_proposes_and_the_gap_covers_all(tied):
    negotiation = InMemoryNegotiation(tied)
    seen, best, priced = watched(negotiation), log_product(cachepact.ccr(tied).gains), []
    for state in negotiation.states():
        if state.run:
            priced.append(len(state.run.iterates["cdn"].dual.index))
        if state.leader:
            policy = state.leader.policy.dense(tied.provider.agenda.pairs)
            assert best - log_product(gains_of(tied, policy)) <= state.gap
    proposed = [len(reply.policy.index) for _, asked, reply in seen if isinstance(asked, Step)]
    assert state.gap <= 1e-4
    assert max(priced) < max(proposed)


def test_only_thin_and_wide_news_are_left_out(tied):
    agenda = tied.provider.agenda
    second, third = agenda.offsets[1:3]
    wide, few = np.arange(1, 31), second + np.arange(3)
    proposal = Sparse(np.r_[0, wide, few, third], np.r_[0.9, np.full(33, 0.04), 0.9])
    kept = admm.on_working_set(agenda, proposal, Sparse(np.array([7]), np.array([0.5])))
    assert kept.index.tolist() == [0, 7, *few, third]


@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_the_gap_is_no_less_than_the_regrets_at_prices_that_cancel_exactly(seed):
    """The parties answer at the prices of their rounded targets, which cancel only nearly."""
    negotiation = InMemoryNegotiation(random_deal(seed))
    checked = 0
    for state in negotiation.states():
        if state.leader:
            outcome = negotiation.engine.conclude(state)
            assert not (outcome.prices["cp"] + outcome.prices["cdn"]).value.any()
            regrets = [
                party.gain(outcome.settings[name]).regret(outcome.policy, outcome.prices[name])
                for name, party in negotiation.parties.items()
            ]
            # A recomputed bound may be a tenth above the regret.
            assert sum(regrets) <= 1.1 * outcome.gap + 1e-8
            checked += 1
    assert checked > 1


@pytest.mark.parametrize("seed", range(6))
def test_the_regret_that_comes_with_a_step_bounds_the_one_from_cvxpy(seed):
    deal, rng = (
        cachepact.deal_scenario(users=4, items=30, seed=seed).deal(),
        np.random.default_rng(seed),
    )
    negotiation, agenda = InMemoryNegotiation(deal), deal.provider.agenda
    party, setting = negotiation.parties["cp"], Setting(deal.terms.discounts())
    target, penalty = Sparse.of(rng.random(agenda.pairs)), rng.uniform(0.01, 0.1, 4)
    step = Step(setting, target, penalty, review=Review())
    reply, gain = party.answer(step), party.gain(setting)
    prices = step.assessment(agenda, reply.policy).prices.dense(agenda.pairs)

    y = cp.Variable(agenda.pairs)
    objective = cp.log((gain.coefficients() @ y - gain.before) / gain.best) - prices @ y
    lists = cp.sum(cp.reshape(y, (4, -1), order="C"), axis=1) == agenda.slots
    best = cp.Problem(cp.Maximize(objective), [y >= 0, y <= 1, lists]).solve(cp.CLARABEL)
    y.value = reply.policy.dense(agenda.pairs)
    assert best - objective.value - 1e-6 <= reply.regret.value <= 1e-6


@pytest.mark.parametrize(("cdns", "penalty"), [(1, None), (3, None), (3, 0.3)])
def test_blocks_change_only_the_rounding_and_threads_nothing(cdns, penalty, monkeypatch):
    deal, options = random_deal(25, cdns=cdns), Options(max_rounds=8, penalty=penalty)

    def duals(threads):
        monkeypatch.setenv("CACHEPACT_THREADS", str(threads))
        *_, state = InMemoryNegotiation(deal, options).states()
        pairs = deal.provider.agenda.pairs
        return np.array([each.dual.dense(pairs) for each in state.run.iterates.values()])

    whole = duals(1)
    monkeypatch.setattr(blocks, "BLOCK_PAIRS", 30)
    assert whole.any()
    assert duals(1) == pytest.approx(whole, abs=1e-4)
    assert np.array_equal(duals(1), duals(3))


@pytest.mark.parametrize("spacing", [1, 10**7])
@pytest.mark.parametrize("seed", range(4))
def test_sparse_arithmetic_is_the_dense_one_whether_close_or_far_apart(seed, spacing):
    dense = np.random.default_rng(seed).integers(-1, 2, (2, 40)) * 0.5
    left, right = (Sparse(5 + spacing * np.flatnonzero(row), row[row != 0]) for row in dense)
    everywhere, difference = 5 + spacing * np.arange(40), left - right
    assert difference.at(everywhere).tolist() == (dense[0] - dense[1]).tolist()
    assert difference.value.all()
    union, values = align(left, right)
    assert union.tolist() == everywhere[dense.any(axis=0)].tolist()
    assert np.array_equal(values, dense[:, dense.any(axis=0)])
