"""CCRCache against the thesis's method.

MovieLens with one cache of 5% of the catalogue and a discount of 0.3. The cases grow until the
reference method, (3.37) to (3.39) on cvxpy, is stopped at five minutes. It runs until its
residuals are below 0.01, for at most 30 iterations. Both times are warm, and include the bound.
"""

import multiprocessing

import cachepact
from benchmarks import deals
from benchmarks.harness import table, timed

CASES = [(20, 200), (40, 500), (100, 1000), (100, 6000)]
LIMIT = 300


def reference(deal):
    cachepact.ccrcache(deal)  # Loads the kernels.
    return timed(lambda: cachepact.ccrcache(deal, reference=True).nash_product)


def run():
    rows = []
    for users, items in CASES:
        deal = deals.movielens(users=users, items=items, caches=1, cache_size=0.05).deal()
        ours, seconds = timed(lambda deal=deal: cachepact.ccrcache(deal).nash_product, repeats=3)
        rows.append([f"{users} x {items:,}", f"{seconds:.3g}", f"over {LIMIT}", "", ""])
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs, baseline = pool.apply_async(reference, (deal,)).get(LIMIT + 10)
            except multiprocessing.TimeoutError:
                break
        rows[-1][2:] = f"{baseline:.3g}", f"{baseline / seconds:,.0f}", f"{ours / theirs:.4f}"
    header = ["Users x items", "Central, s", "Reference, s", "Times faster", "Product over its"]
    return table(header, rows)
