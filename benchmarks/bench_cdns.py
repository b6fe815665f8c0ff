"""Several CDNs

Scenario I is split between several CDNs, and timed as above.
"""

import tempfile

from benchmarks import deals
from benchmarks.harness import table


def run():
    rows = []
    for cdns in (3, 8):
        scenario = deals.movielens(cdns=cdns)
        with tempfile.TemporaryDirectory() as folder:
            scenario.write(folder)
            rounds = deals.command("negotiate", folder)[1]["mediator"]["rounds"]
        bargain, seconds = deals.warm_ccr(scenario.deal())
        product, baseline = deals.general_solver(cdns)
        times = f"{seconds:.3g}", f"{baseline:.3g}", f"{baseline / seconds:,.0f}"
        rows.append([cdns, rounds, *times, f"{bargain.nash_product / product:.6f}"])
    header = ["CDNs", "Rounds", "`ccr`, s", "cvxpy, s", "Times faster", "Product over cvxpy's"]
    return table(header, rows)
