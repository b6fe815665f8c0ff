"""A model laid out for the kernels: an edge from each file to each pair that it can improve.

A user's *floor* is their N-th best base. No list ever holds less, so values are kept as their
excess over the floor, and whatever cannot exceed it is dropped. Every value that the kernels
compute is therefore a gain over empty caches.
"""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints
from cachepact.compiled import kernel
from cachepact.errors import InputError
from cachepact.limits import MAX_PAIRS
from cachepact.planning.core.model import Model, offsets_of, packed

ROUNDING = 1e-12
"""The share by which a capacity may be exceeded, so that three files of 0.1 fit in 0.3."""


class Graph(NamedTuple):
    """Pairs are numbered item by item, so one file's edges touch neighbouring memory."""

    # For each file. It owns the edges from start[f] up to stop[f].
    start: Ints
    stop: Ints
    item: Codes
    size: Floats
    cache: Codes
    bonus: Floats  # With the unprompted gain of the pairs that no other file serves.
    extras: Floats  # The sum of its edges' extra.
    alone: Floats  # Its gain when nothing else is placed.
    # For each edge, while its file is the pair's best.
    user: Codes
    pair: Codes
    value: Floats  # The pair's value if recommended.
    extra: Floats  # The pair's unprompted gain.
    # For each pair.
    base: Floats
    owner: Codes
    favoured: Ints  # The few pairs whose base is above the floor.
    has_favoured: Bools  # For each item.
    # For each user, whose pairs are members[member_start[u] : member_start[u + 1]].
    slots: Ints
    member_start: Ints
    members: Codes
    # For each cache.
    capacity: Floats


def build(model: Model, *, divisible: bool = False) -> tuple[Graph, float]:
    """The model's graph, and its objective with empty caches.

    Args:
        divisible: Keep what only a fractional placement could use: files larger than their cache,
            and room too small for a file.
    """
    files, routes = model.files, model.routes
    size, cache = packed(files.size, np.float64), packed(files.cache, np.int32)
    capacity = np.asarray(files.capacity, np.float64) * (1 + ROUNDING)
    usable = divisible | (size <= capacity[cache])
    if not divisible and len(size) and size.min() == size.max():
        capacity = np.minimum(capacity, np.floor(capacity / size[0]) * size[0] * (1 + ROUNDING))
    slots, offsets = packed(model.slots, np.int64), packed(model.offsets, np.int64)
    base = packed(model.base, np.float64)
    floor, empty = _floors(offsets, slots, base)
    item, route = packed(model.item, np.int32), packed(model.route, np.int32)
    item_start, pair, user = _by_item(
        offsets, _neighbours_first(model), item, len(files.offsets) - 1
    )
    source = _Source(
        packed(files.offsets, np.int64),
        usable,
        packed(routes.offsets, np.int64),
        packed(routes.option, np.int32),
        packed(routes.quality, np.float64),
        floor,
        item_start,
        pair,
        user,
        route,
        base,
        packed(model.prompted, np.float64),
        packed(model.unprompted, np.float64),
    )

    # Room for every edge that could exist. Pages that are never written take no memory.
    edges = int(np.diff(routes.offsets) @ np.bincount(route, minlength=len(routes.offsets) - 1))
    if edges > MAX_PAIRS:
        raise InputError(
            f"the input makes {edges:,} ways to serve a user an item, and the limit is "
            f"{MAX_PAIRS:,}; shorten the users' lists of items, or drop their worst links"
        )
    graph = Graph(
        start=np.zeros(len(size), np.int64),
        stop=np.zeros(len(size), np.int64),
        item=files.item,
        size=size,
        cache=cache,
        bonus=np.where(usable, 0.0 if model.bonus is None else model.bonus, 0.0),
        extras=np.zeros(len(size)),
        alone=np.zeros(len(size)),
        user=np.empty(edges, np.int32),
        pair=np.empty(edges, np.int32),
        value=np.empty(edges),
        extra=np.empty(edges),
        base=np.empty(len(item)),
        owner=np.empty(len(item), np.int32),
        favoured=np.empty(0, np.int64),
        has_favoured=np.zeros(len(files.offsets) - 1, np.bool_),
        slots=slots,
        member_start=offsets,
        members=np.full(len(item), -1, np.int32),
        capacity=capacity,
    )
    edges, pairs = _lay_out(source, graph)
    del source, pair, user
    graph = graph._replace(
        **{name: getattr(graph, name)[:edges] for name in ("user", "pair", "value", "extra")},
        base=graph.base[:pairs],
        owner=graph.owner[:pairs],
        favoured=np.flatnonzero(graph.base[:pairs] > 0),
        alone=graph.alone + graph.bonus + graph.extras,
        member_start=offsets_of(np.bincount(graph.owner[:pairs], minlength=len(slots))),
        members=graph.members[graph.members >= 0],
    )
    return graph, float(empty.sum())


def edge_count(graph: Graph) -> int:
    return int((graph.stop - graph.start).sum())


def view(graph: Graph, files: Ints) -> Graph:
    """The graph in which only the increasing ``files`` exist. It shares the edges and pairs."""
    names = ("start", "stop", "item", "size", "cache", "bonus", "extras", "alone")
    return graph._replace(**{name: getattr(graph, name)[files] for name in names})


