"""``cachepact sweep``."""

from pathlib import Path
from typing import Annotated

import typer

from cachepact.cli.common import Force, Json, Out, app, option, print_json
from cachepact.cli.progress import with_progress
from cachepact.experiments.sweep.values import Parameter, parse_values
from cachepact.outputs.terminal import say, show_table


@app.command()
def sweep(
    parameter: Annotated[Parameter, typer.Argument(help="What to vary.")],
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A deal or plan folder, or a deal's workbook.")
    ],
    out: Out,
    values: Annotated[
        str | None,
        option(
            "LIST", "As in 0.1,0.2,0.4 or LOW:HIGH:COUNT. A cache size is a multiple of today's."
        ),
    ] = None,
    methods: Annotated[
        list[str] | None,
        option(
            "NAME",
            "ccr (the default) or ccrcache for a deal. For a plan, planners and baselines of one "
            "model; may be repeated.",
            "--method",
        ),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Vary the discount, cache size, beta or tolerance, into a CSV file and a plot.

    The discount is a deal's, and that of every CDN. Beta is every user's, for mose. So is the
    tolerance, for jcrp and ravir. A value without a deal gives a row with gains of 0.
    """
    from cachepact.experiments.sweep.folder import write_sweep
    from cachepact.experiments.sweep.report import sweep_notes, sweep_table

    grid = parse_values(parameter, values)
    summary, currency = write_sweep(
        parameter, folder, grid, methods or (), out, with_progress, force=force
    )
    if as_json:
        print_json(summary)
        return
    show_table(*sweep_table(parameter, summary["rows"], currency))
    for note in sweep_notes(summary["rows"]):
        say(f"\n{note}")
    say(f"\nResults are in {out}: sweep.csv, sweep.png, report.html, summary.json")
