"""A million users.

100 candidates a user, 20,000 items and 50 caches: the whole commands, from Parquet to the written
policy. Memory is the peak of all processes together, in which shared pages count for each.
"""

import tempfile
from pathlib import Path

from benchmarks import deals
from benchmarks.bench_scale import cell, headline, negotiate, warm_up, write
from benchmarks.harness import table
from benchmarks.pages import Figures


def run(users=1_000_000):
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch, "small"))
        write(folder := Path(scratch, "deal"), users)
        central, summaries = deals.command("solve", "ccr", folder)
        private, summary, _ = negotiate(folder)
    wire = f"{summary['bytes'] / 1e9:.1f} GB"
    section = table(
        ["Command", "Time and memory", "Proven gap", "Rounds", "On the wire"],
        [
            ["`solve ccr`", cell(central), f"{summaries['out']['gap']:.0e}", "", ""],
            ["`negotiate`", cell(private), f"{summary['gap']:.1e}", summary["rounds"], wire],
        ],
    )
    return Figures(section, {"negotiate": headline(private)})
