"""Solving a deal at other discounts or cache sizes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from cachepact.api import solvers
from cachepact.api.bargain import Bargain
from cachepact.bargaining.deal import Deal, Network
from cachepact.bargaining.placement import fill_cache
from cachepact.experiments.sweep.values import Parameter, Row
from cachepact.protocol.terms import CP

SOLVERS: dict[str, Callable[..., Bargain]] = {"ccr": solvers.ccr, "ccrcache": solvers.ccrcache}


def sweep_deal(
    deal: Deal, parameter: Parameter, values: Iterable[float], method: str = "ccr"
) -> Iterator[Row]:
    """Yield a row for each discount, or for each multiple of today's capacities."""
    for value in values:
        if parameter == Parameter.DISCOUNT:
            bargain = SOLVERS[method](deal, discount=value)
        else:
            bargain = SOLVERS[method](resized(deal, value))
        yield {parameter.column: value, "method": method, **figures(bargain)}


def figures(bargain: Bargain) -> Row:
    """Return a deal's row. Shares are of the profit before, if positive. No deal is a gain of 0."""
    row: Row = {"status": bargain.status, "gap": bargain.gap}
    if isinstance(bargain.discount, float):
        row["discount"] = bargain.discount
    settlements = bargain.settlements
    for name, gain in bargain.gains.items():
        row[f"gain_{name}"] = gain
        row[f"gain_share_{name}"] = _share(gain, settlements[name].profit_before) if gain else 0.0
    if not settlements:
        return row | {"total_gain_share": 0.0, "nash_product": 0.0}
    before = sum(own.profit_before for own in settlements.values())
    row["total_gain_share"] = _share(sum(bargain.gains.values()), before)
    row["nash_product"] = bargain.nash_product
    for name, own in settlements.items():
        if own.alone is not None:
            row[f"gain_from_deal_{name}"] = own.gain - own.alone.gain
        if own.hit_rate is not None:
            row[f"hit_rate_before_{name}"], row[f"hit_rate_after_{name}"] = own.hit_rate
    quality, users = settlements[CP].quality, settlements[CP].user_quality
    assert quality is not None and users is not None
    return row | {"quality": quality[1], "lowest_quality": float(users[1].min())}


def resized(deal: Deal, factor: float) -> Deal:
    """Return the deal with every capacity, eviction age and placement scaled by ``factor``.

    Today's items stay as long as there is room. Otherwise a cache prefers the items with the most
    relevance summed over its users, as in the thesis, so a factor of 1 changes nothing.
    """
    if factor == 1:
        return deal
    networks = {name: _resized(deal, name, factor) for name in deal.networks}
    return replace(deal, networks=networks)


def _resized(deal: Deal, name: str, factor: float) -> Network:
    from scipy.sparse import csr_array

    network, agenda, part = deal.networks[name], deal.provider.agenda, deal.slice_of(name)
    agenda = network.with_background(agenda)
    users, (items, caches) = len(agenda.users), network.placement.shape
    scores = csr_array((deal.provider.relevance, agenda.item, agenda.offsets), (users, items))
    user = np.repeat(part.users, np.diff(network.link_offsets))
    weight = (agenda.weight * part.share)[user]
    demand = (csr_array((weight, (network.link_cache, user)), (caches, users)) @ scores).toarray()
    placement = np.zeros_like(network.placement)
    for cache, held in enumerate(network.placement.T):
        priority = 2 * held + demand[cache] / (demand[cache].max() or 1)
        placement[:, cache] = fill_cache(priority, agenda.size, factor * agenda.size @ held, held)
    capacity = np.where(
        np.isinf(network.capacity), np.inf, factor * network.capacity.clip(max=1e300)
    )
    age = factor * network.eviction_age
    return replace(network, capacity=capacity, eviction_age=age, placement=placement)


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None
