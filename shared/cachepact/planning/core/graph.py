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

    # For each file. It owns the edges from start[f] up to start[f + 1].
    start: Ints
    item: Codes
    size: Floats
    cache: Codes
    bonus: Floats  # With the unprompted gain of the pairs that no other file serves.
    extras: Floats  # The sum of its edges' extra.
    # For each edge, while its file is the pair's best.
    user: Codes
    pair: Codes
    value: Floats  # The pair's value if recommended.
    extra: Floats  # The pair's unprompted gain.
    # For each pair.
    base: Floats
    owner: Codes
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
    source = _Source(
        packed(files.offsets, np.int64),
        usable,
        packed(routes.offsets, np.int64),
        packed(routes.option, np.int32),
        packed(routes.quality, np.float64),
        offsets,
        floor,
        packed(model.item, np.int32),
        packed(model.route, np.int32),
        base,
        packed(model.prompted, np.float64),
        packed(model.unprompted, np.float64),
    )

    def allocate(per_file: Ints, pairs: int) -> Graph:
        edges = int(per_file.sum())
        if edges > MAX_PAIRS:
            raise InputError(
                f"the scores and links make {edges:,} (user, item, cache) triples, and the limit "
                f"is {MAX_PAIRS:,}; shorten the users' lists of items, or drop their worst links"
            )
        return Graph(
            start=offsets_of(per_file),
            item=files.item,
            size=size,
            cache=cache,
            bonus=np.where(usable, 0.0 if model.bonus is None else model.bonus, 0.0),
            extras=np.zeros(len(size)),
            user=np.empty(edges, np.int32),
            pair=np.empty(edges, np.int32),
            value=np.empty(edges),
            extra=np.empty(edges),
            base=np.empty(pairs),
            owner=np.empty(pairs, np.int32),
            slots=slots,
            member_start=np.zeros(len(slots) + 1, np.int64),
            members=np.empty(pairs, np.int32),
            capacity=capacity,
        )

    per_file, per_item = np.zeros(len(size), np.int64), np.zeros(len(files.offsets) - 1, np.int64)
    _lay_out(source, allocate(per_file, 0), per_file, per_item, False)
    graph = allocate(per_file, int(per_item.sum()))
    _lay_out(source, graph, graph.start.copy(), offsets_of(per_item), True)
    return graph, float(empty.sum())


def restrict(graph: Graph, files: Ints) -> tuple[Graph, Ints]:
    """The graph in which only the increasing ``files`` exist, and the pairs that it keeps."""
    counts = np.diff(graph.start)
    chosen = np.zeros(len(counts), np.bool_)
    chosen[files] = True
    edges = np.repeat(chosen, counts)
    pair = graph.pair[edges]
    kept = graph.base > 0
    kept[pair] = True
    number = np.cumsum(kept, dtype=np.int32) - np.int32(1)
    owner = graph.owner[kept]
    part = Graph(
        start=offsets_of(counts[files]),
        item=graph.item[files],
        size=graph.size[files],
        cache=graph.cache[files],
        bonus=graph.bonus[files],
        extras=graph.extras[files],
        user=graph.user[edges],
        pair=number[pair],
        value=graph.value[edges],
        extra=graph.extra[edges],
        base=graph.base[kept],
        owner=owner,
        slots=graph.slots,
        member_start=offsets_of(np.bincount(owner, minlength=len(graph.slots))),
        members=number[graph.members[kept[graph.members]]],
        capacity=graph.capacity,
    )
    return part, np.flatnonzero(kept)


def useful_files(graph: Graph) -> Ints:
    """The files that can add anything."""
    return np.flatnonzero((np.diff(graph.start) > 0) | (graph.bonus > 0))


class _Source(NamedTuple):
    first_file: Ints
    usable: Bools
    route_start: Ints
    option: Codes
    quality: Floats
    offsets: Ints
    floor: Floats
    item: Codes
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


@kernel
def _lay_out(source: _Source, graph: Graph, next_edge: Ints, next_pair: Ints, write: bool) -> None:
    """Advance each file's and item's cursor past its edges and pairs, writing them if asked."""
    members = 0
    for user in range(len(source.floor)):
        for pair in range(source.offsets[user], source.offsets[user + 1]):
            item, route = source.item[pair], source.route[pair]
            first, excess = source.first_file[item], source.base[pair] - source.floor[user]
            base = max(excess, 0.0)
            entries = range(source.route_start[route], source.route_start[route + 1])
            ways = 0
            for entry in entries:
                ways += source.quality[entry] > 0 and source.usable[first + source.option[entry]]
            kept = base > 0
            for entry in entries:
                file, quality = first + source.option[entry], source.quality[entry]
                if quality <= 0 or not source.usable[file]:
                    continue
                value = max(excess + source.prompted[pair] * quality, 0.0)
                extra = source.unprompted[pair] * quality
                if ways == 1:
                    graph.bonus[file] += extra
                    extra = 0.0
                if value > base or extra > 0:
                    if write:
                        edge = next_edge[file]
                        graph.user[edge], graph.pair[edge] = user, next_pair[item]
                        graph.value[edge], graph.extra[edge] = value, extra
                        graph.extras[file] += extra
                    next_edge[file] += 1
                    kept = True
            if kept:
                if write:
                    graph.base[next_pair[item]], graph.owner[next_pair[item]] = base, user
                    graph.members[members] = next_pair[item]
                next_pair[item] += 1
                members += 1
        graph.member_start[user + 1] = members
