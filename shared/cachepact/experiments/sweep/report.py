"""The charts and the report of a sweep."""

from cachepact.experiments.rows import Rows, line, select
from cachepact.experiments.sweep.values import SHARES, Parameter
from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart
from cachepact.outputs.page import Page, Section, TableBlock
from cachepact.protocol.terms import CP
from cachepact.reports.labels import party_label

_AXES = {
    Parameter.DISCOUNT: "discount",
    Parameter.CACHE_SIZE: "capacity, as a multiple of today's",
    Parameter.BETA: "beta, the weight of recommendation quality",
    Parameter.TOLERANCE: "tolerance of distortion",
}
_QUALITY = Axis("of the most relevant lists", percent=True)
_NET = f"gain_from_deal_{CP}"


def sweep_charts(parameter: Parameter, rows: Rows) -> list[Chart]:
    x, values = parameter.column, [row[parameter.column] for row in rows]
    is_share = parameter in SHARES
    is_wide = not is_share and 0 < 100 * min(values) <= max(values)
    across = Axis(_AXES[parameter], percent=is_share, log=is_wide)
    if "objective" in rows[0]:
        methods = {name: select(rows, method=name) for name in _methods(rows)}
        return [
            Chart(title, across, up, [line(name, own, x, y) for name, own in methods.items()])
            for title, y, up in (
                ("Objective", "objective", Axis("objective")),
                ("Hit rate", "hit_rate", Axis("of all requests", percent=True)),
                ("Recommendation quality", "recommendation_quality", _QUALITY),
            )
        ]
    parties = _parties(rows)
    is_relative = all(row[f"gain_share_{name}"] is not None for row in rows for name in parties)
    gain = "gain_share" if is_relative else "gain"
    gains = [line(label, rows, x, f"{gain}_{name}") for name, label in parties.items()]
    hits = []
    for colour, (name, label) in enumerate(parties.items()):
        if name != CP:
            after, before = f"hit_rate_after_{name}", f"hit_rate_before_{name}"
            hits.append(line(f"{label}, with the deal", rows, x, after, "line", colour))
            hits.append(line(f"{label}, before", rows, x, before, "dashed", colour))
    quality = [
        line("all users", rows, x, "quality"),
        line("the worst-off user", rows, x, "lowest_quality", "dashed", 0),
    ]
    money = Axis("of the profit before" if is_relative else "money", percent=is_relative)
    return [
        Chart("Gain", across, money, gains),
        Chart("Hit rate", across, Axis("of recommended requests", percent=True), hits),
        Chart("Recommendation quality", across, _QUALITY, quality),
    ]


def sweep_table(
    parameter: Parameter, rows: Rows, currency: str | None
) -> tuple[list[str], list[list[str]]]:
    """Return the header and the cells of the main columns."""
    cells = [[f"{row[parameter.column]:g}"] for row in rows]
    if "objective" in rows[0]:
        header = ["method", "objective", "within", "hit rate", "rec. quality"]
        for row, own in zip(rows, cells, strict=True):
            within = "0%" if row["status"] == "optimal" else words.at_most(row["gap"])
            own += [row["method"], f"{row['objective']:,.6g}", within]
            own += [words.percent(row["hit_rate"]), words.percent(row["recommendation_quality"])]
    else:
        parties, unit = _parties(rows), f", {currency}" if currency else ""
        largest = max(abs(row[f"gain_{name}"]) for row in rows for name in parties)
        header = ["status", *(f"{label} gain{unit}" for label in parties.values())]
        header += ["CP, net", "quality"]
        for row, own in zip(rows, cells, strict=True):
            gains = [_gain(row[f"gain_{p}"], row[f"gain_share_{p}"], largest) for p in parties]
            quality = words.percent(row["quality"]) if "quality" in row else ""
            net = _gain(row[_NET], None, largest) if _NET in row else ""
            own += [row["status"].replace("_", " "), *gains, net, quality]
    return [parameter.value, *header], cells


def sweep_notes(rows: Rows) -> list[str]:
    """Return the sentences that go under the table."""
    if not any(_NET in row for row in rows):
        return []
    return [
        '"CP, net" is the CP\'s gain less what it could have alone, by its best lists at the full '
        "price. Where that is negative, the CP does better without the deal."
    ]


def sweep_page(parameter: Parameter, rows: Rows, currency: str | None) -> Page:
    values = sorted({row[parameter.column] for row in rows})
    table = TableBlock("", *sweep_table(parameter, rows, currency))
    return Page(
        f"sweep · {', '.join(_methods(rows))}",
        f"The effect of the {parameter.replace('-', ' ')}",
        f"{words.count(len(values), 'value')}, from {values[0]:g} to {values[-1]:g}.",
        sections=[
            Section("Charts", sweep_charts(parameter, rows)),
            Section("Figures", [table, *sweep_notes(rows)]),
        ],
        readers="sweep.csv holds all figures at full precision.",
    )


def _methods(rows: Rows) -> list[str]:
    return list(dict.fromkeys(row["method"] for row in rows))


def _parties(rows: Rows) -> dict[str, str]:
    names = [key.removeprefix("gain_share_") for key in rows[0] if key.startswith("gain_share_")]
    return {name: party_label(name) for name in names}


def _gain(gain: float, share: float | None, largest: float) -> str:
    relative = f" ({words.percent(share, signed=True)})" if share else ""
    return words.amount(gain, signed=True, beside=largest) + relative
