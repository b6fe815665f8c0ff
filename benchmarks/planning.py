"""What the planners' benchmarks share."""

import json
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from benchmarks.harness import data_file, run_cachepact
from cachepact.api.plan_folders import write_plan_folder
from cachepact.experiments.ratings.files import read_ratings
from cachepact.experiments.ratings.titles import read_titles


@cache
def movielens():
    """The ratings and the titles."""
    ratings, titles = (data_file(f"ml-latest-small/{name}.csv") for name in ("ratings", "movies"))
    return read_ratings(ratings), read_titles(titles)


def cpu_timed(function, repeats=1):
    """The result of ``function()`` and its least processor time, which other load hardly moves."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


@contextmanager
def plan_folder(tables):
    with tempfile.TemporaryDirectory() as scratch:
        write_plan_folder(tables, folder := Path(scratch, "plan"))
        yield folder


def solve_command(method, folder, repeats=1):
    """The fastest of some runs of ``cachepact solve`` on a plan folder, and its summary."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            words = "solve", method, folder, "--out", Path(scratch, "out"), "--json"
            runs.append(run_cachepact(*words))
    run = min(runs, key=lambda each: each.seconds)
    return run, json.loads(run.stdout)
