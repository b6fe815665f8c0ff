"""``measure``: what steering saved, from the log of a switchback."""

from pathlib import Path
from typing import Annotated

import cachepact
from cachepact.cli.common import Force, Json, Out, app, option, print_json
from cachepact.cli.log_options import Logs, Reading, reads_logs
from cachepact.outputs.terminal import say, show_table

EvictionAge = Annotated[
    str | None, option("LENGTH", "How long a cache keeps an idle title (default: as logged).")
]


@app.command()
@reads_logs()
def measure(
    logs: Logs,
    switchback: Annotated[Path, option("FILE", "The schedule by which the lists were served.")],
    out: Out,
    edge_cost: Annotated[str | None, option("X", "What a GB costs from the cache.")] = None,
    origin_cost: Annotated[str | None, option("Y", "What a GB costs, in all, on a miss.")] = None,
    shield_cost: Annotated[str | None, option("Z", "What it costs, in all, from a shield.")] = None,
    eviction_age: EvictionAge = None,
    *,
    reading: Reading,
    force: Force = False,
    json: Json = False,
) -> None:
    """Measure the bytes and money that steering saves, from the log of a switchback."""
    from cachepact.experiments.measure import report

    summary = cachepact.measure(
        logs,
        switchback,
        out,
        edge_cost=edge_cost,
        origin_cost=origin_cost,
        shield_cost=shield_cost,
        eviction_age=eviction_age,
        **reading,
        force=force,
    ).summary
    if json:
        print_json(summary)
        return
    say(f"{report.design_text(summary)}\n\n{report.verdict_text(summary)}\n")
    show_table(*report.figure_table(summary))
    say(f"\n{report.NO_INVOICE}\nWrote the results, saving.png and report.html to {out}.")
