"""RAViR: time to a proven 1.5%.

MovieLens's 610 users and about 34,000 files. The paper's formulation, (12) to (15), has a binary
for each file and for each entry of a window; its product x·y is linearised with one more variable.
HiGHS runs on it with default settings until its gap is 1.5%, for at most five minutes. It is given
the windows ready made, while our time includes them. The paper reports 24 minutes on CPLEX.
"""

import numpy as np

from benchmarks.harness import table, timed
from benchmarks.planning import growth_rows, movielens
from cachepact.folders.plan import read_problem
from cachepact.planning import methods
from cachepact.planning.core.highs import Program
from cachepact.planning.core.solver import Effort
from cachepact.scenarios.ravir import SCENARIOS, ravir_scenario

GAP, CAP = 0.015, 300.0
CASES = [(1, 50), (1, 300), (2, 300)]


def papers_formulation(problem):
    """Seconds, and the gap reached."""
    audience, windows = problem.audience, problem.windows
    user, entries = windows.user, len(windows.pair)
    unprompted = problem.unprompted(user, windows.pair, windows.file)
    worth = np.bincount(windows.file, unprompted, len(problem.bitrate))
    boost = (audience.follow / audience.slots)[user]
    program = Program()
    cached = program.variables(worth, whole=True)
    recommended = program.variables(np.zeros(entries), whole=True)
    both = program.variables(boost)
    program.put(program.rows(problem.capacity), cached, problem.ladder.size)
    for sign in (1, -1):
        program.put(program.rows(sign * audience.slots)[user], recommended, sign)
    for factor in (cached[windows.file], recommended):
        rows = program.rows(np.zeros(entries))
        program.put(rows, both)
        program.put(rows, factor, -1)
    options = {"time_limit": CAP, "mip_feasibility_tolerance": 1e-6}
    answer, seconds = timed(lambda: program.solve(gap=GAP / (1 - GAP), **options))
    if answer.values is None or not np.isfinite(answer.bound):
        return seconds, "none"
    value = worth @ answer.values[cached] + boost @ answer.values[both]
    return seconds, f"{1 - value / answer.bound:.1%}"


def run():
    problem, rows = read_problem(ravir_scenario(*movielens()), "ravir"), []
    for number, capacity in CASES:
        slots, tolerance = SCENARIOS[number]
        changes = {"slots": slots, "tolerance": tolerance, "capacity": capacity}
        plans = [methods.run(problem.varied(**changes), effort=Effort(gap=GAP)) for _ in range(3)]
        plan = min(plans, key=lambda plan: plan.seconds)
        seconds, gap = papers_formulation(plan.problem)
        ratio = f"{'at least ' * (seconds >= CAP)}{seconds / plan.seconds:,.0f}x"
        ours = f"{plan.seconds:.2f}", f"{plan.gap:.1%}"
        rows.append([number, capacity, *ours, f"{seconds:.0f}", gap, ratio])
    header = ["Scenario", "Cache, GB", "`ravir`, s", "Its gap", "HiGHS, s", "Its gap", "Faster by"]
    growth = growth_rows(
        "ravir", lambda users: ravir_scenario(*movielens(), users=users), [61, 610]
    )
    return (
        table(header, rows)
        + "\n\nThe whole command, in Scenario 1 at 300 GB and the default gap:\n\n"
        + table(*growth)
    )
