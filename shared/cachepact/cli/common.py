"""The command groups, and the options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Fair deals between a streaming service and its CDNs, and joint caching and "
    "recommendation plans, each with a proven bound.",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks can print local variables, which hold private numbers.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
solve = typer.Typer(help="Solve a deal or plan folder as its one owner.", no_args_is_help=True)
scenario = typer.Typer(
    help="Write an input folder with a paper's parameters.", no_args_is_help=True
)
app.add_typer(solve, name="solve")
app.add_typer(scenario, name="scenario")

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace what the folder holds of the same kind.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary instead of the table.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="The same seed gives the same draws.")]
Discount = Annotated[
    str | None,
    typer.Option(
        "--discount",
        metavar="D",
        help="A discount such as 0.3, a range such as 0.1:0.4, or auto. Overrides terms.toml.",
    ),
]
Without = Annotated[
    list[str] | None,
    typer.Option("--without", metavar="CDN", help="Leave this CDN out, at its full price."),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]
