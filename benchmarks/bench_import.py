"""Reading access logs

The logs are 20 million synthetic CloudFront lines, gzipped and in the page cache. Our commands
check every line, drop repeats and write their results. The peers only sum the bytes by location and
title, and pandas only reads.
Each time is the median of three runs, or one for DuckDB and pandas.
"""

import json
import shutil
import sys
import tempfile
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cloudfront import ITEM, STRIDE, TITLES, USERS, write_logs
from benchmarks.harness import run_command, table

SIZES = SMALL, LINES, LARGE = 2_000_000, 20_000_000, 50_000_000
BARE = "Polars, bare group-by"
CACHEPACT = sys.executable, "-m", "cachepact"
START = f"""
import glob, sys
files, names, item = sorted(glob.glob(sys.argv[1] + "/*")), sys.argv[2:], {ITEM!r}
"""
OTHERS = {
    BARE: r"""
import polars as pl
lines = pl.scan_csv(
    files, separator="\t", skip_rows=2, has_header=False, quote_char=None, new_columns=names
)
groups = lines.group_by("x-edge-location", pl.col("cs-uri-stem").str.extract(item))
groups.agg(pl.len(), pl.sum("sc-bytes")).collect(engine="streaming")
""",
    "DuckDB, bare group-by": r"""
import duckdb
columns = dict.fromkeys(names, "VARCHAR") | {"sc-bytes": "BIGINT"}
duckdb.execute(
    '''SELECT "x-edge-location", regexp_extract("cs-uri-stem", ?, 1), count(*), sum("sc-bytes")
    FROM read_csv(?, columns=?, delim='\t', skip=2, quote='', auto_detect=false) GROUP BY ALL''',
    [item, files, columns],
).fetchall()
""",
    "pandas, reading alone": r"""
import pandas as pd
for file in files:
    pd.read_csv(file, sep="\t", skiprows=2, names=names)
""",
}


def agree(folder):
    """Negotiate a deal that moves every list from five uncached titles to those that are tagged."""
    slots = TITLES // STRIDE
    user, place = np.divmod(np.arange(USERS * 2 * slots), 2 * slots)
    title = np.where(place < slots, user % STRIDE + STRIDE * place, TITLES + place - slots)
    users, items = (
        [f"{kind}{at}" for at in range(n)] for kind, n in (("u", USERS), ("t", TITLES + slots))
    )
    tables = {
        "cp/items": {"item": items, "size": 1, "revenue": 1},
        "cp/users": {"user": users, "follow": 0.5, "slots": slots, "weight": 1},
        "cp/scores": {
            "user": pl.Series(users).gather(user),
            "item": pl.Series(items).gather(title),
            "relevance": np.where(place < slots, 0.999, 1),
            "baseline": (place >= slots).astype(int),
        },
        "cdn/caches": {"cache": ["edge"], "capacity": TITLES},
        "cdn/links": {"region": "*", "cache": ["edge", "origin"], "cost": [0.005, 0.04]},
        "cdn/placement": {"cache": "edge", "item": items[:TITLES]},
    }
    for name, columns in tables.items():
        pl.DataFrame(columns).write_parquet(folder / f"deal/{name}.parquet", mkdir=True)
    (folder / "deal/terms.toml").write_text('price = 0.05\ndiscount = 0.3\ncurrency = "EUR"\n')
    run_command(*CACHEPACT, "negotiate", folder / "deal", "--out", folder / "results")
    return folder / "results"


def checked(size, out, *words):
    done = run_command(*CACHEPACT, *words, "--item", ITEM, "--json", "--out", out, "--force")
    assert json.loads(done.stdout)["bytes"] == size, done.stdout
    return done


def measure(folder, results, lines, times):
    """Return the median run of each program, by its name."""
    names, size = write_logs(logs := folder / "logs", lines)
    costs = "--edge-cost", 0.01, "--origin-cost", 0.05, "--price", 0.06
    programs = {
        "`import cdn`": partial(checked, size, folder / "cdn", "import", "cdn", logs, *costs),
        "`settle`": partial(checked, size, folder / "invoice", "settle", results, logs),
    }
    if lines == LINES:
        for name, code in OTHERS.items():
            programs[name] = partial(run_command, sys.executable, "-c", START + code, logs, *names)
    runs = {name: [] for name in programs}
    for turn in range(times):
        for name, program in programs.items():
            if not turn or name == BARE or name not in OTHERS:
                runs[name].append(program())
    shutil.rmtree(logs)
    by_time = {name: sorted(own, key=attrgetter("seconds")) for name, own in runs.items()}
    return {name: own[len(own) // 2] for name, own in by_time.items()}


def run():
    with tempfile.TemporaryDirectory() as scratch:
        results = agree(folder := Path(scratch))
        found = {
            lines: measure(folder, results, lines, 1 if lines == LARGE else 3) for lines in SIZES
        }
    bare = found[LINES][BARE].seconds
    rows = [
        [name, f"{done.seconds:.1f} s", f"{done.seconds / bare:.1f}", f"{done.megabytes:,.0f} MB"]
        for name, done in found[LINES].items()
    ]
    importing, settling = (
        found[LARGE][n].megabytes / own.megabytes for n, own in found[SMALL].items()
    )
    return (
        f"{table(['Program', 'Time', 'Over Polars (our target: 1.8)', 'Peak memory'], rows)}\n\n"
        f"From 2 to 50 million lines, the memory of `import cdn` grows {importing:.2f} times, and "
        f"that of `settle` {settling:.2f} times."
    )
