"""Sealed bids at scale.

The deal of "Bargaining at scale", as whole commands, in turn; the best of three runs counts. Memory
is the peak of all processes together, in which shared pages count for each. The last column
compares the logs of the Nash products. The target for `negotiate --sealed` is 2 times `solve ccr`.
"""

import math
import tempfile
from pathlib import Path

from benchmarks import bench_scale, deals
from benchmarks.harness import table


def run(users=100_000, repeats=3, admm=True):
    commands = {"`solve ccr`": ("solve", "ccr"), "`negotiate --sealed`": ("negotiate", "--sealed")}
    commands |= {"`negotiate`": ("negotiate",)} if admm else {}
    with tempfile.TemporaryDirectory() as scratch:
        bench_scale.write(small := Path(scratch, "small"), 1_000)
        for words in commands.values():  # So that no timed run compiles a kernel.
            deals.command(*words, small)
        bench_scale.write(folder := Path(scratch, "deal"), users)
        turns = [[deals.command(*w, folder) for w in commands.values()] for _ in range(repeats)]
    best = [min(own, key=lambda r: r[0].seconds) for own in zip(*turns, strict=True)]
    central, product = best[0][0], math.prod(best[0][1]["out"]["gains"].values())
    rows = [["`solve ccr`", bench_scale.cell(central), "1", "", ""]]
    for name, (done, summaries) in list(zip(commands, best, strict=True))[1:]:
        ratio, wire = done.seconds / central.seconds, summaries["mediator"]["bytes"] / 1e6
        difference = math.log(deals.product(summaries) / product)
        rows.append(
            [name, bench_scale.cell(done), f"{ratio:.2f}", f"{wire:,.0f} MB", f"{difference:+.0e}"]
        )
    return table(
        [
            f"{users:,} users",
            "Time and memory",
            "Ratio of times",
            "On the wire",
            "Less the optimum",
        ],
        rows,
    )
