"""The words, charts and page of a planned test and of a measured one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cachepact.experiments.measure.checks import FEWEST_BLOCKS
from cachepact.experiments.measure.regression import CONFIDENCE, Fit
from cachepact.experiments.measure.saving import saving_of
from cachepact.experiments.measure.traffic import Blocks, Sums, length_text
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import Page, Section, TableBlock, Tile, Tone
from cachepact.outputs.words import amount, count, percent

_Summary = Mapping[str, Any]
_MOST_POINTS, _LOOKS = 150, 10
_RANGE = f"{CONFIDENCE:.0%} interval"
_VERDICTS: dict[str, tuple[str, Tone]] = {
    "saves": ("Steering saves misses", "good"),
    "costs": ("Steering adds misses", "bad"),
    "unclear": ("The test cannot tell the saving from none", "open"),
}
NO_INVOICE = (
    "No invoice depends on this figure: worse lists in the off blocks would raise it, and the log "
    "cannot show them."
)


def design_text(summary: _Summary) -> str:
    groups = summary["groups"]
    where = f"each of {groups:,} groups of locations" if groups > 1 else "one group of locations"
    return (
        f"From {summary['start']} to {summary['end']}: {count(summary['blocks'], 'block')} of "
        f"{length_text(summary['block_seconds'])} in {where}. The eviction age is "
        f"{length_text(summary['eviction_age_seconds'])}, and each block begins with a wash-out of "
        f"{length_text(summary['washout_seconds'])}."
    )


def plan_text(summary: _Summary) -> str:
    text = (
        f"Run the test for {length_text(summary['length_seconds'])}, with steering off for "
        f"{summary['off_share']:.0%} of the time.\n{design_text(summary)}"
    )
    if summary["power"] is None:
        return text
    return (
        f"{text}\nIt will see a saving of {percent(summary['saving'])} of the missed bytes with a "
        f"chance of {min(summary['power'], 0.99):.0%}, and measure it to about "
        f"±{100 * summary['margin']:.1f} points."
    )


def verdict_text(summary: _Summary) -> str:
    saving = summary["saving"]
    return (
        f"{_VERDICTS[summary['verdict']][0]}. Steering all the time would save "
        f"{percent(saving['estimate'])} of the missed bytes ({_RANGE}: {_range(saving, percent)})."
    )


def figure_table(summary: _Summary) -> tuple[list[str], list[list[str]]]:
    change = partial(percent, signed=True)
    daily, during = summary["daily"], summary["during_test"]
    figures: list[tuple[str, _Summary | None, Callable[[float], str]]] = [
        ("Steering all the time: GB saved a day", daily["gb"], amount),
        ("Steering all the time: money saved a day", daily["money"], amount),
        ("During the test: GB saved", during["gb"], amount),
        ("During the test: money saved", during["money"], amount),
        ("Change in requests", summary["change_in_requests"], change),
        ("Change in bytes sent for a request", summary["change_in_size"], change),
    ]
    rows = [[name, show(own["estimate"]), _range(own, show)] for name, own, show in figures if own]
    return ["", "Estimate", _RANGE], rows


def measure_page(summary: _Summary, charts: list[Chart]) -> Page:
    verdict, tone = _VERDICTS[summary["verdict"]]
    saving, during = summary["saving"], summary["during_test"]
    tiles = [Tile("Of the missed bytes", percent(saving["estimate"]), _range(saving, percent))]
    for label, own in (("GB", during["gb"]), ("Money", during["money"])):
        if own:
            tiles.append(Tile(f"{label} saved in the test", amount(own["estimate"]), _range(own)))
    kinds = [
        [
            f"Steering {name}",
            f"{own['blocks']:,}",
            f"{own['requests']:,.0f}",
            amount(own["missed_gb"]),
            percent(own["miss_ratio"]),
        ]
        for name, own in ((name, summary[name]) for name in ("on", "off"))
    ]
    header = ["", "Blocks", "Requests", "GB missed", "Of the bytes sent"]
    method = (
        "A coin turned steering on or off for each block. The saving compares the bytes missed for "
        "each request after the wash-outs, allowing for location, time of day and drift. So a lost "
        "view is no saving. The test itself saved less, as steering was off for a part of it. "
        "Money is what the misses cost beyond hits."
    )
    return Page(
        "measure · switchback",
        verdict,
        verdict_text(summary).partition(". ")[2],
        tiles,
        [
            Section("The saving", [TableBlock("", *figure_table(summary)), *charts]),
            Section(
                "The test",
                [design_text(summary), TableBlock("Wash-outs included", header, kinds), method],
            ),
        ],
        NO_INVOICE,
        tone,
    )


def measure_charts(blocks: Blocks, fit: Fit) -> list[Chart]:
    """Chart the blocks as the regression compares them, and the figure as the test went on."""
    length = blocks.schedule.block_seconds
    unit, seconds = ("hours", 3600) if blocks.end - blocks.start <= 3 * 86_400 else ("days", 86_400)
    across, step = Axis(f"{unit} into the test", from_zero=True), length / seconds
    change = fit.slope[0] * blocks.is_on
    y = blocks.body.per_request(blocks.body.missed)
    relative = (fit.residual + change) / np.average(y - change, weights=fit.weight)
    starts = np.arange(0, blocks.count, -(-blocks.count // _MOST_POINTS))
    marks = []
    for name, is_kind in ("steering on", blocks.is_on), ("steering off", 1 - blocks.is_on):
        weight, total = (
            np.add.reduceat((fit.weight * is_kind * own).sum(axis=0), starts)
            for own in (1, relative)
        )
        seen = weight > 0
        x = (blocks.first + starts[seen] + 0.5) * step
        marks.append(Series(name, x.tolist(), (total[seen] / weight[seen]).tolist(), "mark"))
    fewest = min(max(-(-FEWEST_BLOCKS // len(blocks.groups)), 4), blocks.count)
    ends = np.unique(np.linspace(fewest, blocks.count, _LOOKS).round().astype(int)).tolist()
    parts = [own for own in (_until(blocks, end) for end in ends) if _has_both_kinds(own)]
    found = np.array([saving_of(own).share for own in parts]).clip(-1, 1).T.tolist()
    x_so_far = [(blocks.first + own.count) * step for own in parts]
    lines = [
        Series("estimate", x_so_far, found[0], "line", 0),
        Series(f"{_RANGE}, low end", x_so_far, found[1], "dashed", 4),
        Series("high end", x_so_far, found[2], "dashed", 4),
    ]
    up = Axis("against what is expected unsteered", percent=True)
    return [
        Chart("Bytes missed for a request", across, up, marks),
        Chart(
            "The saving so far", across, Axis("of the missed bytes", True, from_zero=True), lines
        ),
    ]


def _until(blocks: Blocks, end: int) -> Blocks:
    head, body = (Sums(*np.array(own)[..., :end]) for own in (blocks.head, blocks.body))
    is_on, was_on = blocks.is_on[:, :end], blocks.was_on[:, :end]
    return replace(blocks, is_on=is_on, was_on=was_on, head=head, body=body)


def _has_both_kinds(blocks: Blocks) -> bool:
    return all((blocks.body.requests * own).any() for own in (blocks.is_on, 1 - blocks.is_on))


def _range(interval: _Summary, show: Callable[[float], str] = amount) -> str:
    return f"{show(interval['low'])} to {show(interval['high'])}"
