"""The options of every command that builds a scenario from ratings."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from cachepact.cli.common import option
from cachepact.errors import InputError
from cachepact.outputs.terminal import note

if TYPE_CHECKING:
    from cachepact.experiments.ratings.model import Ratings
    from cachepact.experiments.ratings.titles import Titles


Users = Annotated[int, option("N", "How many users to sample, at most.", "--users", min=1)]
Items = Annotated[int, option("N", "How many items to keep, at most.", "--items", min=1)]
Candidates = Annotated[
    int | None, option("M", "Keep only each user's M most relevant items.", "--candidates", min=1)
]
TitlesFile = Annotated[
    Path | None,
    option(
        "FILE",
        "The items' titles and genres, such as movies.csv, movies.dat, u.item or NAME.item. Your "
        "own table has an item, a title, and genres split by |, commas or semicolons.",
        "--titles",
    ),
]


@dataclass(frozen=True)
class RatingsChoice:
    """The options that describe a ratings file. ``with_ratings`` adds them to a command."""

    ratings: Annotated[
        Path | None,
        option(
            "FILE",
            "Ratings or play counts, such as MovieLens's ratings.csv, ratings.dat or u.data, or "
            "RecBole's NAME.inter. By default they are synthetic.",
            "--ratings",
        ),
    ] = None
    rating_columns: Annotated[
        str | None,
        option(
            "U,I,R",
            "User, item and rating: names, or numbers from 1. By default they are found by usual "
            "names such as userId, or taken in that order if there is no header. Without a rating, "
            "each row is one play.",
            "--rating-columns",
        ),
    ] = None
    rating_kind: Annotated[
        str | None,
        option(
            "ratings|counts",
            "What the values are. By default they are counts if the column is named so, if one is "
            "above 100, or if the greatest is above 10 and five times the median.",
            "--rating-kind",
        ),
    ] = None
    rating_scale: Annotated[
        str | None,
        option(
            "LOW:HIGH",
            "The ends of the scale, as in 1:5. By default it ends at the first of 1, 5, 10, 20 and "
            "100 that holds every value, and is symmetric about 0 if any is negative.",
            "--rating-scale",
        ),
    ] = None
    repeats: Annotated[
        str | None,
        option(
            "last|mean|sum",
            "How to merge a repeated pair. By default counts add up, and the latest rating stands: "
            "by a column of times if it can be read without doubt, or else the last in the file.",
            "--repeats",
        ),
    ] = None
    zero_unrated: Annotated[
        bool, typer.Option("--zero-unrated", help="Read a rating of 0 as none, not as the worst.")
    ] = False
    skip_bad_rows: Annotated[
        bool,
        typer.Option(
            "--skip-bad-rows",
            help="Leave out and count the rows that are unreadable or off the scale, instead of "
            "refusing the file. If -1 means no rating, add --rating-scale.",
        ),
    ] = False

    def load(self) -> "Ratings | None":
        """Read the ratings, or return None for synthetic ones. Say on stderr what was detected."""
        if self.ratings is None:
            if self != RatingsChoice():
                raise InputError("the options that describe a ratings file need --ratings FILE")
            note("The ratings are synthetic. Pass --ratings FILE to use real ones.")
            return None
        from cachepact.experiments.ratings.files import read_ratings
        from cachepact.experiments.ratings.model import RatingsFormat

        columns = None
        if self.rating_columns is not None:
            words = [word.strip() for word in self.rating_columns.split(",")]
            columns = tuple(int(word) if word.isdecimal() else word for word in words)
        form = RatingsFormat(
            columns=columns,
            kind=cast(Any, self.rating_kind),
            scale=None if self.rating_scale is None else span(self.rating_scale, "--rating-scale"),
            repeats=cast(Any, self.repeats),
            zero_unrated=self.zero_unrated,
            skip_bad_rows=self.skip_bad_rows,
        )
        ratings = read_ratings(self.ratings, form)
        note(" ".join(ratings.detected))
        return ratings


def with_ratings(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's parameter ``ratings: RatingsChoice`` into --ratings and its overrides."""
    options = inspect.signature(RatingsChoice).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        choice = RatingsChoice(**{name: given.pop(name) for name in options})
        command(ratings=choice, **given)

    parameters = [
        option.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for own in inspect.signature(command, eval_str=True).parameters.values()
        for option in (options.values() if own.name == "ratings" else [own])
    ]
    cast(Any, run).__signature__ = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def load_titles(path: Path | None) -> "Titles | None":
    """Read the file of ``--titles``, if given. Say on stderr what was detected."""
    if path is None:
        return None
    from cachepact.experiments.ratings.titles import read_titles

    titles = read_titles(path)
    note(" ".join(titles.detected))
    return titles


def span(text: str, option: str) -> tuple[float, float]:
    """Read ``LOW:HIGH``, each a number or a percentage. One number is both ends."""
    try:
        ends = [float(end.strip().replace("%", "e-2")) for end in text.split(":")]
    except ValueError:
        ends = []
    if len(ends) not in (1, 2):
        raise InputError(f"{option} takes LOW:HIGH, not {text!r}")
    return ends[0], ends[-1]
