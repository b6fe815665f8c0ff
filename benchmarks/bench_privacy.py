"""What the proposals give away

`cachepact audit` examines negotiations of Scenario I. Its inferences are simple, so each leak is a
lower bound. The first two tables are the mediator's view of an ordinary negotiation. The
counterparty sees as much as a mediator that is not blind, except that it gets the survey in
`ccrcache` only in coarse steps. The other tables are for [sealed bids](explanation/privacy.md).
There, "Floors" keeps 98% of each list's quality, "Sizes" gives each title its own size, and "LRU"
has 610 users.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import data_file, run_command, table
from cachepact.experiments.audit.findings import by_observer, findings
from cachepact.experiments.audit.folders import audit_folders
from cachepact.experiments.scenarios.deal import deal_scenario

RUNS = {
    "`dcr`": (),
    "`dcr`, `--blind`": ("--blind",),
    "`dcr`, `auto`": ("--discount", "auto"),
    "`ccrcache`": ("--mode", "ccrcache"),
}

SEALED = {
    "Scenario I": ({}, ()),
    "`auto`": ({}, ("--discount", "auto")),
    "Floors": ({}, ()),
    "Sizes": ({}, ()),
    "`ccrcache`": ({}, ("--mode", "ccrcache")),
    "LRU": ({"users": 610, "items": 3000, "cache_size": 0.005, "policy": "lru"}, ()),
}


def run():
    return f"{of_admm()}\n\n{of_sealed_bids()}"


def add_floors(deal):
    users, scores = (pd.read_csv(deal / f"cp/{name}.csv") for name in ("users", "scores"))
    best = scores.groupby("user")["relevance"].apply(lambda own: own.nlargest(5).mean())
    users["min_relevance"] = 0.98 * users["user"].map(best)
    users.to_csv(deal / "cp/users.csv", index=False)


def add_sizes(deal):
    items, caches = pd.read_csv(deal / "cp/items.csv"), pd.read_csv(deal / "cdn/caches.csv")
    items["size"] = np.random.default_rng(0).uniform(0.9, 1.1, len(items))
    items.to_csv(deal / "cp/items.csv", index=False)
    caches.assign(capacity=1.1 * caches["capacity"]).to_csv(deal / "cdn/caches.csv", index=False)


def of_sealed_bids():
    cells = {}
    for title, (parameters, words) in SEALED.items():
        with tempfile.TemporaryDirectory() as scratch:
            deal, out = Path(scratch, "deal"), Path(scratch, "out")
            deal_scenario(data_file("ml-latest-small/ratings.csv"), **parameters).write(deal)
            if change := {"Floors": add_floors, "Sizes": add_sizes}.get(title):
                change(deal)
            command = "negotiate", deal, "--sealed", "--out", out, *words
            run_command(sys.executable, "-m", "cachepact", *command)
            for audit in audit_folders(deal, out):
                for observer, rows in by_observer(audit).items():
                    own = cells.setdefault(f"From the {audit.party.upper()} to {observer}", {})
                    for name, count, share in rows:
                        own.setdefault(name, {})[title] = f"{count} ({share})" if share else count
    return tables(cells, SEALED)


def tables(cells, columns):
    return "\n\n".join(
        table(
            (heading, *columns),
            [(name, *(row.get(title, "") for title in columns)) for name, row in rows.items()],
        )
        for heading, rows in cells.items()
    )


def of_admm():
    cells = {}
    with tempfile.TemporaryDirectory() as scratch:
        deal = Path(scratch, "deal")
        deal_scenario(data_file("ml-latest-small/ratings.csv")).write(deal)
        for number, (title, words) in enumerate(RUNS.items()):
            out = Path(scratch, str(number))
            run_command(sys.executable, "-m", "cachepact", "negotiate", deal, "--out", out, *words)
            for audit in audit_folders(deal, out):
                for name, count, share in findings(audit, audit.mediator):
                    heading = f"From the {audit.party.upper()}'s proposals"
                    row = cells.setdefault(heading, {}).setdefault(name, {})
                    row[title] = f"{count} ({share})" if share else count
    return tables(cells, RUNS)
