"""The first run

The first run compiles the numerical code, and the second reuses it. The deal and the plan are
small.
"""

import tempfile
from pathlib import Path

from benchmarks.harness import run_cachepact, table
from benchmarks.planning import plan_folder
from cachepact.experiments.scenarios.mose import mose_scenario

REPEATS = 2


def first_and_second(words):
    """The seconds of a run with an empty cache of kernels, and of the next."""
    with tempfile.TemporaryDirectory() as scratch:
        env = {"NUMBA_CACHE_DIR": str(Path(scratch, "kernels"))}
        return [run_cachepact(*words, "--out", Path(scratch, out), env=env).seconds for out in "12"]


def row(name, *words):
    return [name, *(f"{s:.1f}" for s in min(first_and_second(words) for _ in range(REPEATS)))]


def run():
    with plan_folder(mose_scenario(scenario=2, users=30, items=500)) as folder:
        rows = row("`demo`", "demo"), row("`solve mose`", "solve", "mose", folder)
    return table(["Command", "First run, s", "Second run, s"], rows)
