"""Several CDNs.

Scenario I on MovieLens at a discount of 0.3, with `scenario deal --cdns K`. Rounds are those of
`negotiate` to a proven gap of 1e-4. The solvers are timed as for one CDN.
"""

import tempfile

from benchmarks import deals
from benchmarks.harness import table


def run():
    rows = []
    for cdns in (1, 3, 8):
        scenario = deals.movielens(cdns=cdns)
        with tempfile.TemporaryDirectory() as folder:
            scenario.write(folder)
            rounds = deals.command("negotiate", folder)[1]["mediator"]["rounds"]
        bargain, seconds = deals.warm_ccr(scenario.deal())
        rows.append([cdns, rounds, f"{seconds:.3g}", "", "", ""])
        if cdns == 3:
            product, baseline = deals.general_solver(cdns)
            ratio = f"{bargain.nash_product / product:.6f}"
            rows[-1][3:] = f"{baseline:.3g}", f"{baseline / seconds:,.0f}", ratio
    header = ["CDNs", "Rounds", "`ccr`, s", "cvxpy, s", "Times faster", "Product over cvxpy's"]
    return table(header, rows)
