"""The tables, charts and report of a replay."""

from collections.abc import Sequence

from cachepact.bargaining.caches import label_of
from cachepact.experiments.replay.estimates import CONFIDENCE, Comparison, Estimate
from cachepact.experiments.replay.reactive import MIXED, S3FIFO
from cachepact.experiments.rows import Rows, line
from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart
from cachepact.outputs.page import Block, Page, Section, TableBlock


def replay_tables(comparisons: Sequence[Comparison]) -> list[tuple[list[str], list[list[str]]]]:
    """Return a header and rows for each kind of cache, the declared one first.

    The last column is the model's change or, for another kind, the part of that change which is
    left.
    """
    declared = comparisons[0].caches
    model = {c.figure: c.change.expected for c in comparisons if c.caches == declared}
    amounts = (e.value for c in comparisons if not c.is_rate for e in (c.before, c.after))
    largest = max(map(abs, amounts), default=0.0)
    tables = []
    for kind in dict.fromkeys(c.caches for c in comparisons):
        rows = []
        for own in (c for c in comparisons if c.caches == kind):
            expected = model[own.figure] or 0.0
            if kind == declared and own.is_rate:
                last = f"{100 * expected:+.1f}"
            elif kind == declared:
                last = words.amount(expected, signed=True, beside=largest)
            else:
                last = f"{round(100 * own.change.value / expected):d}%" if expected > 0 else ""
            before, after = (_interval(e, own.is_rate, largest) for e in (own.before, own.after))
            change = _interval(own.change, own.is_rate, largest, signed=True)
            rows.append([own.figure, before, after, change, last])
        last = "model" if kind == declared else "kept"
        tables.append(
            ([_title(kind, comparisons[0].declared), "before", "after", "change", last], rows)
        )
    return tables


def replay_page(comparisons: Sequence[Comparison], lead: str, caveats: Sequence[str]) -> Page:
    blocks: list[Block] = [
        f"Each ± is a {CONFIDENCE:.0%} confidence interval. “Model” is the change that was "
        "promised, on the caches as declared. In each further table all caches are of that kind "
        "and of the same size, and ignore any placement, before and after; “kept” is the part of "
        "the promised change that they still show; a loss makes it negative.",
        *(
            TableBlock(header[0], ["", *header[1:]], rows)
            for header, rows in replay_tables(comparisons)
        ),
        *caveats,
    ]
    return Page(
        "replay",
        "What the requests would have brought",
        lead,
        sections=[Section("Realised figures", blocks)],
        readers="This report is as private as its input. replay.csv holds its figures.",
    )


def tradeoff_table(rows: Rows) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a row for each weight of the steering."""
    shares = "byte_hit_rate", "quality", "views_moved", "views_lost"
    cells = [
        [
            f"{row['weight']:g}",
            f"{100 * row['saved']:.1f} ± {100 * (row['saved'] - row['saved_low']):.1f}%",
            *(f"{row[key]:.1%}" for key in shares),
        ]
        for row in rows
    ]
    header = ["Weight", "misses saved", "byte hit rate", "list quality", "views moved"]
    return [*header, "views lost"], cells


def tradeoff_charts(rows: Rows) -> list[Chart]:
    saved, weight = Axis("Misses saved", percent=True), Axis("Weight")
    ends = [line(end, rows, "weight", f"saved_{end}", "dashed", 4) for end in ("low", "high")]
    marks = [line(f"weight {row['weight']:g}", [row], "quality", "saved", "mark") for row in rows]
    return [
        Chart("Saving by weight", weight, saved, [line("saving", rows, "weight", "saved"), *ends]),
        Chart(
            "Saving against quality",
            Axis("Mean list quality", percent=True),
            saved,
            [line("all weights", rows, "quality", "saved", colour=4), *marks[1:]],
        ),
    ]


def tradeoff_page(rows: Rows, lead: str) -> Page:
    blocks: list[Block] = [
        "The weight is that of rerank, and 0 is the log as it was. A list's quality is its "
        "relevance as a part of the best list's. A view is moved if it goes to another title, and "
        "lost if its viewer no longer follows the list.",
        TableBlock("By weight", *tradeoff_table(rows)),
        *tradeoff_charts(rows),
    ]
    is_sure = any(row["saved_low"] > 0 for row in rows)
    return Page(
        "replay",
        "What steering would have saved" if is_sure else "No saving stands out from chance",
        lead,
        sections=[Section("Misses against quality", blocks)],
        readers="This report is as private as its input. replay.csv holds its figures.",
        tone="good" if is_sure else "open",
    )


def _title(kind: str, declared: Sequence[str]) -> str:
    label = "S3-FIFO" if kind == S3FIFO else label_of(declared if kind == MIXED else [kind])
    return f"{label[0].upper()}{label[1:]} caches"


def _interval(estimate: Estimate, is_rate: bool, largest: float, *, signed: bool = False) -> str:
    value, margin, _ = estimate
    if is_rate:
        sign, unit = ("+", "") if signed else ("", "%")
        return f"{100 * value:{sign}.1f} ± {100 * margin:.1f}{unit}"
    spread = f"{margin:.2g}" if margin < 10 else f"{margin:,.0f}"
    return f"{words.amount(value, signed=signed, beside=largest)} ± {spread}"
