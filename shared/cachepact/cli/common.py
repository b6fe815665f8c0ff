"""The command groups, and the options that several commands share."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from cachepact.bargaining.caches import NAMES as CACHE_KINDS
from cachepact.cli.groups import AllCommands, Commands
from cachepact.errors import InputError
from cachepact.outputs.files import summary_text

app = typer.Typer(
    epilog="`cachepact COMMAND --help` describes a command.",
    help="A streaming service (the CP) recommends titles that cost its CDN less to deliver, and "
    "the CDN gives it a discount. cachepact finds the fair deal, has both sign it, and bills it. "
    "For one owner of both sides, it makes a plan for the caches and the recommendations.",
    no_args_is_help=True,
    cls=AllCommands,
    # Typer's tracebacks can print local variables, which hold private numbers.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def option(metavar: str, text: str, *flags: str, **settings: Any) -> Any:
    """Declare an option that takes a value. Without ``flags`` it is named after its parameter."""
    return typer.Option(*flags, metavar=metavar, help=text, **settings)


def print_json(summary: Mapping[str, Any]) -> None:
    """Print a summary as ``--json`` does."""
    sys.stdout.write(summary_text(summary))


def command_group(name: str, summary: str) -> typer.Typer:
    group = typer.Typer(help=summary, no_args_is_help=True, cls=Commands)
    app.add_typer(group, name=name)
    return group


solve = command_group("solve", "Solve a deal or a plan as its one owner.")
scenario = command_group("scenario", "Write an input folder with a paper's parameters.")
importing = command_group("import", "Write a party's folder of a deal from what it already has.")

Out = Annotated[Path, option("DIR", "The folder to write.", "--out")]
Policy = Annotated[
    str,
    option(
        "|".join(CACHE_KINDS), "Whether the caches keep a placement, or how they evict.", "--policy"
    ),
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace what the folder holds of the same kind.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary instead of the table.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="The same seed gives the same draws.")]
Discount = Annotated[
    str | None,
    option(
        "D",
        "A discount such as 0.3, a range such as 0.1:0.4, or auto for the terms' range or else "
        "0.01:0.99. Overrides the terms.",
        "--discount",
    ),
]
Without = Annotated[
    list[str] | None, option("CDN", "Leave this CDN out, at its full price.", "--without")
]
OutsideOption = Annotated[
    bool,
    typer.Option("--outside-option", help="Bargain for the gains above what each can have alone."),
]
Scheduler = Annotated[
    str | None, option("ADDRESS", "Run on this Dask scheduler's workers.", "--scheduler")
]
Period = Annotated[
    str | None, option("LENGTH", "Scale the log to this period: 12h, 30d (default 1d).", "--period")
]
Start = Annotated[
    str | None, option("TIME", "Count the log from this date or time (UTC).", "--start")
]
End = Annotated[str | None, option("TIME", "Count the log until just before this (UTC).", "--end")]
Keys = Annotated[
    list[str] | None,
    option("PARTY=KEY", "A signer's public key, or its signing.pub. Give each one's.", "--key"),
]


def pinned_keys(entries: list[str] | None) -> dict[str, str]:
    return by_party(entries, "--key", "cp=keys/cp.pub")


def by_party(entries: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """Read an option's ``PARTY=VALUE`` entries, or raise ``InputError``."""
    pairs = [entry.partition("=")[::2] for entry in entries or ()]
    if not all(party and value for party, value in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError(f"give {flag} once for each party, as in {flag} {example}")
    return dict(pairs)


class ManyFiles(TyperCommand):
    """A command whose repeatable options also take several values, as a shell's ``*`` gives."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        repeatable = {flag for own in self.params if own.multiple for flag in own.opts}
        spelled: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-"):
                flag = word.partition("=")[0]
            elif flag in repeatable and spelled[-1] != flag:
                spelled.append(flag)
            spelled.append(word)
        return super().parse_args(ctx, spelled)
