"""``cachepact replay``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cachepact.api.log_options import LogOptions
from cachepact.bargaining.caches import NAMES
from cachepact.cli.common import Force, Json, Seed, app, option, print_json
from cachepact.cli.log_options import Reading, reads_logs
from cachepact.errors import InputError
from cachepact.limits import FEWEST_REPLAYED, MOST_REPLAYED, USUALLY_REPLAYED
from cachepact.outputs.files import check_destination
from cachepact.outputs.notices import warn_user
from cachepact.outputs.terminal import say, show_table

Kind = StrEnum("Kind", [*NAMES, "s3fifo"])  # type: ignore[misc]


@app.command()
@reads_logs(without=("sample_rate", "scheduler"), with_caches=True)
def replay(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER",
            help="A deal or plan folder, a deal's workbook, or a CDN's tables. Without RESULTS, a "
            "CP's folder or a recommender's export.",
        ),
    ],
    results: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RESULTS]",
            help="What solve, negotiate or its agent wrote. Without it, --log is steered live.",
        ),
    ] = None,
    requests: Annotated[
        int,
        option(
            "N",
            "How many requests to measure, after half as many to warm the caches.",
            min=FEWEST_REPLAYED,
            max=MOST_REPLAYED,
        ),
    ] = USUALLY_REPLAYED,
    caches: Annotated[
        list[Kind] | None,
        typer.Option("--caches", help="Only this kind, beside the declared ones. May be repeated."),
    ] = None,
    baseline: Annotated[
        str | None,
        option(
            "METHOD",
            "For a plan, the method to compare with. By default that is conservative, "
            "zero-distortion, no-transcoding or jcrp-l, by its model.",
        ),
    ] = None,
    log: Annotated[
        list[str] | None,
        option("LOG", "Steer this log's requests instead. May be repeated.", "--log"),
    ] = None,
    *,
    reading: Reading,
    weight: Annotated[
        list[str] | None,
        option("W", "For live steering: how much costs count. Repeat it, or use commas."),
    ] = None,
    min_quality: Annotated[
        str | None, option("SHARE", "For live steering: the floor of each list.")
    ] = None,
    slots: Annotated[int | None, option("N", "For live steering: the length of a list.")] = None,
    follow: Annotated[
        str | None, option("SHARE", "For live steering: the part of the views that lists bring.")
    ] = None,
    loss: Annotated[
        str | None,
        option(
            "RATIO",
            "For live steering: the views that a list loses, for the relevance that it loses.",
        ),
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, option("DIR", "Also write the figures here.", "--out")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run drawn or logged requests through the caches, before and after a policy, plan or feed."""
    from cachepact.experiments.replay.folder import Steering, run_replay

    if results is None and not log:
        raise InputError("name the RESULTS to replay or, to try live steering, give --log")
    if out is not None:
        check_destination(out, force=force)
    kinds = [kind.value for kind in caches or ()]
    options = LogOptions.among(reading)
    spec, progress = options.spec() if log or options.given() else None, reading["progress"]
    stated = reading["capacity"], reading["eviction_age"], reading["shared"]
    live = Steering(weight, min_quality, slots, follow, loss, *stated)
    drawing = requests, kinds, baseline, seed
    found = run_replay(folder, results, *drawing, log or (), spec, progress, live)
    if out is not None:
        found.write(out, force=force)
    for caveat in found.caveats:
        warn_user(caveat)
    if as_json:
        print_json(found.summary)
        return
    say(found.lead)
    for header, cells in found.tables():
        say("")
        show_table(header, cells)
