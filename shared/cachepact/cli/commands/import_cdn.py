"""``import cdn``: the CDN's folder from its access logs, or from a few figures."""

from pathlib import Path
from typing import Annotated

import typer

import cachepact
from cachepact.cli.common import (
    Force,
    Json,
    Out,
    Period,
    importing,
    option,
    print_json,
)
from cachepact.cli.log_options import Reading, reads_logs
from cachepact.limits import MAX_CATALOGUE
from cachepact.outputs.terminal import say, show_table
from cachepact.outputs.words import count


@importing.command("cdn")
@reads_logs(with_caches=True)
def import_cdn(
    out: Out,
    edge_cost: Annotated[str, option("X", "What a GB costs the CDN if it comes from the cache.")],
    origin_cost: Annotated[str, option("Y", "What a GB costs it, in all, on a miss.")],
    logs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[LOG]...", help="Files, folders of them, or s3://BUCKET/PREFIX."),
    ] = None,
    shield_cost: Annotated[
        str | None,
        option("Z", "What a GB costs it, in all, from a shield (default: the edge's cost)."),
    ] = None,
    *,
    reading: Reading,
    period: Period = None,
    price: Annotated[
        str | None,
        option(
            "P", "What the CP pays for a GB. It shows the discount at which a deal stops paying."
        ),
    ] = None,
    steerable: Annotated[
        str | None,
        option(
            "S",
            "The share of the requests that recommendations bring (30% if only --price is given).",
        ),
    ] = None,
    titles: Annotated[
        Path | None,
        option(
            "FILE",
            "A table with the columns item and size, for a log of whole files. With no log, it "
            "may list the top titles with their traffic, share or views.",
        ),
    ] = None,
    traffic: Annotated[str | None, option("SIZE", "With no log: a period's traffic, 80TB.")] = None,
    hit_rate: Annotated[str | None, option("H", "With no log: the byte hit rate.")] = None,
    catalogue: Annotated[
        int | None, option("N", "With no log: the number of titles.", min=1, max=MAX_CATALOGUE)
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write the CDN's folder of a deal from its access logs, and report what a deal could save."""
    from cachepact.importers.cdn import report

    imported = cachepact.import_cdn(
        logs,
        out,
        edge_cost=edge_cost,
        origin_cost=origin_cost,
        shield_cost=shield_cost,
        **reading,
        period=period,
        price=price,
        steerable=steerable,
        titles=titles,
        traffic=traffic,
        hit_rate=hit_rate,
        catalogue=catalogue,
        force=force,
    )
    if json:
        print_json(imported.summary)
        return
    folder = imported.model
    say(f"Read {folder.demand.source}.\n")
    show_table(*report.location_table(folder))
    say(f"\n{report.table_note(folder)}\n{report.saving_text(folder)}")
    say(
        f"Wrote the CDN's folder and report.html to {out}: {count(len(folder.caches), 'cache')} "
        f"and {count(len(folder.demand.items), 'title')}."
    )
    if folder.demand.pieces:
        say(f"Send {out / 'sizes.csv'} to the CP, for `import cp --sizes`. The rest is private.")
