"""The tour on other seeds.

Each row is one `cachepact tour`, in EUR. The outcome comes from its simulated cache, and the saving
should exceed the rebate. The first run also compiles the numerical code. Its limit is 60 s.
"""

import re
import tempfile
from pathlib import Path

from benchmarks.harness import run_cachepact, table

SEEDS = range(5)
LINES = {
    "saving on delivery": "CDN's saving",
    "rebate that it gives": "Rebate",
    "The CDN's gain": "CDN's gain",
    "The CP's gain": "CP's gain",
}


def row(seed, scratch):
    env = {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    done = run_cachepact("tour", "--seed", seed, "--out", scratch / str(seed), env=env)
    pairs = (re.search(f"{words}(.*)", done.stdout)[1].split() for words in LINES)
    figures = (f"{outcome} ({forecast})" for forecast, outcome in pairs)
    return [str(seed), *figures, f"{done.seconds:.0f}"]


def run():
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(seed, Path(scratch)) for seed in SEEDS]
    return table(["Seed", *(f"{name} (forecast)" for name in LINES.values()), "Seconds"], rows)
