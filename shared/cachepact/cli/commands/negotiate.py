"""``cachepact negotiate`` and ``cachepact demo``."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cachepact.cli.common import (
    Discount,
    Force,
    Json,
    Out,
    OutsideOption,
    Policy,
    Scheduler,
    Seed,
    Without,
    app,
    by_party,
    option,
)
from cachepact.cli.ratings_options import RatingsChoice, load_titles, with_ratings
from cachepact.errors import InputError
from cachepact.limits import MAX_CDNS, MAX_ROUNDS
from cachepact.outputs.files import check_results_destination
from cachepact.outputs.terminal import say
from cachepact.protocol.modes import DCR, MODES
from cachepact.runtime.posix import require_posix

if TYPE_CHECKING:
    from cachepact.runtime.local.forks import ForkServer


ModeChoice = StrEnum("ModeChoice", list(MODES))  # type: ignore[misc]
_DEFAULT_MODE = ModeChoice(DCR.name)
_LESSON = """
The lesson of this demo is that a deal must be made for the caches that a CDN really has.
This one is for static caches, as in the thesis, and there it pays both sides. An LRU cache
soon holds whatever is recommended anyway, so there the same discount buys too little.
`cachepact demo --policy lru` bargains for LRU caches, and `cachepact tour` serves such a deal."""


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a positive number")
    return value


ModeOption = Annotated[
    ModeChoice,
    typer.Option(
        "--mode",
        help="; ".join(f"{m.name} bargains over {m.subject}" for m in MODES.values()) + ".",
    ),
]


def _fork_server(context: typer.Context, command: str) -> "ForkServer":
    """Return ``main``'s fork server, or a new one. It imports while this process prepares."""
    require_posix(f"cachepact {command}")
    from cachepact.runtime.local.forks import fork_server

    return context.obj or context.with_resource(fork_server())


@app.command()
def negotiate(
    context: typer.Context,
    deal: Annotated[Path, typer.Argument(metavar="DEAL", help="A deal's folder or workbook.")],
    out: Out,
    mode: ModeOption = _DEFAULT_MODE,
    discount: Discount = None,
    without: Without = None,
    gap: Annotated[
        float | None,
        option(
            "G", "Stop at this proven gap; 0.0001 is 0.01%.  [default: 0.0001]", callback=_positive
        ),
    ] = None,
    max_rounds: Annotated[
        int | None, option("N", "Stop after so many.  [default: 1000]", min=1, max=MAX_ROUNDS)
    ] = None,
    penalty: Annotated[
        float | None,
        option("Q", "Run the thesis's plain iteration with this q.", callback=_positive),
    ] = None,
    follows: Annotated[
        Path | None, option("DIR", "The last negotiation's output, to renew that deal.")
    ] = None,
    blind: Annotated[
        bool, typer.Option("--blind", help="Keep ids, sizes and prices from the mediator.")
    ] = False,
    sealed: Annotated[
        bool,
        typer.Option("--sealed", help="Bid to a blind mediator, and show each side only the deal."),
    ] = False,
    utility: Annotated[
        list[str] | None,
        option("PARTY=FILE.py[:FUNCTION]", "A party's own utility, which only it loads."),
    ] = None,
    sign: Annotated[
        list[str] | None,
        option("PARTY=KEYS", "Sign with this folder from `keys new`, to sign invoices later."),
    ] = None,
    outside_option: OutsideOption = False,
    scheduler: Scheduler = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Negotiate a deal between separate processes on this machine."""
    server = _fork_server(context, "negotiate")
    from cachepact.cli.negotiation import exiting_on_signals, present, show_progress
    from cachepact.inputs.deal.layout import require_deal_folder
    from cachepact.inputs.terms import read_terms
    from cachepact.runtime.local import launch
    from cachepact.runtime.local.staging import Settings

    require_deal_folder(deal)
    terms = read_terms(deal).without(without or ()).with_discount(discount)
    limits = launch.given_limits(gap=gap, max_rounds=max_rounds, penalty=penalty)
    files = by_party(utility, "--utility", "cp=own.py:utility")
    utilities = {party: Path(file) for party, file in files.items()}
    settings = Settings(
        terms, mode.value, limits, scheduler, follows, blind, utilities, outside_option, sealed
    )
    keys = {party: Path(own) for party, own in by_party(sign, "--sign", "cp=keys/cp").items()}
    with exiting_on_signals():
        summaries = launch.negotiate(
            server, deal, out, settings, force=force, watch=show_progress, sign=keys
        )
    raise typer.Exit(present(out, summaries, as_json=as_json))


@app.command()
@with_ratings
def demo(
    context: typer.Context,
    ratings: RatingsChoice,
    titles: Annotated[
        Path | None, option("FILE", "The rated items' titles, to show in the reports.")
    ] = None,
    mode: ModeOption = _DEFAULT_MODE,
    discount: Discount = None,
    cdns: Annotated[int, option("K", "The number of CDNs.", min=1, max=MAX_CDNS)] = 1,
    policy: Policy = "static",
    seed: Seed = 0,
    out: Out = Path("cachepact-demo"),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Negotiate the thesis's experiment, on made-up ratings or on yours.

    Its caches are static unless --policy says otherwise. It needs no file and no network.
    """
    server = _fork_server(context, "demo")
    from cachepact.cli.negotiation import exiting_on_signals, present, show_progress
    from cachepact.experiments.demo import run_demo
    from cachepact.experiments.scenarios.deal import deal_scenario
    from cachepact.protocol.terms import parse_discount

    if discount is not None:
        parse_discount(discount)  # Before the ratings are completed, which takes a while.
    if titles is not None and ratings.ratings is None:
        raise InputError("--titles names the items of --ratings FILE; synthetic items have none")
    check_results_destination(out, force=force)
    drawn = deal_scenario(
        ratings.load(),
        titles=load_titles(titles),
        seed=seed,
        discount=discount or 0.3,
        cdns=cdns,
        policy=policy,
    )
    with exiting_on_signals():
        summaries = run_demo(server, drawn, out, mode.value, force=force, watch=show_progress)
    code = present(out, summaries, as_json=as_json)
    if not as_json and any(own.get("lru_gain", 0) < 0 for own in summaries.values()):
        say(_LESSON)
    raise typer.Exit(code)
