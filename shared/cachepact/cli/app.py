"""The entry point of the ``cachepact`` command."""

import atexit
import gc
import importlib
import io
import pkgutil
import sys
from typing import Annotated

import typer

from cachepact import __version__
from cachepact.cli import commands
from cachepact.cli.common import app
from cachepact.compiled import telling
from cachepact.outputs.notices import collecting
from cachepact.outputs.terminal import clear_errors, note, say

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
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    context.with_resource(collecting(lambda text: note(f"warning: {text}")))
    context.with_resource(telling(note))


def main() -> None:
    # Imports make many objects and no garbage. Searching them, also at exit, takes a third as long.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Redirected output has a narrow encoding on Windows, and users' names may lie outside it.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    with clear_errors():
        app(prog_name="cachepact")
