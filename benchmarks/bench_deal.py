"""CCR and DCR on Scenario I.

MovieLens, 100 users, 6,000 items, 5 slots and 9 caches. cvxpy with Clarabel solves the scaled
`geo_mean` form. `ccr` is the best of 30 warm calls, from the loaded tables to the policy, and `dcr`
the best of five, with its history; its policy is checked to be exactly that of `negotiate`.
`negotiate` is the best of three runs of the whole command, with start-up, certificates and CSV
files. Bytes are those of all parties together, after set-up. The thin deal has caches of 22% of
the catalogue. Rounds include the opening check. `auto` is compared with exact solutions on a grid
of step 0.005.
"""

import tempfile
from pathlib import Path
from statistics import median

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
        ("cvxpy with Clarabel", baseline, reference, ""),
        ("`ccr`, warm", seconds, bargain.nash_product, ""),
        ("`dcr`, warm", private_seconds, private.nash_product, ""),
        ("`negotiate`", whole.seconds, deals.product(summaries), f"{whole.megabytes:.0f} MB"),
    ]
    times = table(
        ["Method", "Seconds", "Times faster", "Nash product", "Largest process"],
        [(name, f"{s:.3g}", f"{baseline / s:,.1f}", f"{p:.7f}", mb) for name, s, p, mb in rows],
    )
    return times, {
        "negotiate": f"{whole.seconds:.1f} s and {summaries['mediator']['rounds']} rounds, "
        f"{baseline / whole.seconds:.0f} times faster than a central solve by cvxpy with Clarabel",
        "ccr": f"{1e3 * seconds:.0f} ms, {round(baseline / seconds, -2):,.0f} times faster than "
        "cvxpy",
    }


def rounds(usual, thin):
    rows, counts = [], []
    cases = [(usual, discount) for discount in np.arange(0.05, 0.46, 0.05).round(2)]
    for folder, discount in [*cases, (thin, 0.3)]:
        _, summaries = deals.command("negotiate", folder, "--discount", discount)
        cp, cdn, mediator = (summaries[name] for name in ("cp", "cdn", "mediator"))
        per_round = (mediator["bytes"] - mediator["setup_bytes"]) / mediator["rounds"] / 1e3
        tight = cachepact.dcr(folder, discount=discount, gap=1e-6).summary()["history"]
        counts.append([deals.rounds_to(mediator["history"], 1e-4), deals.rounds_to(tight, 1e-6)])
        rows.append(
            [
                f"{discount}{', thin' if folder == thin else ''}",
                *counts[-1],
                f"{per_round:.0f}",
                *(f"{party['gain'] / party['profit_before']:+.1%}" for party in (cp, cdn)),
                f"{cdn['hit_rate_before']:.1%} to {cdn['hit_rate_after']:.1%}",
            ]
        )
    rows.insert(-1, ["median", *map(median, zip(*counts[:-1], strict=True)), *[""] * 4])
    header = ["Discount", "Rounds to 1e-4", "to 1e-6", "KB a round", "CP", "CDN", "Hit rate"]
    return table(header, rows)


def auto(folder):
    deal, grid = cachepact.read_deal(folder), np.arange(0.005, 1, 0.005).round(3).tolist()
    best, at = max((cachepact.ccr(deal, discount=rho).nash_product, rho) for rho in grid)
    central = cachepact.ccr(deal, discount="auto")
    one = deals.command("negotiate", folder)[1]["mediator"]["rounds"]
    summaries = deals.command("negotiate", folder, "--discount", "auto")[1]
    discount, count = (summaries["mediator"][key] for key in ("discount", "rounds"))
    return table(
        ["Choosing the discount", "Discount", "Product over the grid's best", "Rounds"],
        [
            ["grid", at, 1, ""],
            ["`solve ccr`", central.discount, f"{central.nash_product / best:.5f}", ""],
            [
                "`negotiate`",
                discount,
                f"{deals.product(summaries) / best:.5f}",
                f"{count}, {count / one:.1f} times one negotiation's",
            ],
        ],
    )
