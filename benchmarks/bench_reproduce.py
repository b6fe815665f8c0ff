"""The papers' experiments.

This runs `cachepact reproduce` on MovieLens at seed 0.
"""

import csv
import json
import tempfile
from itertools import groupby
from pathlib import Path

from benchmarks.harness import data_file, run_cachepact, table
from benchmarks.pages import Figures

PAPERS = {
    "deal": ("thesis-figure-3", "thesis-table-3"),
    "mose": ("thesis-figure-2", "thesis-table-2"),
    "wowmom": "wowmom-",
    "cawr": "cawr-figure",
    "crtr": "crtr-figure",
    "ravir": "ravir-figure",
}
"""How the names of each paper's exhibits begin."""
IMAGES = {
    "deal-by-discount.png": "thesis-figure-3.5",
    "mose-tradeoff.png": "wowmom-figure-4",
    "crtr-hits.png": "crtr-figure-4",
    "ravir-kinds.png": "ravir-figure-2",
}


def run():
    ratings, titles = (data_file(f"ml-latest-small/{name}.csv") for name in ("ratings", "movies"))
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        run_cachepact("reproduce", "--ratings", ratings, "--titles", titles, "--out", out)
        headlines = json.loads((out / "summary.json").read_text())["headlines"]
        quoted = {paper: _beside(headlines, starts) for paper, starts in PAPERS.items()}
        with (out / "crtr-table-completions.csv").open(encoding="utf-8-sig") as file:
            quoted["completions"] = _completions(list(csv.DictReader(file)))
        images = {file: (out / f"{name}.png").read_bytes() for file, name in IMAGES.items()}
    section = f"Its {len(headlines)} figures and tables stand [beside the papers'](reproduce.md)."
    return Figures(section, quoted, images)


def _beside(headlines, starts):
    rows = []
    for name in (name for name in headlines if name.startswith(starts)):
        _, kind, number = name.split("-")
        for place, line in enumerate(headlines[name]):
            label = "" if place else f"Table {number}" if kind == "table" else number
            rows.append([label, *(text.replace("|", "\\|") for text in line.values())])
    return table(["Figure", "Headline", "Published", "Ours"], rows)


def _completions(lines):
    rows = [["Published", "", "60% to 87%", "5% to 29%", "", "50%, 11%"]]
    for (known, shrinkage), own in groupby(lines, lambda line: (line["known"], line["shrinkage"])):
        by_cache = {float(line["cache_share"]): line for line in own}
        qualities = [
            float(line[f"{method}recommendation_quality"])
            for line in by_cache.values()
            for method in ("", "notransc_")
        ]
        gains = [line["gain"] for share, line in by_cache.items() if share <= 0.006]
        usual = {key: float(value or "nan") for key, value in by_cache[0.004].items()}
        without = usual["notransc_profit"]
        rows.append(
            [
                f"{float(known):.0%}",
                f"{float(shrinkage):g}",
                f"{min(qualities):.0%} to {max(qualities):.0%}",
                ", ".join(f"{float(gain):.0%}" if gain else "loss" for gain in gains),
                f"{without:.1f} + {usual['profit'] - without:.1f}",
                f"{usual['exact_hit_rate']:.0%}, {usual['transcoded_hit_rate']:.0%}",
            ]
        )
    header = ["Ratings known", "Shrinkage", "Quality", "Gain at 0.1%, 0.2%, 0.4% and 0.6%"]
    header += ["At 0.4%: NoTransc's profit + what transcoding adds"]
    return table([*header, "At 0.4%: exact and transcoded hits"], rows)
