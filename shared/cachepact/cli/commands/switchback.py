"""``switchback``: plan a test of what steering saves."""

from pathlib import Path
from typing import Annotated

import typer

import cachepact
from cachepact.cli.commands.measure import EvictionAge
from cachepact.cli.common import Json, app, option, print_json
from cachepact.cli.log_options import Logs, Reading, reads_logs
from cachepact.errors import InputError
from cachepact.outputs.terminal import say


@app.command()
@reads_logs()
def switchback(
    logs: Logs,
    out: Annotated[Path, option("FILE", "The schedule to write.", "--out")],
    saving: Annotated[
        str | None, option("S", "The share of the missed bytes that it must see (default 5%).")
    ] = None,
    begin: Annotated[
        str | None, option("TIME", "When it begins, in UTC (default: the next full hour).")
    ] = None,
    length: Annotated[
        str | None, option("LENGTH", "Fix how long it runs: 14d.", "--length")
    ] = None,
    block: Annotated[str | None, option("LENGTH", "Fix the length of a block: 2h.")] = None,
    washout: Annotated[
        str | None, option("LENGTH", "Fix how much of a block's beginning is left out: 20min.")
    ] = None,
    off_share: Annotated[str, option("P", "The share of the blocks that are not steered.")] = "0.5",
    group: Annotated[
        list[str] | None, option("LOCATION=CACHE", "Locations of one cache switch together.")
    ] = None,
    together: Annotated[
        bool, typer.Option("--together", help="Switch all locations at once.")
    ] = False,
    seed: Annotated[str | None, option("TEXT", "Decides the blocks (default: random).")] = None,
    eviction_age: EvictionAge = None,
    *,
    reading: Reading,
    force: Annotated[bool, typer.Option("--force", help="Replace the file.")] = False,
    json: Json = False,
) -> None:
    """Plan a test of what steering saves from a past log, and write its schedule."""
    from cachepact.experiments.measure.report import plan_text

    pairs = [entry.partition("=")[::2] for entry in group or ()]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise InputError("give --group once for a location, as in --group FRA=europe")
    plan = cachepact.plan_switchback(
        logs,
        out,
        saving=saving,
        begin=begin,
        length=length,
        block=block,
        washout=washout,
        off_share=off_share,
        groups=dict(pairs),
        together=together,
        seed=seed,
        eviction_age=eviction_age,
        **reading,
        force=force,
    )
    if json:
        print_json(plan.summary)
        return
    say(plan_text(plan.summary))
    say(f"Wrote {out}. Serve the lists by it, and then give it to `cachepact measure`.")
