"""What every planner and baseline promises, against brute force on small seeded instances."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import pytest

from cachepact.errors import CachepactError
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning.core import prices
from cachepact.planning.core.solver import Effort
from cachepact.planning.methods import run
from cachepact.planning.names import METHODS, MODELS
from tests.planning.helpers import CASES, plain_plan

SEEDS = range(24)
IGNORE_WINDOWS = {"unbounded-distortion", "jcrp-l", "jcrp-m", "jcrp-h"}
OTHER_RULES = {"unbounded-distortion", "lfu"}


@cache
def instance(model, seed):
    case = CASES[model](seed)
    return case, read_problem(case.tables(), model), case.optimum()


@cache
def planned(model, seed):
    return run(instance(model, seed)[1])


def check(plan, case, optimum):
    placement, lists, assigned = plain_plan(plan)
    assert placement <= case.files.keys() and case.fits(placement)
    if plan.method == "lfu":
        assert not lists
    else:
        for user, row in case.users.items():
            items = [entry[0] if isinstance(entry, tuple) else entry for entry in lists[user]]
            assert len(set(items)) == len(items) == row["slots"]
            assert set(items) <= set(case.items_of(user))
            assert plan.method in IGNORE_WINDOWS or case.allows(user, lists[user])
    value = case.objective(placement, defaultdict(list, lists), assigned)
    assert plan.objective == pytest.approx(value, abs=1e-10)
    assert plan.method in OTHER_RULES or plan.objective <= optimum + 1e-10
    assert max(optimum, value) <= plan.bound + 1e-10
    assert plan.status == "feasible" or plan.objective >= optimum - 1e-6
    assert plan.empty == pytest.approx(case.best_with(set()), abs=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_feasible_true_to_the_formula_and_under_a_valid_bound(method):
    for seed in SEEDS:
        model = METHODS[method].model
        (case, problem, optimum), best = instance(model, seed), planned(model, seed)
        plan = best if method == model else run(problem, method, best=best)
        check(plan, case, optimum)
        assert method in OTHER_RULES or plan.objective <= best.objective + 1e-10


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "effort",
    [Effort(search=False), Effort(partitions=3), Effort(exact=True, time_limit=0), Effort(gap=0.5)],
    ids=["published", "partitioned", "out of time", "loose"],
)
def test_less_effort_keeps_the_contract(model, effort):
    for seed in SEEDS[:10]:
        case, problem, optimum = instance(model, seed)
        check(run(problem, effort=effort), case, optimum)


@pytest.mark.parametrize("model", MODELS)
def test_exact_finds_the_optimum_from_a_poor_start(model):
    for seed in (*SEEDS, 131):  # On the last, HiGHS errs if its tolerance is tightened.
        case, problem, optimum = instance(model, seed)
        plan = run(problem, effort=Effort(exact=True, search=False, gap=0.9))
        check(plan, case, optimum)
        if "boosts" not in case.settings:
            assert plan.status == "optimal"


@pytest.mark.parametrize("method", [*MODELS, "lfu"])
def test_requests_hold_each_users_whole_demand(method):
    for seed in (1, 2, 4, 5):  # Their requests are the normalised relevances.
        case, problem, _ = instance(METHODS[method].model, seed)
        plan = run(problem, method)
        requests = plan.requests
        totals = requests.groupby("user", observed=True)["probability"].sum()
        assert totals.tolist() == pytest.approx([1] * len(case.users))
        hits = requests["probability"][requests["hit"]].sum() / len(case.users)
        assert hits == pytest.approx(plan.metrics.get("lenient_hit_rate", plan.metrics["hit_rate"]))


@pytest.mark.parametrize("model", MODELS)
def test_a_wrong_lagrangian_bound_raises(model, monkeypatch):
    dual = prices.DualSolution
    monkeypatch.setattr(prices, "DualSolution", lambda bound, *rest: dual(bound - 100, *rest))
    with pytest.raises(CachepactError, match="bound is below"):
        run(instance(model, 1)[1])


def test_a_bound_may_fall_short_only_by_rounding():
    problem, best = instance("mose", 1)[1], planned("mose", 1)
    reached = run(problem, "conservative", best=best).objective
    assert run(problem, "conservative", best=replace(best, bound=reached - 1e-12)).bound == reached
    for wrong in (reached - 1e-6, float("nan")):
        with pytest.raises(CachepactError, match="bound is below"):
            run(problem, "conservative", best=replace(best, bound=wrong))
