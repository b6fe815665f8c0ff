"""The example utilities written out again, for one central cvxpy solve."""

import cvxpy as cp
import numpy as np

from tests.bargaining.helpers import feasible, linear_gains
from tests.bargaining.utility.examples import REWARD, both, cap, diversity, exposure


class Central:
    """Shares no code with the parties: the gains and loads come from the thesis's formulas."""

    def __init__(self, deal, utilities, discounts=None, placements=None):
        agenda, self.deal = deal.provider.agenda, deal
        y = self.y = cp.Variable(agenda.pairs)
        today = agenda.baseline_policy.dense(agenda.pairs)
        requests = np.repeat(agenda.slot_weight, np.diff(agenda.offsets))
        listed = sorted(set(agenda.item), key=lambda item: agenda.items[item])
        shown = np.array([requests * (agenda.item == item) for item in listed])
        forms = linear_gains(deal, discounts, placements)
        self.gains = {name: a @ y + constant for name, (a, constant) in forms.items()}
        self.limits = []
        for name, utility in utilities.items():
            if utility in (diversity, both):
                change = cp.sum(cp.sqrt(shown @ y + 0.1)) - np.sqrt(shown @ today + 0.1).sum()
                self.gains[name] += REWARD * change
            if utility in (exposure, both):
                own = shown[::3].sum(axis=0)
                self.limits.append(own @ y >= own @ today)
            if utility is cap:
                load = max(loads(deal, name), key=lambda load: load @ today)
                self.limits.append(load @ y <= 1.05 * load @ today)

    def best(self, power=None):
        """The best Σ power · log gain, or None if no policy gives every party a gain."""
        gains = cp.hstack(list(self.gains.values()))
        constraints = feasible(self.deal, self.y) + self.limits
        least = cp.Problem(cp.Maximize(cp.min(gains)), constraints).solve(cp.CLARABEL)
        if least < 1e-7:
            return None
        weights = [(power or {}).get(name, 1) for name in self.gains]
        problem = cp.Problem(cp.Maximize(cp.geo_mean(gains / least, weights)), constraints)
        mean = problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        return sum(weights) * np.log(mean * least)

    def judge(self, policy):
        """The gains from a dense policy, which must meet every constraint."""
        self.y.value = policy
        assert all(np.max(rule.violation()) <= 1e-8 for rule in feasible(self.deal, self.y))
        assert all(limit.expr.value <= 1e-12 for limit in self.limits)
        return {name: float(gain.value) for name, gain in self.gains.items()}


def loads(deal, name):
    """Caches by pairs: the volume that each cache of this CDN delivers for a recommended pair."""
    agenda, network = deal.provider.agenda, deal.networks[name]
    share = deal.provider.shares[deal.terms.names.index(name)]
    result = np.zeros((len(network.caches), agenda.pairs))
    for own, user in enumerate(np.flatnonzero(share)):
        for pair in range(agenda.offsets[user], agenda.offsets[user + 1]):
            item = agenda.item[pair]
            left = share[user] * agenda.slot_weight[user] * agenda.size[item]
            for cache in network.link_cache[slice(*network.link_offsets[own : own + 2])]:
                result[cache, pair] = left * network.placement[item, cache]
                left -= result[cache, pair]
    return result
