"""RAViR: QoE and hit ratio against the JCRP variants

The paper's three scenarios run for 610 users. Each gain is RAViR's over `jcrp-l`, `jcrp-m` and
`jcrp-h`, in that order.
"""

from benchmarks.harness import table
from benchmarks.planning import movielens
from cachepact.experiments.scenarios.ravir import SCENARIOS, ravir_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning.methods import run_all


def run():
    problem, rows = read_problem(ravir_scenario(*movielens()), "ravir"), []
    for number, (slots, tolerance) in SCENARIOS.items():
        for capacity in (50, 300, 1000):
            varied = problem.varied(slots=slots, tolerance=tolerance, capacity=capacity)
            plan, *rivals = run_all(varied)
            row = [number, f"{capacity:,}", f"{plan.gap:.2%}", f"{plan.seconds:.1f}"]
            for key in ("qoe", "hit_rate"):
                gains = [f"{plan.metrics[key] / rival.metrics[key] - 1:+.0%}" for rival in rivals]
                row += [f"{plan.metrics[key]:.3f}", ", ".join(gains)]
            rows.append(row)
    header = ["Scenario", "Cache, GB", "Proven within", "Seconds", "QoE", "QoE gain"]
    return table([*header, "Effective hit ratio", "Hit ratio gain"], rows)
