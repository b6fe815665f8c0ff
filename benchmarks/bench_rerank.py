"""Re-ranking by a feed

`rerank` picks a list from 100 candidates, with a weight of 1, by a signed feed that `read_feed` has
opened. The feed has the costs of an LRU cache under Zipf's law. Each call has other candidates,
with ids made anew, as after parsing a request: half are drawn by popularity and half evenly from
the feed's titles. Scores are even from 0.5 to 1. The floor binds if it changes the list. In the
"contrary" case each candidate is cheaper than all that are more relevant, which is the most work.
The cases take turns, and the best of 9 passes of 1,000 calls counts, in CPU time.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from benchmarks.harness import table
from cachepact.bargaining.caches.kind import Cache
from cachepact.serving.feed.costs import marginal_costs
from cachepact.serving.feed.document import write_document
from cachepact.serving.feed.reader import read_feed

CALLS, AT_ONCE, PASSES, CANDIDATES = 1000, 50, 9, 100


class Catalogue:
    """A feed that lists so many titles, each of which has been requested."""

    def __init__(self, titles, folder, rng):
        self.titles, self.rng = titles, rng
        zipf = np.arange(1, titles + 1) ** -0.8
        self.popular = np.cumsum(zipf / zipf.sum())
        requests = 1.0 + rng.poisson(3 * titles * zipf / zipf.sum())
        cache = Cache(rng.uniform(0.5, 1.5, titles), titles / 5)
        self.costs = marginal_costs([str(10**7 + n) for n in range(titles)], requests, cache)
        path, now = folder / f"{titles}.json", time.time()
        write_document(path, Ed25519PrivateKey.generate(), now, {"FRA": (self.costs, now + 86400)})
        start = time.process_time()
        self.feed = read_feed(path)
        self.loading, self.megabytes = time.process_time() - start, path.stat().st_size / 1e6

    def candidates(self, kind, is_sorted=False):
        rng = self.rng
        drawn = (
            self.popular.searchsorted(rng.random(CANDIDATES)),
            rng.integers(self.titles, size=CANDIDATES),
        )
        ids = [*dict.fromkeys((10**7 + np.column_stack(drawn).ravel()).tolist())][:CANDIDATES]
        scores = rng.uniform(0.5, 1, CANDIDATES)
        if kind == "contrary":
            cost = [self.costs.by_title.get(str(n), self.costs.unlisted) for n in ids]
            scores[np.argsort(cost)] = np.sort(scores)
        pairs = zip(ids if kind == "numbers" else map(str, ids), scores.tolist(), strict=True)
        return dict(sorted(pairs, key=lambda pair: -pair[1]) if is_sorted else pairs)

    def seconds(self, kind, slots, floor, is_sorted):
        rerank, spent = self.feed.rerank, 0.0
        for _ in range(CALLS // AT_ONCE):
            requests = [self.candidates(kind, is_sorted) for _ in range(AT_ONCE)]
            start = time.thread_time()
            for scores in requests:
                rerank("FRA", scores, slots, 1.0, floor)
            spent += time.thread_time() - start
        return spent / CALLS

    def binding(self, kind, slots, floor):
        requests = [self.candidates(kind) for _ in range(200)]
        rerank = self.feed.rerank
        return np.mean(
            [
                rerank("FRA", s, slots, 1.0, floor) != rerank("FRA", s, slots, 1.0, 0)
                for s in requests
            ]
        )


def run(most_titles=1_000_000):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (Catalogue(n, Path(scratch), rng) for n in (10_000, most_titles))
        cases = [
            (small, "text", 5, 0.8),
            (small, "text", 5, 0.99),
            (small, "text", 10, 0.8),
            (small, "text", 10, 0.99),
            (small, "numbers", 10, 0.99),
            (large, "text", 5, 0.8),
            (large, "text", 5, 0.99),
            (large, "text", 10, 0.8),
            (large, "text", 10, 0.99),
            (small, "contrary", 10, 0.95),
        ]
        passes = [
            [[own.seconds(*case, is_sorted) for is_sorted in (True, False)] for own, *case in cases]
            for _ in range(PASSES)
        ]
        rows = [
            [f"{own.titles:,}", *map(str, case), f"{own.binding(*case):.0%}"]
            + [f"{1e6 * seconds:.0f} µs" for seconds in times]
            for (own, *case), times in zip(cases, np.min(passes, axis=0), strict=True)
        ]
    header = ["Titles", "Ids", "Slots", "Floor", "It binds", "Best first", "In no order"]
    return (
        f"{table(header, rows)}\n\nThe target is at most 50 µs. "
        f"The feed of {most_titles:,} titles has {large.megabytes:.0f} "
        f"MB. Verifying and loading it takes {large.loading:.1f} s, in the reader's own thread."
    )
