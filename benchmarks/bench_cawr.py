"""JCRP and CawR: hit ratios

Our `jcrp` planner runs beside the paper's four methods, for 610 users. Unbounded distortion ignores
the tolerance, so it is an upper limit.
"""

from benchmarks.harness import table
from benchmarks.planning import movielens
from cachepact.experiments.scenarios.cawr import cawr_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning.methods import run_all

METHODS = ["lfu", "zero-distortion", "cawr", "jcrp", "unbounded-distortion"]


def run():
    problem, rows = read_problem(cawr_scenario(*movielens()), "jcrp"), []
    for slots, share in ((3, 0.001), (3, 0.01), (10, 0.01), (10, 0.05)):
        for tolerance in (0.001, 0.01, 0.1):
            capacity = round(share * problem.catalogue_size)
            varied = problem.varied(slots=slots, capacity=capacity, tolerance=tolerance)
            plans = {plan.method: plan for plan in run_all(varied, METHODS)}
            ratios = [f"{plan.objective:.4f}" for plan in plans.values()]
            proof = f"{plans['jcrp'].gap:.2%}", f"{plans['jcrp'].seconds:.1f}"
            rows.append([slots, f"{share:.1%}", tolerance, *ratios, *proof])
    header = ["Slots", "Cache", "Tolerance", *(f"`{name}`" for name in METHODS)]
    return table([*header, "`jcrp` proven within", "`jcrp` seconds"], rows)
