"""MoSE: distance from the optimum

The thesis's Scenario 1 is small enough for HiGHS to find the optimum. It runs at 30 values of β
with five seeds. The thesis's worst ratio is 0.9757. The larger scenarios are held against a proven
bound and the baselines.
A point of CawR is dominated if MoSE matches both its hit rate and its quality of recommendations.
"""

from itertools import product

import numpy as np

from benchmarks.harness import table
from benchmarks.planning import movielens
from cachepact.experiments.scenarios.mose import mose_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning import methods
from cachepact.planning.core.solver import Effort
from cachepact.planning.models import jcrp

VARIANTS = {
    "`mose`": Effort(),
    "`mose --no-search` (Algorithm 2)": Effort(search=False),
    "2-DMoSE, `--no-search`": Effort(search=False, partitions=2),
    "4-DMoSE, `--no-search`": Effort(search=False, partitions=4),
}


def against_the_optimum(ratings):
    scenarios = [mose_scenario(ratings, scenario=1, seed=seed) for seed in range(5)]
    problems = [read_problem(tables, "mose") for tables in scenarios]
    ratios = {name: [] for name in VARIANTS}
    for problem, beta in product(problems, np.geomspace(0.01, 70, 30)):
        varied = problem.varied(beta=beta)
        best = methods.run(varied, effort=Effort(exact=True))
        assert best.status == "optimal"
        for name, effort in VARIANTS.items():
            plan = methods.run(varied, effort=effort)
            ratios[name].append((plan.objective - plan.empty) / (best.objective - best.empty))
    return {name: (f"{min(each):.4f}", f"{np.mean(each):.4f}") for name, each in ratios.items()}


def dominated(problem, decision):
    """Whether MoSE, at some β, has at least the decision's hit rate and at least its RQ."""
    goal = problem.evaluate(decision)[1]
    low, high = 1e-4, 1e4
    for _ in range(14):
        beta = (low * high) ** 0.5
        metrics = methods.run(problem.varied(beta=beta)).metrics
        if metrics["rq"] < goal["rq"] - 1e-9:
            low = beta
        elif metrics["hit_rate"] < goal["hit_rate"] - 1e-9:
            high = beta
        else:
            return True
    return False


def on_movielens(name, **options):
    tables = mose_scenario(movielens()[0], **options)
    problem = read_problem(tables, "mose")
    gaps, leads, seconds = [], [], []
    for beta in np.geomspace(0.01, 70, 8):
        best, *baselines = methods.run_all(problem.varied(beta=beta))
        gaps.append(best.gap)
        seconds.append(best.seconds)
        lead = best.objective - max(plan.objective for plan in baselines)
        leads.append(lead / (best.objective - best.empty))
    curve = "does not apply"
    if len(problem.caches) == 1:
        rival = read_problem(tables, "cawr")
        points = [jcrp.cawr(rival.varied(tolerance=t)) for t in np.geomspace(0.005, 0.9, 12)]
        curve = f"{sum(dominated(problem, point) for point in points)} of {len(points)}"
    spread = f"{min(leads):.2%} to {max(leads):.0%}"
    return [name, f"{max(gaps):.3%}", spread, curve, f"{np.median(seconds):.2f}"]


def run():
    header = ["Case", "Worst proven gap", "Lead over the best baseline", "CawR points dominated"]
    rows = [
        on_movielens("Scenario 2", scenario=2),
        on_movielens(
            "Scenario 2, unequal sizes", scenario=2, unequal_sizes=True, cache_share=0.023
        ),
        on_movielens("Scenario 3", scenario=3),
    ]
    synthetic, real = against_the_optimum(None), against_the_optimum(movielens()[0])
    ratios = table(
        ["Ratio to the optimum", "Synthetic: worst", "Mean", "MovieLens: worst", "Mean"],
        [[name, *synthetic[name], *real[name]] for name in VARIANTS],
    )
    return f"{ratios}\n\n{table([*header, 'Median seconds'], rows)}"
