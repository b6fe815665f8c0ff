"""A million users.

`solve ccr` on a million users with 100 candidates each, 20,000 items and 50 caches: the whole
command, from Parquet to the written policy.
"""

import tempfile

from benchmarks import deals
from benchmarks.bench_scale import cell, write
from benchmarks.harness import table


def run():
    with tempfile.TemporaryDirectory() as folder:
        write(folder, 1_000_000)
        whole, summaries = deals.command("solve", "ccr", folder)
    return table(
        ["Time and memory", "Proven gap"], [[cell(whole), f"{summaries['out']['gap']:.0e}"]]
    )
