"""Blind mode

Four deals of 100 to 100,000 users are negotiated with and without `--blind`.
"""

import math
import tempfile
from pathlib import Path

from benchmarks import bench_scale, deals

SMALL = 1, 3
"""The numbers of CDNs in Scenario I."""
LARGE = 10_000, 100_000


def run():
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for cdns in SMALL:
            deals.movielens(cdns=cdns).write(folder := Path(scratch, str(cdns)), parquet=True)
            rows.append(_compare(folder, repeats=2))
        for users in LARGE:
            bench_scale.write(folder := Path(scratch, str(users)), users)
            rows.append(_compare(folder, repeats=1 + (users < LARGE[-1])))
    times, same, differences = zip(*rows, strict=True)
    return (
        f"A blind run takes {min(times):.2f} to {max(times):.2f} times as long. The rounds are the "
        f"same in {sum(same)} of {len(same)} deals. The log products differ by at most "
        f"{max(differences):.1e}."
    )


def _compare(folder, repeats):
    runs = [
        [deals.command("negotiate", folder, *words) for words in ((), ("--blind",))]
        for _ in range(repeats)
    ]
    plain, blind = (min(mode, key=lambda r: r[0].seconds) for mode in zip(*runs, strict=True))
    return (
        blind[0].seconds / plain[0].seconds,
        blind[1]["mediator"]["rounds"] == plain[1]["mediator"]["rounds"],
        abs(math.log(deals.product(blind[1]) / deals.product(plain[1]))),
    )
