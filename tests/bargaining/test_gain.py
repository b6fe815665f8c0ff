"""A party's local step and its proofs, each against cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cachepact.bargaining import gain as gain_module
from cachepact.bargaining import kernels
from cachepact.bargaining.cp import open_cp
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol.engine import Options
from cachepact.protocol.messages import Setting, Step
from cachepact.protocol.sparse import Sparse
from tests.bargaining.helpers import feasible, gains_of, linear_gains, random_deal

SEEDS = [1, 3, 4, 5, 6, 7, 9, 11]


class Case:
    def __init__(self, seed):
        self.deal, self.rng = random_deal(seed), np.random.default_rng(seed)
        self.agenda = self.deal.provider.agenda
        party = open_cp(self.deal.provider, self.deal.terms)
        self.gain = party.gain(Setting(self.deal.terms.discounts()))
        self.a, self.constant = linear_gains(self.deal)["cp"]
        self.y = cp.Variable(self.agenda.pairs)
        self.g, self.feasible = self.a @ self.y + self.constant, feasible(self.deal, self.y)
        if self.gain.best < 1e-3:
            pytest.fail("choose a seed in which the CP can gain")

    def vector(self, scale):
        pairs = self.agenda.pairs
        return scale * self.rng.normal(size=pairs) * (self.rng.random(pairs) < 0.5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("stiffness", [0.01, 1, 30])
def test_step_solves_the_local_problem(seed, stiffness):
    case = Case(seed)
    target = case.vector(1.0)
    penalty = stiffness * case.rng.uniform(0.5, 2, len(case.agenda.users))
    q = np.repeat(penalty, np.diff(case.agenda.offsets))
    objective = -cp.log(case.g) + (q / 2) @ cp.square(case.y - target)
    best = cp.Problem(cp.Minimize(objective), case.feasible).solve(cp.CLARABEL)
    policy = case.gain.step(Sparse.of(target), penalty).dense(case.agenda.pairs)
    reached = -np.log(gains_of(case.deal, policy)["cp"]) + (q / 2) @ (policy - target) ** 2
    assert reached == pytest.approx(best, rel=1e-6, abs=1e-5)


def test_starting_from_a_sample_of_users_gives_the_same_step(monkeypatch):
    deal = random_deal(3, users=200)
    gain = open_cp(deal.provider, deal.terms).gain(Setting(deal.terms.discounts()))
    arguments = deal.provider.agenda.baseline_policy, np.full(200, 0.02)
    plain = gain.of(gain.step(*arguments))
    monkeypatch.setattr(gain_module, "_SAMPLE_FROM", 100)
    assert gain.of(gain.step(*arguments)) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_step_is_feasible_at_extreme_penalties(seed, scale):
    case = Case(seed)
    policy = case.gain.step(Sparse.of(case.vector(1e6)), np.full(len(case.agenda.users), scale))
    case.agenda.check_policy(policy)
    assert np.isfinite(gains_of(case.deal, policy.dense(case.agenda.pairs))["cp"])


@pytest.mark.parametrize("seed", SEEDS)
def test_regret_is_a_close_upper_bound(seed):
    case = Case(seed)
    prices = case.vector(0.1)
    policy = case.gain.step(case.agenda.baseline_policy, np.ones(len(case.agenda.users)))
    dense = policy.dense(case.agenda.pairs)
    best = cp.Problem(cp.Maximize(cp.log(case.g) - prices @ case.y), case.feasible).solve()
    true = best - np.log(case.a @ dense + case.constant) + prices @ dense
    assert true - 1e-6 <= case.gain.regret(policy, Sparse.of(prices)) <= 1.25 * true


@pytest.mark.parametrize("seed", SEEDS)
def test_separation_is_a_close_lower_bound(seed):
    case = Case(seed)
    direction, baseline = case.vector(1.0), case.agenda.baseline_policy
    distance = direction @ (case.y - baseline.dense(case.agenda.pairs))
    constraints = [*case.feasible, case.g >= case.gain.negligible]
    true = cp.Problem(cp.Minimize(distance), constraints).solve(cp.HIGHS)
    bound = case.gain.separation(Sparse.of(direction), baseline)
    assert true - 0.02 * abs(true) - 1e-6 <= bound <= true + 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_shortlists_of_wide_rows_lose_nothing(seed, monkeypatch):
    deal, rng = random_deal(seed, users=30, items=150), np.random.default_rng(seed)
    pairs, penalty = deal.provider.agenda.pairs, np.exp(rng.normal(-3, 2, 30))
    vector = Sparse.of(rng.normal(size=pairs).round(1) * (rng.random(pairs) < 0.3))
    gain = open_cp(deal.provider, deal.terms).gain(Setting(deal.terms.discounts()))

    def answers():
        policy = gain.step(vector, penalty)
        return [*policy.dense(pairs), gain.regret(policy, vector * 0.01)]

    short, shortlist = answers(), kernels.shortlist
    monkeypatch.setattr(kernels, "shortlist", lambda *a: shortlist(*a[:-2], np.inf, a[-1]))
    assert short == pytest.approx(answers(), abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_reviewed_step_is_the_step_and_the_regret(seed):
    deal = random_deal(seed, users=30, items=150)
    negotiation, checked = InMemoryNegotiation(deal, Options(max_rounds=12)), []
    answer = negotiation.answer

    def compare(name, request):
        reply, party = answer(name, request), negotiation.parties[name]
        if isinstance(request, Step) and request.review.anchor:
            alone = party.answer(replace(request, review=None)).policy
            pairs = party.agenda.pairs
            assert reply.policy.dense(pairs) == pytest.approx(alone.dense(pairs), abs=1e-2)
            regret = party.answer(request.assessment(party.agenda, alone)).value
            assert reply.regret.value == (regret and pytest.approx(regret, rel=1e-6, abs=1e-9))
            checked.append(regret)
        return reply

    negotiation.answer = compare
    assert negotiation.run().status != "agreed" or any(checked)


@pytest.mark.parametrize("seed", range(8))
def test_an_inexact_step_costs_little_of_the_tolerance(seed):
    deal = random_deal(seed, users=30, items=150)
    gain = InMemoryNegotiation(deal).parties["cp"].gain(Setting(deal.terms.discounts()))
    target, penalty = deal.provider.agenda.baseline_policy, np.full(30, 0.05)

    def objective(policy):
        return 0.025 * ((policy - target).value ** 2).sum() - np.log(gain.of(policy))

    exact, inexact = gain.step(target, penalty), gain.proven_step(target, penalty, 5e-5)[0]
    assert objective(inexact) == pytest.approx(objective(exact), abs=1e-7)
