"""``cachepact pair``: setting up between companies, with one file each way."""

import shlex
import sys
import tomllib
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import cachepact
from cachepact.cli.common import by_party, command_group, option
from cachepact.errors import InputError
from cachepact.limits import MAX_VALID_DAYS
from cachepact.outputs.terminal import printable, say
from cachepact.protocol.modes import MODES

pair = command_group("pair", "Set up keys and configs between companies.")


class Agent(StrEnum):
    CP = "cp"
    CDN = "cdn"


Folder = Annotated[Path, option("DIR", "This party's folder, for its keys, config and results.")]
Settings = Annotated[
    list[str] | None,
    option(
        "KEY=VALUE",
        "Another key of the config, such as deadline_seconds=600. Repeat it for several. A path "
        "is relative to the folder.",
        "--set",
    ),
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace a config that differs, and keep a copy of it.")
]


@pair.command()
def request(
    role: Annotated[Agent, typer.Argument(help="Whose request to make.")],
    terms: Annotated[Path, option("FILE", "A terms.toml or a workbook.")],
    mediator: Annotated[str, option("HOST:PORT", "Where this agent dials the mediator.")],
    folder: Folder = Path(),
    name: Annotated[
        str | None, typer.Option(help="Which CDN of the terms this is, if they have several.")
    ] = None,
    data: Annotated[
        Path | None, option("DIR", "This party's tables.  [default: data in the folder]")
    ] = None,
    shares: Annotated[
        Path | None,
        option("FILE", "The CP's shares of several CDNs.  [default: shares.csv in the folder]"),
    ] = None,
    mode: Annotated[str, option("|".join(MODES), "What all agents bargain over.")] = "dcr",
    sealed: Annotated[
        bool, typer.Option("--sealed", help="Negotiate by sealed bids, as all agents then must.")
    ] = False,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Make an agent's keys and config, and its request to the mediator.

    The request holds public keys, the address, the mode, the CDNs' names, the discounts and the
    power, and no price or data. Keys that are in the folder already are kept.
    """
    earlier = [path.read_bytes() for path in folder.glob("*.request") if path.is_file()]
    path = cachepact.pair_request(
        role.value,
        folder,
        terms=terms,
        mediator=mediator,
        name=name,
        data=data,
        shares=shares,
        mode=mode,
        sealed=sealed,
        settings=_settings(settings),
        force=force,
    )
    other = "each CDN" if role is Agent.CP else "the CP"
    if path.read_bytes() in earlier:
        say("The request has not changed. If you have accepted a reply to it, skip what follows.")
    say(f"Send {path} to the mediator, and give its reply to `cachepact pair accept`.")
    say(f"Tell {other} your fingerprint directly, never through the mediator:")
    say(f"  {_fingerprint(folder)}")


@pair.command()
def mediate(
    requests: Annotated[
        list[Path], typer.Argument(metavar="REQUEST...", help="The CP's, and every CDN's.")
    ],
    folder: Folder = Path(),
    bind: Annotated[
        str | None,
        option("HOST:PORT", "Where to listen. Needed unless all agents dial one loopback address."),
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(help="A name or IP address to certify, besides those that the agents dial."),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=MAX_VALID_DAYS, help="How long the certificates are valid.")
    ] = 365,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Make the mediator's keys and config, and a reply to each request.

    Run again, it keeps the authority and the keys, and renews all certificates.
    """
    replies = cachepact.pair_mediate(
        requests,
        folder,
        bind=bind,
        hosts=host or (),
        days=days,
        settings=_settings(settings),
        force=force,
    )
    for party, path in replies.items():
        say(f"Send {path} to {party}, and to nobody else.")
    say(f"If an agent asks, the mediator's fingerprint is {_fingerprint(folder)}.")
    _say_ready(folder / "mediator.toml")


@pair.command()
def accept(
    reply: Annotated[Path, typer.Argument(metavar="REPLY", help="The file from the mediator.")],
    folder: Folder = Path(),
    fingerprint: Annotated[
        list[str] | None,
        option(
            "PARTY=DIGITS",
            "What a counterparty, or the mediator, has told you directly. At a terminal you are "
            "asked for any that is needed.",
        ),
    ] = None,
) -> None:
    """Confirm the counterparties' keys in the mediator's reply, and store them.

    Nothing is written unless every new key has the fingerprint that you give. The mediator's own
    fingerprint is needed only if its authority has changed.
    """
    config = cachepact.pair_accept(
        reply,
        folder,
        fingerprints=by_party(fingerprint, "--fingerprint", "cp=DIGITS"),
        ask=_ask if sys.stdin and sys.stdin.isatty() else None,
    )
    say("Every counterparty's key is confirmed.")
    _say_ready(config)


def _ask(question: str) -> str:
    return str(typer.prompt(printable(question), err=True))


def _fingerprint(folder: Path) -> str:
    from cachepact.api.pairing import FINGERPRINT

    return (folder / FINGERPRINT).read_text(encoding="utf-8").strip()


def _say_ready(config: Path) -> None:
    say(f"To start, or with --check to test: cachepact-{config.stem} {shlex.quote(str(config))}")


def _settings(entries: list[str] | None) -> dict[str, Any]:
    """Read ``KEY=VALUE`` entries. A value that is not valid TOML is text."""
    settings = {}
    for entry in entries or ():
        key, _, value = (part.strip() for part in entry.partition("="))
        if not value or key in settings:
            raise InputError("give --set once for each key, as in --set deadline_seconds=600")
        try:
            settings[key] = tomllib.loads(f"value = {value}")["value"]
        except ValueError:
            settings[key] = value
    return settings
