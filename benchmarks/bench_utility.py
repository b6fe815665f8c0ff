"""Own utilities

Each of 100 users has 50 candidates. *Diversity* rewards the CP for spreading requests, *exposure*
protects its own titles, and *cap* limits one cache's load. The peer is one central solve by cvxpy.
"""

from functools import partial

import cvxpy as cp
import numpy as np

import cachepact
from benchmarks import deals
from benchmarks.harness import table, timed
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol.messages import Setting


def diversity(y, view):
    return view.gain + 0.002 * cp.sum(cp.sqrt(view.by_item(view.requests) @ y + 1))


def exposure(y, view, utility=lambda y, view: view.gain):
    own = view.requests * view.has_item(view.items[::10])
    return utility(y, view), [own @ y >= own @ view.today]


def cap(y, view, cache, most):
    return view.gain, [view.traffic(cache) @ y <= most]


def cases(deal):
    view = InMemoryNegotiation(deal).parties["cdn"].view(None)
    plain = cachepact.ccr(deal).sparse_policy.dense(len(view.today))
    cache = max(view.caches, key=lambda name: view.traffic(name) @ (plain - view.today))
    capped = partial(cap, cache=cache, most=view.traffic(cache) @ (plain + view.today) / 2)
    return {
        "diversity": {"cp": diversity},
        "exposure": {"cp": exposure},
        "cap": {"cdn": capped},
        "all three": {"cp": partial(exposure, utility=diversity), "cdn": capped},
    }


def central(deal, utilities):
    """The best log Nash product, and the time of one solve."""
    parties, setting = InMemoryNegotiation(deal).parties, Setting(deal.terms.discounts())
    linear = {name: party.gain(setting) for name, party in parties.items()}
    forms = {name: (gain.coefficients(), gain.before, gain.best) for name, gain in linear.items()}
    agenda = deal.provider.agenda

    def solve():
        y, gains = cp.Variable(agenda.pairs), []
        lists = cp.sum(cp.reshape(y, (len(agenda.users), -1), order="C"), axis=1)
        constraints = [y >= 0, y <= 1, lists == agenda.slots]
        for name, (coefficients, before, scale) in forms.items():
            view = parties[name].view(coefficients @ y - before)
            own = utilities[name](y, view) if name in utilities else view.gain
            utility, limits = own if isinstance(own, tuple) else (own, [])
            y.value = view.today
            gains.append((utility - utility.value) / scale)
            constraints += limits
        mean = cp.Problem(cp.Maximize(cp.geo_mean(cp.hstack(gains))), constraints).solve(
            cp.CLARABEL
        )
        return sum(np.log(mean * scale) for _, _, scale in forms.values())

    return timed(solve, repeats=3)


def run():
    deal, rows = deals.movielens(candidates=50).deal(), []
    for name, utilities in cases(deal).items():
        best, baseline = central(deal, utilities)
        bargain, seconds = timed(partial(cachepact.dcr, deal, utilities=utilities), repeats=3)
        shortfall = best - np.log(bargain.nash_product)
        times = (f"{baseline:.2f}", f"{seconds:.2f}", f"{seconds / baseline:.0f}")
        rows.append([name, *times, bargain.rounds, f"{bargain.gap:.1e}", f"{shortfall:.1e}"])
    header = ["Utility", "One solve, s", "`dcr`, s", "Times", "Rounds", "Proven gap", "True gap"]
    return table(header, rows)
