"""A CDN's answer to a survey: the central search, with the survey's prices in place of the CP."""

from dataclasses import replace

import numpy as np

from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.central import ccrcache, reactive
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.cp import open_cp
from cachepact.bargaining.deal import Provider
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Terms


def explore(cdn: CdnParty, discount: float, prices: Sparse, *, refills: bool) -> Sparse:
    """Search for the fairest deal with a CP whose margins are in proportion to the prices.

    Only the pairs that have a price, and those of today's lists, can be recommended. If there is
    no deal, the policy is the one that comes closest.
    """
    whole, terms = cdn.agenda, Terms((replace(cdn.offer, low=discount, high=discount),))
    pairs = np.union1d(prices.index, whole.baseline)
    agenda = replace(
        whole,
        offsets=np.searchsorted(pairs, whole.offsets),
        item=whole.item[pairs],
        baseline=np.searchsorted(pairs, whole.baseline),
    )
    fee = cdn.offer.price * agenda.size[agenda.item]
    weight = np.repeat(agenda.slot_weight, np.diff(agenda.offsets))
    margin = np.divide(prices.at(pairs), weight, out=np.zeros(len(pairs)), where=weight > 0)
    margin *= fee.mean() / (np.abs(margin).max() or 1.0)  # So it has the scale of the turnover.
    revenue = margin + fee * np.where(np.isin(pairs, whole.baseline), 1.0, 1 - discount)
    users = len(agenda.users)
    provider = Provider(agenda, np.ones((1, users)), revenue, revenue, np.full(users, -np.inf))
    mode = cdn.mode if refills else "dcr"
    market = Market(terms, open_cp(provider, terms), {cdn.name: cdn.network}, mode)
    if cdn.holds_out:
        market.cdns[cdn.name].hold_out()
    policy = (reactive if cdn.is_nonlinear else ccrcache).search(market, (discount,)).policy
    return Sparse(pairs[policy.index], policy.value)
