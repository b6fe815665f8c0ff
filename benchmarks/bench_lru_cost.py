"""What LRU caches cost a negotiation

The whole `negotiate` command at a discount of 0.2, beside the same tables with static caches. The
small deals are on MovieLens, and take the best of two runs. The last is the large deal, with caches
of 0.5%. Memory is the largest process's peak.
"""

import tempfile
from pathlib import Path

import cachepact
from benchmarks import deals
from benchmarks.harness import table

LARGE = {"users": 100_000, "items": 20_000, "candidates": 100, "caches": 50, "cache_size": 0.005}
CASES = {
    "610 x 3,000, caches of 0.5%": (deals.movielens, {"cache_size": 0.005}),
    "610 x 3,000, caches of 3%": (deals.movielens, {"cache_size": 0.03}),
    "100,000 users": (cachepact.deal_scenario, LARGE),
}


def run():
    rows = []
    for case, (scenario, options) in CASES.items():
        runs = {}
        for policy in ("static", "lru"):
            with tempfile.TemporaryDirectory() as scratch:
                folder, size = Path(scratch) / "deal", {"users": 610, "items": 3000} | options
                scenario(**size, policy=policy, discount=0.2).write(folder, parquet=True)
                runs[policy] = deals.fastest("negotiate", folder, repeats=1 + (options != LARGE))
        (static, _), (lru, _) = runs.values()
        rounds = [summaries["mediator"]["rounds"] for _, summaries in runs.values()]
        cost = f"{lru.seconds:.1f} s, {lru.megabytes:,.0f} MB"
        rows.append([case, cost, f"{lru.seconds / static.seconds:.1f}", *reversed(rounds)])
    return table(["Case", "LRU", "Times the static deal's time", "Rounds", "Static rounds"], rows)
