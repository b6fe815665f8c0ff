"""What a CDN earns from each recommended pair of one shard, given what its caches hold."""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Codes, Floats, Ints, Matrix
from cachepact.bargaining.deal import Links, fees
from cachepact.bargaining.kernels import Rows
from cachepact.bargaining.reactive import Margin
from cachepact.bargaining.responses import ShardGain
from cachepact.compiled import kernel
from cachepact.protocol.agenda import Agenda


class MarginTable(NamedTuple):
    """A ``Margin`` with a row for each item, and ``width`` columns for each cache.

    A share and its externality lie side by side, so that one read from memory brings both.
    """

    cells: Floats
    width: int


def side_by_side(margin: Margin) -> MarginTable:
    if not len(margin.externality):
        return MarginTable(margin.held, 1)
    return MarginTable(np.stack(margin, axis=2).reshape(len(margin.held), -1), 2)


def shard_today(
    shard: tuple[Agenda, Links], price: float, today: MarginTable
) -> tuple[Floats, float]:
    """Return a shard's profit from each user's list today, and its turnover."""
    agenda = shard[0]
    before = _earned(shard, price, today, is_listed=True)
    return agenda.per_user(agenda.baseline, before), fees(agenda, price)


def shard_gain(
    shard: tuple[Agenda, Links],
    today: tuple[Floats, float],
    price: float,
    discount: float,
    listed: MarginTable,
    steered: MarginTable,
) -> ShardGain:
    """Return one shard's gain from recommended requests, against ``shard_today``.

    The pairs in today's lists meet the margin ``listed``, and the others ``steered``.
    """
    agenda = shard[0]
    coefficient = _earned(shard, price * (1 - discount), steered, is_listed=False)
    coefficient[agenda.baseline] = _earned(shard, price, listed, is_listed=True)
    rows = Rows(agenda.offsets, agenda.slots, np.empty(0), np.full(len(agenda.slots), -np.inf))
    return ShardGain(agenda, rows, coefficient, *today)


def _earned(
    shard: tuple[Agenda, Links], fee: float, table: MarginTable, *, is_listed: bool
) -> Floats:
    """Return the earnings from each pair of today's lists, or else from every pair."""
    agenda, links = shard
    offsets, item = agenda.offsets, agenda.item
    if is_listed:
        offsets, item = np.searchsorted(agenda.baseline, offsets), item[agenda.baseline]
    result, weight = np.empty(len(item)), agenda.slot_weight
    _earnings(offsets, item, agenda.size, weight, fee, table.cells, table.width, *links, result)
    return result


@kernel
def _earnings(
    offsets: Ints,
    item: Codes,
    size: Floats,
    weight: Floats,
    fee: float,
    cells: Matrix,
    width: int,
    link_offsets: Ints,
    link_cache: Codes,
    link_cost: Floats,
    origin_cost: Floats,
    result: Floats,
) -> None:
    """Write w σ (fee − K) for each pair into ``result``.

    (3.2) is evaluated from the origin inwards. A request pays its externality at a reactive cache.
    """
    for user in range(len(weight)):
        pairs = slice(offsets[user], offsets[user + 1])
        out, items, w = result[pairs], item[pairs], weight[user]
        out[:] = origin_cost[user]
        for link in range(link_offsets[user + 1] - 1, link_offsets[user] - 1, -1):
            column, cost = width * link_cache[link], link_cost[link]
            held, externality = cells[:, column], cells[:, column + width - 1]
            for j in range(len(out)):
                share = held[np.uint32(items[j])]
                out[j] = share * cost + (1.0 - share) * out[j]
            if width > 1:
                for j in range(len(out)):
                    out[j] += externality[np.uint32(items[j])]
        for j in range(len(out)):
            out[j] = w * size[np.uint32(items[j])] * (fee - out[j])
