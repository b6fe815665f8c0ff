"""Reading tables

A CSV file of scores is read by cachepact and by `pyarrow.csv.read_csv`, and the best of nine runs
counts. Only cachepact checks the values. The target is at most 1.5 times pyarrow's time.
"""

import tempfile
from pathlib import Path

from pyarrow import csv

from benchmarks.harness import table, timed
from cachepact.experiments.scenarios.deal import deal_scenario
from cachepact.formats.tables import read_table
from cachepact.inputs.deal.cp import SCORES


def against_pyarrow(folder, users):
    scenario = deal_scenario(users=users, items=20_000, candidates=100, caches=50)
    scenario.write(folder, parquet=False, force=True)
    path = folder / "cp" / "scores.csv"
    turns = [
        (timed(lambda: csv.read_csv(path))[1], timed(lambda: read_table(path, SCORES))[1])
        for _ in range(9)
    ]
    theirs, ours = map(min, zip(*turns, strict=True))
    return [f"{100 * users:,}", f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.2f}"]


def run(sizes=(10_000, 50_000)):
    with tempfile.TemporaryDirectory() as scratch:
        rows = [against_pyarrow(Path(scratch), users) for users in sizes]
    return table(["CSV rows", "pyarrow", "cachepact", "Ratio"], rows)
