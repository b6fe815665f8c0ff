"""What re-placing the caches costs a large negotiation.

The whole `negotiate --mode ccrcache` command on the large deal, beside the plain negotiation. With
10,000 users it is the best of two runs. Memory is the largest process's peak.
"""

import tempfile

from benchmarks import deals
from benchmarks.bench_scale import write
from benchmarks.harness import table


def run():
    rows = []
    for users, repeats in ((10_000, 2), (100_000, 1)):
        cells, seconds, products = [], [], []
        with tempfile.TemporaryDirectory() as folder:
            write(folder, users)
            for mode in ("dcr", "ccrcache"):
                done, results = deals.fastest("negotiate", folder, "--mode", mode, repeats=repeats)
                rounds = results["mediator"]["rounds"]
                cells.append(f"{done.seconds:.1f} s, {rounds} rounds, {done.megabytes:,.0f} MB")
                seconds.append(done.seconds)
                products.append(deals.product(results))
        ratios = f"{seconds[1] / seconds[0]:.1f}", f"{products[1] / products[0]:.2f}"
        rows.append([f"{users:,}", cells[1], *ratios])
    return table(["Users", "`ccrcache`", "Times `dcr`'s time", "Product over `dcr`'s"], rows)
