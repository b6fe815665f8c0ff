"""RAViR: time to a proven 1.5%

HiGHS solves the paper's integer program with default settings, for at most five minutes. Times are
processor times. The paper reports 24 minutes on CPLEX.
"""

import numpy as np

from benchmarks.harness import table
from benchmarks.planning import cpu_timed, movielens
from cachepact.experiments.scenarios.ravir import SCENARIOS, ravir_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning import methods
from cachepact.planning.core.highs import Program
from cachepact.planning.core.solver import Effort

GAP, CAP = 0.015, 300.0
CASES = [(1, 50), (2, 300)]


def papers_formulation(problem):
    """Solve (12) to (15), with x·y linearised by one more variable, on ready-made windows.

    Return the seconds, the gap reached, and whether that is the goal.
    """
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
    answer, seconds = cpu_timed(lambda: program.solve(gap=GAP / (1 - GAP), time_limit=CAP))
    if answer.values is None or not np.isfinite(answer.bound):
        return seconds, "none", False
    value = worth @ answer.values[cached] + boost @ answer.values[both]
    return seconds, f"{1 - value / answer.bound:.1%}", answer.optimal


def case(problem, number, capacity):
    slots, tolerance = SCENARIOS[number]
    changes = {"slots": slots, "tolerance": tolerance, "capacity": capacity}
    plan, ours = cpu_timed(
        lambda: methods.run(problem.varied(**changes), effort=Effort(gap=GAP)), 3
    )
    theirs, gap, reached = papers_formulation(plan.problem)
    ratio = f"{'' if reached else 'at least '}{theirs / ours:,.0f}x"
    return [number, capacity, f"{ours:.2f}", f"{plan.gap:.1%}", f"{theirs:.0f}", gap, ratio]


def run():
    problem = read_problem(ravir_scenario(*movielens()), "ravir")
    rows = [case(problem, *each) for each in CASES]
    header = ["Scenario", "Cache, GB", "`ravir`, s", "Its gap", "HiGHS, s", "Its gap", "Faster by"]
    return table(header, rows)
