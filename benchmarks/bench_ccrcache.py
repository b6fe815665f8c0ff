"""CCRCache, central and private.

Scenario I with caches that each hold 5% of the catalogue (Scenario II) or 0.5%. The private form
runs in one process, and its target is 0.98 of the central product. "Proven within" is the central
answer's distance from its bound.
"""

import math
import tempfile
from statistics import median

import cachepact
from benchmarks import deals
from benchmarks.harness import table
from benchmarks.pages import Figures
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol.engine import Options


def run():
    products, lift = quality()
    return Figures(f"{products}\n\n{cost()}", {"lift": f"{lift:.1f}"})


def quality():
    rows, lifts = [], []
    for size in (0.05, 0.005):
        deal = deals.movielens(cache_size=size).deal()
        for discount in (0.05, 0.1, 0.2, 0.3, 0.4):
            fixed = cachepact.ccr(deal, discount=discount).nash_product
            central = cachepact.ccrcache(deal, discount=discount)
            negotiation = InMemoryNegotiation(deal, Options("ccrcache"), discount)
            outcome = negotiation.run()
            private = math.prod(
                party.gain for party in negotiation.party_outcomes(outcome).values()
            )
            lifts.append(private / fixed)
            rows.append(
                [
                    f"{size:.1%}",
                    discount,
                    f"{central.nash_product / fixed:.2f}",
                    f"{1 - central.nash_product / central.bound:.1%}",
                    f"{lifts[-1]:.2f}",
                    f"{private / central.nash_product:.3f}",
                    outcome.rounds,
                ]
            )
    rows.append(["median", "", "", "", f"{median(lifts):.2f}", "", ""])
    header = ["Caches", "Discount", "Central over CCR", "Proven within", "Private over CCR"]
    return table([*header, "Private over central", "Rounds"], rows), median(lifts)


def cost():
    with tempfile.TemporaryDirectory() as folder:
        deals.movielens(cache_size=0.05).write(folder)
        runs = {m: deals.fastest("negotiate", folder, "--mode", m)[0] for m in ("dcr", "ccrcache")}
    ratio = runs["ccrcache"].seconds / runs["dcr"].seconds
    return f"On Scenario II the whole command takes {ratio:.1f} times as long as plain `negotiate`."
