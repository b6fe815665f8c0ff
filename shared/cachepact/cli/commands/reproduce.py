"""``cachepact reproduce``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cachepact.cli.common import Force, Json, Out, Seed, app, option, print_json
from cachepact.cli.progress import with_progress
from cachepact.cli.ratings_options import RatingsChoice, TitlesFile, load_titles, with_ratings
from cachepact.compiled import clock
from cachepact.errors import InputError
from cachepact.outputs.files import check_destination
from cachepact.outputs.terminal import say, show_table


class Paper(StrEnum):
    MOSE = "mose"
    DEAL = "deal"
    CAWR = "cawr"
    CRTR = "crtr"
    RAVIR = "ravir"


@app.command()
@with_ratings
def reproduce(
    ratings: RatingsChoice,
    titles: TitlesFile = None,
    out: Out = Path("reproduction"),
    only: Annotated[
        list[Paper] | None,
        typer.Option(help="Only these experiments. WoWMoM's are in mose. May be repeated."),
    ] = None,
    users: Annotated[
        int | None, option("N", "For a quick look: not the papers' number.", min=5)
    ] = None,
    items: Annotated[int | None, option("N", "Likewise.", min=50)] = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Redo the main figures and tables of the five papers, and set their headlines beside ours."""
    from cachepact.experiments.reproduce.catalogue import HEADER
    from cachepact.experiments.reproduce.exhibit import Inputs
    from cachepact.experiments.reproduce.run import TITLES_NEED_RATINGS, run_papers

    start = clock()
    check_destination(out, force=force)
    if titles is not None and ratings.ratings is None:
        raise InputError(TITLES_NEED_RATINGS)
    inputs = Inputs(ratings.load(), load_titles(titles), seed, users, items)
    name = ratings.ratings.name if ratings.ratings else "synthetic"
    done = run_papers(inputs, only or (), name, start, with_progress)
    done.write(out, force=force)
    if as_json:
        print_json(done.summary)
        return
    for exhibit in done.exhibits:
        show_table((exhibit.name, *HEADER[1:]), exhibit.headlines)
        say("")
    say(
        f"{done.summary['source']} Each figure's CSV file and image are in {out}, with report.html."
    )
