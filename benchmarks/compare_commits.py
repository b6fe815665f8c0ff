"""Compare today's commands with those of another commit, in turns.

python -m benchmarks.compare_commits COMMIT [TURNS]    # First and warm runs of small commands
python -m benchmarks.compare_commits COMMIT deals      # One warm run of each large negotiation
"""

import io
import itertools
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.deals import product
from benchmarks.harness import table

ROOT = Path(__file__).parents[1]
SOURCES = ("shared", "cp_agent", "cdn_agent", "mediator")
WARM_RUNS = 3
SCENARIOS = {
    "plan": "mose --scenario 2 --users 30 --items 500",
    "large-plan": "mose --scenario 2 --users 2000 --items 5000 --candidates 200",
    "deal": "deal --users 20000 --items 20000 --candidates 100 --caches 50 --parquet",
}
COMMANDS = ("demo", "solve mose plan", "solve mose large-plan", "negotiate deal")
LARGE = "--users 100000 --items 20000 --candidates 100 --caches 50 --parquet"
DEALS = {
    "100,000 users, LRU": f"{LARGE} --cache-size 0.005 --discount 0.2 --policy lru",
    "100,000 users, static": LARGE,
}


def measure(words, tree, scratch, cache):
    """Return a command's wall time and the processor time of all its processes."""
    path = os.pathsep.join(str(tree / source) for source in SOURCES)
    env = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache)}
    before, start = sum(os.times()[2:4]), time.perf_counter()
    command = [sys.executable, "-m", "cachepact", *words.split()]
    subprocess.run(command, cwd=scratch, env=env, capture_output=True, check=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def compare(words, trees, scratch, turns):
    """Return a row for the first runs and one for the warm runs, with medians."""
    times = {key: [] for key in itertools.product(("first", "warm"), trees)}
    for _ in range(turns):
        with tempfile.TemporaryDirectory(dir=scratch) as turn:
            for number, run in enumerate(["first", *["warm"] * WARM_RUNS]):
                for side, tree in enumerate(trees):
                    line = f"{words} --out {Path(turn).name}/{number}-{side}"
                    times[run, tree].append(measure(line, tree, scratch, Path(turn, str(side))))
    rows = []
    for run in ("first", "warm"):
        then, now = (map(statistics.median, zip(*times[run, t], strict=True)) for t in trees)
        cells = [f"{a:.2f} to {b:.2f} ({b / a:.2f}x)" for a, b in zip(then, now, strict=True)]
        rows.append([f"`{words}`", run, *cells])
    return rows


def compare_deals(trees, scratch):
    """Return a row for each large deal: the time, the rounds and the ratio of the products."""
    rows, kernels = [], Path(scratch, "kernels")
    for n, (name, words) in enumerate(DEALS.items()):
        measure(f"scenario deal {words} --out deal-{n}", trees[0], scratch, kernels)
        measure(f"scenario deal {words} --users 2000 --out few-{n}", trees[0], scratch, kernels)
        found = []
        for side, tree in enumerate(trees):
            out = Path(scratch, f"{n}-{side}")
            measure(f"negotiate few-{n} --out few-{out.name}", tree, scratch, kernels)
            seconds, _ = measure(f"negotiate deal-{n} --out {out.name}", tree, scratch, kernels)
            own = {p.parent.name: json.loads(p.read_text()) for p in out.rglob("summary.json")}
            found.append((seconds, own["mediator"], product(own)))
        (then, old, lower), (now, new, higher) = found
        changes = (f"{old[key]:.3g} to {new[key]:.3g}" for key in ("rounds", "gap"))
        times = f"{then:.1f} to {now:.1f} ({now / then:.2f}x)"
        rows.append([name, times, *changes, f"{higher / lower:.5f}"])
    return rows


def main(commit, turns="3"):
    with tempfile.TemporaryDirectory() as scratch:
        trees = Path(scratch, "other"), ROOT
        archive = subprocess.check_output(["git", "archive", commit, *SOURCES], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(trees[0], filter="data")
        for tree in trees:
            sources = [tree / source for source in SOURCES]
            subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
        if turns == "deals":
            header = ["Deal", "Wall time, s", "Rounds", "Gap", "Ratio of the Nash products"]
            print(table(header, compare_deals(trees, scratch)))
            return
        for name, words in SCENARIOS.items():
            measure(f"scenario {words} --out {name}", trees[0], scratch, Path(scratch, "kernels"))
        rows = [row for words in COMMANDS for row in compare(words, trees, scratch, int(turns))]
    print(table(["Command", "Run", "Wall time, s", "Processor time, s"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
