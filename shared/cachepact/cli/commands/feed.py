"""``feed``: the CDN's signed marginal costs, for live steering."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from cachepact.cli.common import Json, app, option, print_json
from cachepact.cli.log_options import Logs, Reading, reads_logs
from cachepact.cli.stopping import stop_on_signal
from cachepact.outputs.terminal import say, show_table
from cachepact.outputs.words import amount, count, percent

_Unused = Annotated[str | None, typer.Option(hidden=True)]
"""An option of ``import cdn`` that is taken, so that its command line can be copied."""


@app.command("feed")
@reads_logs(with_caches=True)
def feed(
    logs: Logs,
    out: Annotated[Path, option("FILE", "The feed, which is replaced in one step.", "--out")],
    keys: Annotated[Path | None, option("DIR", "The CDN's keys, to sign with.", "--keys")] = None,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow",
            help="Keep reading the logs as they grow and are rotated, until Ctrl-C or SIGTERM. "
            "Name their folder, a prefix in S3, or the live file.",
        ),
    ] = False,
    every: Annotated[
        str | None, option("LENGTH", "How often to read them (default 2min).", "--every")
    ] = None,
    valid_for: Annotated[
        str, option("LENGTH", "A region's costs expire so long after its latest request.")
    ] = "1h",
    *,
    reading: Reading,
    titles: Annotated[Path | None, option("FILE", "Titles with their size.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is no feed.")] = False,
    json: Json = False,
    edge_cost: _Unused = None,
    origin_cost: _Unused = None,
    shield_cost: _Unused = None,
    price: _Unused = None,
    steerable: _Unused = None,
    period: _Unused = None,
) -> None:
    """Publish what one more request for each title would cost the CDN now, for live steering."""
    from cachepact.api.arguments import warn_ignored
    from cachepact.api.feed import write_feed

    prices = {"edge_cost": edge_cost, "origin_cost": origin_cost, "shield_cost": shield_cost}
    warn_ignored("a feed holds no price", **prices, price=price)
    warn_ignored("a feed holds no volume", steerable=steerable, period=period)

    def show(summary: dict[str, Any]) -> None:
        if json:
            print_json(summary)
            sys.stdout.flush()
            return
        if not follow:
            header = "Region", "Titles", "Window, s", "Hit rate", "Held, GB", "Expires"
            show_table(header, (_row(*region) for region in summary["regions"].items()))
            say("")
        say(
            f"Wrote {out} at {summary['issued']}, after {count(summary['requests'], 'request')}. "
            f"It expires at {summary['expires']}."
        )

    write_feed(
        logs,
        out,
        keys=keys,
        valid_for=valid_for,
        follow=follow,
        every=every,
        **reading,
        titles=titles,
        force=force,
        stop=stop_on_signal() if follow else None,
        written=show,
    )


def _row(name: str, own: dict[str, Any]) -> list[str]:
    hit_rate = "" if own["hit_rate"] is None else percent(own["hit_rate"])
    window, held = amount(own["window_seconds"]), amount(own["held_gb"])
    return [name, f"{own['titles']:,}", window, hit_rate, held, own["expires"]]
