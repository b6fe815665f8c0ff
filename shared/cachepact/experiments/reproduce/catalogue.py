"""The list of every paper's experiments, and the writing of their results."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cachepact.experiments.reproduce import cawr, crtr, deals, mose, ravir
from cachepact.experiments.reproduce.exhibit import Exhibit, Inputs
from cachepact.experiments.rows import write_rows
from cachepact.outputs.figures import write_figure
from cachepact.outputs.page import Page, Section, TableBlock, write_report

EXPERIMENTS: dict[str, Sequence[Callable[[Inputs], Iterator[Exhibit]]]] = {
    "mose": (mose.scenario_1, mose.scenario_2, mose.scenario_3),
    "deal": (
        deals.discounts,
        deals.cache_sizes,
        deals.revenues,
        deals.convergence,
        deals.with_caches,
    ),
    "cawr": (cawr.hit_ratios,),
    "crtr": (crtr.transcoding, crtr.completions),
    "ravir": (ravir.versions,),
}
EXHIBIT_FILES = [
    f"{paper}-{kind}-*.{suffix}"
    for paper in ("thesis", "wowmom", "cawr", "crtr", "ravir")
    for kind in ("figure", "table")
    for suffix in ("csv", "png")
]
HEADER = ("", "published", "ours")


def write_exhibits(folder: Path, exhibits: Sequence[Exhibit], source: str) -> None:
    """Write each exhibit's CSV file and image, and one report. ``source`` describes the data."""
    sections = []
    for exhibit in exhibits:
        write_rows(folder / f"{exhibit.name}.csv", exhibit.rows)
        if exhibit.charts:
            write_figure(folder / f"{exhibit.name}.png", exhibit.charts)
        headlines = TableBlock("", HEADER, exhibit.headlines, wraps=True)
        sections.append(Section(f"{exhibit.title} ({exhibit.name})", [headlines, *exhibit.charts]))
    page = Page(
        "reproduce",
        "The papers' results beside ours",
        f"{source} The papers drew other samples, so expect their shapes, not their digits.",
        sections=sections,
        readers="Each section's figures are in the CSV file of its name.",
    )
    write_report(folder, page)
