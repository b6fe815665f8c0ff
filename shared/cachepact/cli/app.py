"""The ``cachepact`` command with all its subcommands."""

import importlib
import pkgutil
from typing import Annotated

import typer

from cachepact import __version__
from cachepact.cli import commands
from cachepact.cli.common import app
from cachepact.compiled import telling
from cachepact.outputs.notices import collecting
from cachepact.outputs.terminal import note, say

__all__ = ["app"]

for _module in pkgutil.iter_modules(commands.__path__):
    importlib.import_module(f"{commands.__name__}.{_module.name}")


def _show_version(asked: bool) -> None:
    if asked:
        say(f"cachepact {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    context.with_resource(collecting(lambda text: note(f"warning: {text}")))
    context.with_resource(telling(note))
