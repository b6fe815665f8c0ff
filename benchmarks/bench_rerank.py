"""Re-ranking by a feed

`rerank` picks 5 or 10 of 100 candidates, by feeds of 10,000 and a million titles. The cases include
tight floors on quality, and the order of costs that makes the most work. The best of nine passes
counts.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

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

    def candidates(self, kind, is_sorted):
        """Draw half by popularity and half evenly. If "contrary", the less relevant cost less."""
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
    times = 1e6 * np.min(passes, axis=0)
    return (
        f"A call takes {times.min():.0f} to {times.max():.0f} µs (target: 50). The larger feed has "
        f"{large.megabytes:.0f} MB, and takes {large.loading:.1f} s to verify and load."
    )
