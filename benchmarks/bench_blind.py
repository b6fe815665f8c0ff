"""Blind mode

`cachepact negotiate` with and without `--blind`, as whole commands, in turn; the shorter of two
runs below 100,000 users. The large deals are those of "Bargaining at scale". The last column
compares the logs of the two Nash products, which may differ by the gap of 1e-4.
"""

import math
import tempfile
from pathlib import Path

from benchmarks import bench_scale, deals
from benchmarks.harness import table

SMALL = {"Scenario I": 1, "Scenario I, 3 CDNs": 3}
LARGE = 10_000, 100_000


def run():
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for title, cdns in SMALL.items():
            deals.movielens(cdns=cdns).write(folder := Path(scratch, title), parquet=True)
            rows.append([title, *_compare(folder, repeats=2)])
        for users in LARGE:
            bench_scale.write(folder := Path(scratch, str(users)), users)
            rows.append([f"{users:,} users", *_compare(folder, repeats=1 + (users < LARGE[-1]))])
    return table(
        ["Deal", "Plain", "Blind", "Ratio of times", "Log product, blind less plain"], rows
    )


def _compare(folder, repeats):
    runs = [
        [deals.command("negotiate", folder, *words) for words in ((), ("--blind",))]
        for _ in range(repeats)
    ]
    plain, blind = (min(mode, key=lambda r: r[0].seconds) for mode in zip(*runs, strict=True))
    cells = [
        f"{bench_scale.cell(r)}, {own['mediator']['rounds']} rounds" for r, own in (plain, blind)
    ]
    difference = math.log(deals.product(blind[1]) / deals.product(plain[1]))
    return [*cells, f"{blind[0].seconds / plain[0].seconds:.2f}", f"{difference:+.1e}"]
