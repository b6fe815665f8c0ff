"""CRTr: the gain from transcoding

There are 100 users, 4,000 titles in five versions, and 20 cores. The gain is in profit over
`no-transcoding`. The paper reports up to 29%, and
[the ratings may explain the difference](reproduce.md#crtr).
"""

from dataclasses import replace

from benchmarks.harness import table
from benchmarks.planning import cpu_timed, movielens, plan_folder, solve_command
from cachepact.experiments.scenarios.crtr import crtr_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning import methods
from cachepact.planning.core.solver import Effort


def gain(plan, without):
    return f"{plan.objective / without.objective - 1:.1%}"


def row(problem, share):
    problem = problem.varied(capacity=share * problem.catalogue_size)
    plan, seconds = cpu_timed(lambda: methods.run(replace(problem)), 3)
    without = methods.run(replace(problem), "no-transcoding", best=plan)
    published = gain(*methods.run_all(problem, effort=Effort(search=False)))
    return [f"{share:.1%}", gain(plan, without), published, f"{plan.gap:.2%}", f"{seconds:.1f}"]


def planning_seconds(ratings, users):
    with plan_folder(crtr_scenario(ratings, users=users, cores=users / 5)) as folder:
        return solve_command("crtr", folder)[1]["seconds"]


def run():
    ratings = movielens()[0]
    problem = read_problem(crtr_scenario(ratings), "crtr")
    rows = [row(problem, share) for share in (0.001, 0.002, 0.004, 0.006, 0.01, 0.02)]
    header = ["Cache", "Gain", "By the published steps", "Proven within", "CPU seconds"]
    growth = planning_seconds(ratings, 600) / planning_seconds(ratings, 60)
    return (
        f"{table(header, rows)}\n\nFor 600 users, planning takes {growth:.1f} times as long as "
        "for 60."
    )
