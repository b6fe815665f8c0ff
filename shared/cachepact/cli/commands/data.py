"""Commands on input folders: ``scenario deal`` and ``check``."""

from pathlib import Path
from typing import Annotated

import typer

from cachepact.cli.common import Force, Out, Seed, app, scenario
from cachepact.cli.ratings_options import (
    Candidates,
    Items,
    RatingsChoice,
    Users,
    load_titles,
    span,
    with_ratings,
)
from cachepact.output import check_destination
from cachepact.terminal import say


@scenario.command("deal")
@with_ratings
def scenario_deal(
    out: Out,
    ratings: RatingsChoice,
    titles: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add each item's title to cp/items, for its readers."),
    ] = None,
    users: Users = 100,
    items: Items = 6000,
    candidates: Candidates = None,
    seed: Seed = 0,
    slots: Annotated[int, typer.Option(metavar="N", help="The length of each list.")] = 5,
    caches: Annotated[int, typer.Option(metavar="N", help="How many caches a CDN has.")] = 9,
    cache_size: Annotated[
        str, typer.Option(metavar="S", help="A part of the catalogue, or a range to draw from.")
    ] = "1%:4%",
    links: Annotated[int, typer.Option(metavar="N", help="How many caches a user reaches.")] = 2,
    revenue: Annotated[
        str, typer.Option(metavar="LOW:HIGH", help="The revenue at relevance 0 and at 1.")
    ] = "0.15:0.24",
    discount: Annotated[
        str, typer.Option(metavar="D", help="A discount, a range such as 0.1:0.4, or auto.")
    ] = "0.3",
    cdns: Annotated[int, typer.Option(metavar="K", help="How many CDNs share the users.")] = 1,
    parquet: Annotated[
        bool, typer.Option("--parquet", help="Write every table as Parquet, not only large ones.")
    ] = False,
    force: Force = False,
) -> None:
    """A CP and its CDNs, as in Scenario I of the thesis. Scenario II is --cache-size 5%."""
    from cachepact.scenarios.deal import deal_scenario

    check_destination(out, force=force)
    built = deal_scenario(
        ratings.load(),
        titles=load_titles(titles),
        users=users,
        items=items,
        candidates=candidates,
        seed=seed,
        slots=slots,
        caches=caches,
        cache_size=span(cache_size, "--cache-size"),
        links=links,
        revenue=span(revenue, "--revenue"),
        discount=discount,
        cdns=cdns,
    )
    built.write(out, force=force, parquet=parquet or None)
    say(f"Wrote a deal folder to {out}: {built.describe()}.")
