"""The local search: take a few files out, refill greedily, and keep the change unless it loses."""

import numpy as np

from cachepact.arrays import Floats, Ints, Matrix
from cachepact.compiled import kernel
from cachepact.planning.core.graph import Graph
from cachepact.planning.core.greedy import Placement, fill
from cachepact.planning.core.model import offsets_of
from cachepact.planning.core.state import PlacementState, add, remove, state_of

MOST_REMOVED = 3
CANDIDATES = 40
"""How many of a cache's most promising absent files may take the freed room."""
TRIES_PER_FILE = 40
MOST_TRIES = 100_000


def search(graph: Graph, start: Placement, priority: Floats, enough: float, work: int) -> Placement:
    """Improve ``start``. The draws are fixed and effort is counted, so the result never varies.

    Args:
        priority: For each file, higher if it is likelier to belong to the best placement.
        enough: Stop at this gain.
        work: Stop after reading this many edges.
    """
    state, gain = state_of(graph, start.placed)
    ranked = np.lexsort((-priority, graph.cache))
    offsets = offsets_of(np.bincount(graph.cache, minlength=len(graph.capacity)))
    tries = min(TRIES_PER_FILE * int(start.placed.sum()), MOST_TRIES)
    draws = np.random.default_rng(0).random((tries, 3 + MOST_REMOVED))
    gain += _search(graph, state, ranked, offsets, draws, enough - gain, work)
    return Placement(state.placed, gain)


@kernel
def _search(
    graph: Graph,
    state: PlacementState,
    ranked: Ints,
    offsets: Ints,
    draws: Matrix,
    enough: float,
    work: int,
) -> float:
    inside, candidates, picks = np.empty_like(ranked), np.empty_like(ranked), np.empty_like(ranked)
    removed = np.empty(MOST_REMOVED, np.int64)
    total = 0.0
    for draw in draws:
        if total >= enough or work < 0:
            break
        cache = graph.cache[ranked[int(draw[0] * len(ranked))]]
        held = absent = 0
        for file in ranked[offsets[cache] : offsets[cache + 1]]:
            if state.placed[file]:
                inside[held] = file
                held += 1
            elif absent < CANDIDATES:
                candidates[absent] = file
                absent += 1
        work -= offsets[cache + 1] - offsets[cache]

        change, taken = 0.0, 0
        for turn in range(min(1 + int(draw[1] ** 2 * MOST_REMOVED), held)):
            file = inside[int((1 - draw[3 + turn] ** 3) * (held - 0.5))]  # Mostly of low priority.
            if state.placed[file]:
                loss, effort = remove(graph, state, file)
                change, work = change - loss, work - effort
                removed[taken] = file
                if taken:  # The first stays out, or the greedy would often undo the move.
                    candidates[absent] = file
                    absent += 1
                taken += 1
        gain, added, effort = fill(graph, state, candidates[:absent], draw[2] < 0.7, picks)
        work -= effort
        if change + gain >= 0:
            total += change + gain
            continue
        for file in picks[:added]:
            work -= remove(graph, state, file)[1]
        for file in removed[:taken]:
            add(graph, state, file)
    return total
