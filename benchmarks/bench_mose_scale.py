"""MoSE: up to ten million pairs

`solve mose` plans 50 overlapping caches for synthetic users, each with 100 candidates among 20,000
items.
"""

from benchmarks.harness import table
from benchmarks.pages import Figures
from benchmarks.planning import plan_folder, solve_command
from cachepact.experiments.scenarios.mose import mose_scenario
from cachepact.outputs.words import at_most

REPEATS = {1_000: 4, 10_000: 1, 100_000: 1}
"""By the number of users, the runs of which the fastest counts."""


def run():
    rows = []
    for users, repeats in REPEATS.items():
        tables = mose_scenario(users=users, items=20_000, candidates=100, helpers=50)
        with plan_folder(tables) as folder:
            done, summary = solve_command("mose", folder, repeats)
        figures = f"{summary['gap']:.3%}", f"{summary['seconds']:.1f}", f"{done.seconds:.1f}"
        rows.append([f"{users:,}", *figures, f"{done.megabytes:,.0f}"])
    return Figures(
        table(["Users", "Proven within", "Planning, s", "Command, s", "Peak MB"], rows),
        {"solve": f"{done.seconds:.0f} s, proven within {at_most(summary['gap'])} of the best"},
    )
