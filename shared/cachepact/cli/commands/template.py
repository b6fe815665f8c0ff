"""``cachepact template``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cachepact.cli.common import app
from cachepact.outputs.terminal import say


@app.command()
def template(
    file: Annotated[Path, typer.Argument(metavar="FILE.xlsx", help="A file that is not there.")],
    cdn: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Give this CDN its own sheets. Repeat it for several."),
    ] = None,
) -> None:
    """Write a small deal as an Excel workbook with notes, to fill in."""
    from cachepact.inputs.deal.template import write_template

    write_template(file, cdn or ())
    say(f"Wrote {file}. Its sheet 'notes' says what goes where.")
    say(f"To solve it as it stands: cachepact solve ccr {shlex.quote(str(file))} --out results")
