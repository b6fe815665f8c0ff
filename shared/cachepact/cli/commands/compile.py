"""``cachepact compile``."""

from typing import Annotated

import typer

from cachepact.cli.common import app
from cachepact.outputs.terminal import note, say


@app.command("compile")
def compile_kernels(
    portable: Annotated[
        bool,
        typer.Option("--portable", help="For any processor of this architecture, as in an image."),
    ] = False,
) -> None:
    """Compile the numerical code now, so that no later run has to."""
    from cachepact.compiled.ahead import compile_all

    note("compiling the kernels that are not stored yet")
    folder = compile_all(portable=portable)
    say(f"The kernels are compiled, and kept under {folder}")