def restrict(graph: Graph, files: Ints) -> tuple[Graph, Ints]:
    """A compact copy of ``view``, and the pairs that it keeps."""
    part = view(graph, files)
    offsets = offsets_of(part.stop - part.start)
    edges = np.repeat(part.start - offsets[:-1], np.diff(offsets))
    edges += np.arange(len(edges))
    pair = graph.pair[edges]
    kept = np.zeros(len(graph.base), np.bool_)
    kept[pair] = kept[graph.favoured] = True
    number = np.cumsum(kept, dtype=np.int32) - np.int32(1)
    owner = graph.owner[kept]
    part = part._replace(
        start=offsets[:-1],
        stop=offsets[1:],
        user=graph.user[edges],
        pair=number[pair],
        value=graph.value[edges],
        extra=graph.extra[edges],
        base=graph.base[kept],
        owner=owner,
        favoured=number[graph.favoured].astype(np.int64),
        member_start=offsets_of(np.bincount(owner, minlength=len(graph.slots))),
        members=number[graph.members[kept[graph.members]]],
    )
    return part, np.flatnonzero(kept)


def useful_files(graph: Graph) -> Ints:
    """The files that can add anything."""
    return np.flatnonzero(graph.alone > 0)


class _Source(NamedTuple):
    first_file: Ints
    usable: Bools
    route_start: Ints
    option: Codes
    quality: Floats
    floor: Floats
    item_start: Ints  # Into the next two, which list the model's pairs item by item.
    pair: Codes
    user: Codes
    route: Codes
    base: Floats
    prompted: Floats
    unprompted: Floats


@kernel
def _floors(offsets: Ints, slots: Ints, base: Floats) -> tuple[Floats, Floats]:
    """Each user's N-th best base, and the sum of their N best."""
    floor, total = np.full(len(slots), np.inf), np.zeros(len(slots))
    for user in range(len(slots)):
        if slots[user] == 0:
            continue
        best = np.full(slots[user], -np.inf)
        for pair in range(offsets[user], offsets[user + 1]):
            at = len(best) - 1
            if base[pair] > best[at]:
                while at and best[at - 1] < base[pair]:
                    best[at] = best[at - 1]
                    at -= 1
                best[at] = base[pair]
        floor[user], total[user] = best[-1], best.sum()
    return floor, total


def _neighbours_first(model: Model) -> Ints:
    """The users, grouped by the caches that they reach, which keeps a file's pairs close."""
    routes = model.routes
    route = model.route[np.minimum(model.offsets[:-1], len(model.route) - 1)]
    option = np.append(routes.option, 0)
    return np.lexsort((option[routes.offsets[route + 1] - 1], option[routes.offsets[route]]))


@kernel
def _by_item(offsets: Ints, users: Ints, item: Codes, items: int) -> tuple[Ints, Codes, Codes]:
    """A counting sort of the pairs: where each item starts, and the pairs and their users."""
    start = np.zeros(items + 2, np.int64)
    for pair in range(len(item)):
        start[item[pair] + 2] += 1
    for at in range(2, items + 2):
        start[at] += start[at - 1]
    pairs, owner = np.empty(len(item), np.int32), np.empty(len(item), np.int32)
    for user in users:
        for pair in range(offsets[user], offsets[user + 1]):
            at = start[item[pair] + 1]
            pairs[at], owner[at], start[item[pair] + 1] = pair, user, at + 1
    return start[:-1], pairs, owner


@kernel
def _lay_out(source: _Source, graph: Graph) -> tuple[int, int]:
    """Fill the graph, item by item. Return how many edges and pairs it has."""
    edges = pairs = 0
    longest = 0
    for item in range(len(source.item_start) - 1):
        longest = max(longest, source.item_start[item + 1] - source.item_start[item])
    excess, prompted, unprompted = np.empty(longest), np.empty(longest), np.empty(longest)
    route = np.empty(longest, np.int32)
    for item in range(len(source.item_start) - 1):
        run = slice(source.item_start[item], source.item_start[item + 1])
        origins, users, first = source.pair[run], source.user[run], source.first_file[item]
        for at, pair in enumerate(origins):  # Alone in a loop, these scattered reads overlap.
            excess[at], route[at] = source.base[pair] - source.floor[users[at]], source.route[pair]
            prompted[at], unprompted[at] = source.prompted[pair], source.unprompted[pair]

        for write in (False, True):  # First count each file's edges, in ``stop``.
            for at in range(len(users)):
                entries = range(source.route_start[route[at]], source.route_start[route[at] + 1])
                ways = 0
                for entry in entries:
                    ways += (
                        source.quality[entry] > 0 and source.usable[first + source.option[entry]]
                    )
                base = max(excess[at], 0.0)
                kept = base > 0
                for entry in entries:
                    file, quality = first + source.option[entry], source.quality[entry]
                    if quality <= 0 or not source.usable[file]:
                        continue
                    value = max(excess[at] + prompted[at] * quality, 0.0)
                    extra = unprompted[at] * quality
                    if ways == 1:
                        graph.bonus[file] += extra * write
                        extra = 0.0
                    if value > base or extra > 0:
                        edge, kept = graph.stop[file], True
                        graph.stop[file] += 1
                        if write:
                            graph.user[edge], graph.pair[edge] = users[at], pairs
                            graph.value[edge], graph.extra[edge] = value, extra
                            graph.extras[file] += extra
                            graph.alone[file] += value - base
                if write and kept:
                    graph.base[pairs], graph.owner[pairs] = base, users[at]
                    graph.members[origins[at]] = pairs
                    graph.has_favoured[item] |= base > 0
                    pairs += 1
            if not write:
                for file in range(first, source.first_file[item + 1]):
                    count = graph.stop[file]
                    graph.start[file] = graph.stop[file] = edges
                    edges += count
    return edges, pairs
