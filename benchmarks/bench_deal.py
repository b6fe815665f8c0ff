"""CCR and DCR on Scenario I

The peer is one central solve by cvxpy, which is handed its coefficients ready-made. A warm time is
the best of repeated calls on tables in memory. `negotiate` is the best of three whole commands.
"""

import tempfile
from pathlib import Path

import numpy as np

import cachepact
from benchmarks import deals
from benchmarks.harness import table, timed
from benchmarks.pages import Figures


def run():
    with tempfile.TemporaryDirectory() as scratch:
        usual, thin = Path(scratch) / "usual", Path(scratch) / "thin"
        deals.movielens().write(usual)
        deals.movielens(cache_size=0.22).write(thin)
        times, quoted = speed(usual)
        return Figures("\n\n".join([times, rounds(usual, thin), auto(usual)]), quoted)


def speed(folder):
    reference, baseline = deals.general_solver()
    deal = cachepact.read_deal(folder)
    bargain, seconds = deals.warm_ccr(deal)
    private, private_seconds = timed(lambda: cachepact.dcr(deal), repeats=5)
    if not private.policy.equals(cachepact.negotiate(folder).policy):
        raise RuntimeError("dcr and negotiate give different policies")
    whole, summaries = deals.fastest("negotiate", folder)
    rows = [
        ("cvxpy with Clarabel", baseline, reference),
        ("`ccr`, warm", seconds, bargain.nash_product),
        ("`dcr`, warm", private_seconds, private.nash_product),
        ("`negotiate`", whole.seconds, deals.product(summaries)),
    ]
    times = table(
        ["Method", "Seconds", "Times faster", "Nash product"],
        [(name, f"{s:.3g}", f"{baseline / s:,.1f}", f"{p:.7f}") for name, s, p in rows],
    )
    return times, {
        "negotiate": f"{whole.seconds:.1f} s and {summaries['mediator']['rounds']} rounds, "
        f"{baseline / whole.seconds:.0f} times faster than a central solve by cvxpy with Clarabel",
    }


def rounds(usual, thin):
    """Count the rounds, with the opening check, to the usual gap and to a tight one."""

    def counts(folder, discount):
        summary = deals.command("negotiate", folder, "--discount", discount)[1]["mediator"]
        tight = cachepact.dcr(folder, discount=discount, gap=1e-6).summary()
        return deals.rounds_to(summary["history"], 1e-4), deals.rounds_to(tight["history"], 1e-6)

    loose, tight = np.transpose([counts(usual, step / 20) for step in range(1, 10)])
    return (
        f"At discounts from 0.05 to 0.45, a negotiation takes {min(loose)} to {max(loose)} rounds, "
        f"and at most {max(tight)} for a gap of 1e-6. The thesis is within 3e-4 after 50. "
        f"A thin deal, with caches of 22%, takes {counts(thin, 0.3)[0]} rounds."
    )


def auto(folder):
    deal = cachepact.read_deal(folder)
    best = max(cachepact.ccr(deal, discount=step / 200).nash_product for step in range(1, 200))
    summaries = deals.command("negotiate", folder, "--discount", "auto")[1]
    return (
        f"With `--discount auto` it takes {summaries['mediator']['rounds']} rounds, and reaches "
        f"{deals.product(summaries) / best:.5f} of the best product on a fine grid of discounts."
    )
