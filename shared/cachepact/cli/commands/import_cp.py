"""``import cp``: the CP's folder from its recommender's output, its titles and its views."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import cachepact
from cachepact.cli.common import (
    End,
    Force,
    Json,
    ManyFiles,
    Out,
    Period,
    Start,
    importing,
    option,
    print_json,
)
from cachepact.limits import MAX_SLOTS
from cachepact.outputs.terminal import say
from cachepact.outputs.words import count, percent

_PAIRS, _HEADERS = (
    "NAME=HEADER,...",
    "The headers of {}, where they are not recognised. NAME= turns a column off.",
)


@importing.command("cp", cls=ManyFiles)
def import_cp(
    scores: Annotated[list[Path], option("FILE...", "The recommender's output: files or folders.")],
    out: Out,
    titles: Annotated[Path | None, option("FILE", "Each title's revenue and size.")] = None,
    sizes: Annotated[
        Path | None,
        option(
            "FILE",
            "The CDN's sizes.csv, with the GB that one play delivers. It replaces all other sizes.",
        ),
    ] = None,
    views: Annotated[
        list[Path] | None, option("FILE...", "A log of views, for weights, regions and follow.")
    ] = None,
    slots: Annotated[
        int | None, option("N", "The length of a list (default 10).", min=1, max=MAX_SLOTS)
    ] = None,
    place_weights: Annotated[
        str | None,
        option(
            "W,...",
            "How often each place of a list is picked, as in 1,0.5,0.3. It sets --slots.",
        ),
    ] = None,
    candidates: Annotated[
        int | None, option("K", "Keep only each user's best K items.", min=1)
    ] = None,
    min_quality: Annotated[
        str | None, option("Q", "The part of the best list's relevance to keep (default 95%).")
    ] = None,
    follow: Annotated[
        str | None,
        option(
            "F", "The part of the views that lists bring (default: from the views, or else 0.5)."
        ),
    ] = None,
    from_list: Annotated[
        str | None,
        option(
            "HEADER=VALUE,...", "What marks a view that came from a list, as in source=home,row."
        ),
    ] = None,
    unscored: Annotated[
        Literal["unsteered", "sample", "ignore"],
        typer.Option(
            help="What becomes of the views of users who have no scores. With unsteered, they "
            "load the caches but follow no list. With sample, they are shared among the scored "
            "users, to estimate a deal for the whole audience. Use ignore if another CDN serves "
            "them."
        ),
    ] = "unsteered",
    period: Period = None,
    start: Start = None,
    end: End = None,
    revenue: Annotated[
        str | None, option("R", "What a view earns, if a title has none (default: the median).")
    ] = None,
    size: Annotated[
        str | None, option("GB", "The size of a view, if a title has none (default: the median).")
    ] = None,
    bitrate: Annotated[
        str | None, option("MBIT/S", "Turns the titles' minutes into sizes.")
    ] = None,
    score_layout: Annotated[
        Literal["long", "lists", "wide", "matrix"] | None,
        typer.Option(
            help="What a row of the scores holds, where that cannot be told: one item, a list in "
            "one cell, an item in each column, or the score of each column's item."
        ),
    ] = None,
    score_columns: Annotated[
        str | None, option(_PAIRS, _HEADERS.format("user, item, score and rank"))
    ] = None,
    title_columns: Annotated[
        str | None, option(_PAIRS, _HEADERS.format("item, revenue, size, minutes and title"))
    ] = None,
    view_columns: Annotated[
        str | None, option(_PAIRS, _HEADERS.format("user, item, time, region, views and position"))
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write the CP's folder of a deal from a recommender's output."""
    imported = cachepact.import_cp(
        scores,
        out,
        titles=titles,
        sizes=sizes,
        views=views,
        slots=slots,
        place_weights=place_weights,
        candidates=candidates,
        min_quality=min_quality,
        follow=follow,
        from_list=from_list,
        unscored=unscored,
        period=period,
        start=start,
        end=end,
        revenue=revenue,
        size=size,
        bitrate=bitrate,
        score_layout=score_layout,
        score_columns=score_columns,
        title_columns=title_columns,
        view_columns=view_columns,
        force=force,
    )
    if json:
        print_json(imported.summary)
        return
    for source in imported.sources:
        say(f"Read {source}.")
    _say_summary(imported.summary, out)


def _say_summary(summary: Mapping[str, Any], out: Path) -> None:
    if summary["start"]:
        say(f"Counted {summary['views']:,.0f} views from {summary['start']} to {summary['end']}.")
    regions = f" in {count(summary['regions'], 'region')}" if summary["regions"] else ""
    say(
        f"Wrote the CP's folder to {out}: {count(summary['users'], 'user')}{regions}, "
        f"{count(summary['items'], 'title')} and {count(summary['pairs'], 'candidate')}."
    )
    steered = summary["follow"] * (1 - summary["unscored_requests"] / summary["requests"])
    requests = count(round(summary["requests"]), "request")
    say(f"Of {requests} in a period, lists steer {percent(steered)}.")
