"""Sealed bids at scale

The large deal is settled by `negotiate --sealed` and by `solve ccr` in turn, three times. The
target is at most twice the time.
"""

import math
import tempfile
from pathlib import Path

from benchmarks import bench_scale, deals


def run(users=100_000, repeats=3):
    commands = ("solve", "ccr"), ("negotiate", "--sealed")
    with tempfile.TemporaryDirectory() as scratch:
        bench_scale.write(small := Path(scratch, "small"), 1_000)
        for words in commands:  # So that no timed run compiles a kernel.
            deals.command(*words, small)
        bench_scale.write(folder := Path(scratch, "deal"), users)
        turns = [[deals.command(*words, folder) for words in commands] for _ in range(repeats)]
    (central, solved), (sealed, summaries) = (
        min(own, key=lambda r: r[0].seconds) for own in zip(*turns, strict=True)
    )
    difference = math.log(deals.product(summaries) / math.prod(solved["out"]["gains"].values()))
    return (
        f"For {users:,} users, sealed bids take {sealed.seconds / central.seconds:.2f} times as "
        f"long as `solve ccr`. They need {sealed.together:,.0f} MB and send "
        f"{summaries['mediator']['bytes'] / 1e6:,.0f} MB. The log product is within "
        f"{abs(difference):.0e} of the optimum."
    )
