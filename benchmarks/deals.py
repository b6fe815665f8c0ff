"""What the bargaining benchmarks share: the scenario, the commands and the cvxpy baseline."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import cachepact
from benchmarks.harness import data_file, run_cachepact, timed
from cachepact.bargaining.central.market import Market


def movielens(**parameters):
    return cachepact.deal_scenario(data_file("ml-latest-small/ratings.csv"), **parameters)


def command(*words, out=None):
    """Run a ``cachepact`` command that writes results. Return the run and summaries by folder.

    The results are kept only if ``out`` names a folder for them.
    """
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(out or Path(scratch, "out"))
        run = run_cachepact(*words, "--out", out)
        found = out.rglob("summary.json")
        return run, {path.parent.name: json.loads(path.read_text()) for path in found}


def fastest(*words, repeats=3):
    runs = (command(*words) for _ in range(repeats))
    return min(runs, key=lambda result: result[0].seconds)


def product(summaries):
    return float(np.prod([summary["gain"] for summary in summaries.values() if "gain" in summary]))


def rounds_to(history, gap):
    return next(n for n, found in enumerate(history, 1) if found is not None and found <= gap)


def warm_ccr(deal):
    """The result and the time, from the loaded tables to the policy."""

    def solve():
        bargain = cachepact.ccr(deal)
        return bargain, bargain.sparse_policy

    (bargain, _), seconds = timed(solve, repeats=30)
    return bargain, seconds


@cache
def general_solver(cdns=1):
    """Scenario I on cvxpy with Clarabel, as a scaled ``geo_mean``: the Nash product and the time.

    It is handed the gains' coefficients ready-made.
    """
    import cvxpy as cp

    deal = movielens(cdns=cdns).deal()
    gains = Market.of(deal, deal.terms).at(deal.terms.discounts()).gains.values()
    agenda, scale = deal.provider.agenda, [gain.best for gain in gains]
    forms = [(gain.coefficients(), gain.before) for gain in gains]

    def solve():
        y = cp.Variable(agenda.pairs)
        gains = cp.hstack([(a @ y - b) / s for (a, b), s in zip(forms, scale, strict=True)])
        lists = cp.sum(cp.reshape(y, (len(agenda.users), -1), order="C"), axis=1)
        problem = cp.Problem(
            cp.Maximize(cp.geo_mean(gains)), [y >= 0, y <= 1, lists == agenda.slots]
        )
        return problem.solve(cp.CLARABEL) ** len(forms) * np.prod(scale)

    return timed(solve)
