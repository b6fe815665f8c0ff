"""The lists that a recommender made, with all their candidates, from a CP's folder or an export."""

import os
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from cachepact.arrays import Codes, Floats, Ints, offsets_of
from cachepact.errors import InputError
from cachepact.formats.tables import (
    LARGEST,
    Ids,
    Number,
    Problems,
    Source,
    Text,
    read_headers,
    read_table,
)
from cachepact.formats.tables.id_columns import USER
from cachepact.importers.cp.audience import DEFAULT_FOLLOW
from cachepact.importers.cp.files import joined, split_sources
from cachepact.importers.cp.folder import DEFAULT_SLOTS
from cachepact.importers.cp.scores import ITEM, Rankings, read_rankings
from cachepact.importers.cp.views import seconds_of
from cachepact.inputs.deal.cp import USERS
from cachepact.inputs.deal.layout import within
from cachepact.inputs.tables import Tables
from cachepact.outputs.notices import collecting, warn_user
from cachepact.outputs.words import percent

_TIME = Text("time", aliases=("timestamp", "served at", "shown at"))
_SCORE = Number("score", aliases=("relevance", "prediction"), low=-LARGEST, high=LARGEST)


@dataclass(frozen=True, eq=False, repr=False)
class Lists:
    """Lists and their candidates, which are grouped by list and stand best first.

    Attributes:
        item, score: Each candidate's. List ``k`` has those from ``offsets[k]`` to the next offset.
        slots: How many of its candidates each list shows.
        weight: How often each list is followed, on any scale.
        time: The Unix time at which each was made, if that is known.
        follow: The part of all views that lists bring.
    """

    item: Ids
    score: Floats
    offsets: Ints
    slots: Ints
    weight: Floats
    time: Floats | None
    follow: float

    @cached_property
    def owner(self) -> Ints:
        """Each candidate's list."""
        return np.repeat(np.arange(len(self.slots)), np.diff(self.offsets))

    @cached_property
    def shown(self) -> Ints:
        """The candidates that are in the best lists."""
        place = np.arange(len(self.score)) - self.offsets[self.owner]
        return np.flatnonzero(place < self.slots[self.owner])


def read_lists(source: Source, slots: int | None, follow: float | None) -> Lists:
    """Read a CP's or a deal's folder, or else an export. ``slots`` and ``follow`` come first."""
    folder = within(Path(source), "cp") if isinstance(source, str | os.PathLike) else None
    if folder and not folder.is_file() and (tables := Tables(folder)).has("users"):
        lists = _from_folder(tables, slots, follow)
    else:
        lists = _from_export(source, slots, follow)
    usable = np.bincount(lists.owner, lists.score > 0, len(lists.slots))
    stuck = float(np.average(usable <= lists.slots, weights=lists.weight))
    cause = "no more candidates with a positive score than they have slots"
    if stuck > 0.99:
        raise InputError(
            f"the lists have {cause}, so there is nothing to choose from; export all the "
            "candidates and not only those shown, with scores above 0, and check --slots"
        )
    if stuck > 0.05:
        warn_user(f"{percent(stuck)} of the lists have {cause}, and cannot be steered.")
    return lists


def _from_folder(tables: Tables, slots: int | None, follow: float | None) -> Lists:
    problems = Problems()
    users = tables.read("users", USERS, problems)
    if users is None or not users.check_unique(problems, "user") or problems:
        raise problems.error()
    if (source := tables.find("scores")) is None:
        raise InputError(f"{tables.name_of('scores')}: the table is missing")
    found = _rankings(source)
    row = found.user.positions(users.ids("user").labels)
    if (row < 0).any():
        stranger = found.user.labels[int(row.argmin())]
        raise InputError(f"{users.name} lacks the user {stranger!r}, who has scores")
    views = users.numbers("weight")
    if not (followed := (views * users.numbers("follow"))[row]).any():
        raise InputError(f"by {users.name} nobody follows a list, so none can be steered")
    if follow is None:
        follow = float(followed.sum() / views.sum())
        warn_user(
            f"lists are taken to bring {percent(follow)} of the log's views, as the table of users "
            "says. The saving grows with that; --follow sets it."
        )
    own = users.integers("slots")[row] if slots is None else slots
    assert found.score is not None
    return _grouped(found.user.codes, found.item, found.score, own, followed, None, follow)


def _from_export(source: Source, slots: int | None, follow: float | None) -> Lists:
    owner: Ints | Codes
    time = None
    if (parts := [*chain(*split_sources([source]))]) and _has_times(parts[0]):
        owner, item, score, time = _timed(parts)
    else:
        found = _rankings(source)
        assert found.score is not None
        owner, item, score = found.user.codes, found.item, found.score
    if slots is None:
        slots = DEFAULT_SLOTS
        warn_user(f"a list is taken to show its best {slots} candidates; --slots sets that.")
    if follow is None:
        follow = DEFAULT_FOLLOW
        warn_user(
            f"lists are taken to bring {percent(follow)} of the log's views, which the log cannot "
            "tell. The saving grows with that; --follow sets it."
        )
    warn_user(
        "the lists are taken as a fair sample of all that were shown, each followed as often as "
        "any other. A folder from import cp weights its users by their views."
    )
    return _grouped(owner, item, score, slots, np.ones(owner.max() + 1), time, follow)


def _timed(parts: list[Source]) -> tuple[Ints, Ids, Floats, Floats]:
    """Return each row's list, item and score, and each list's time. A list is a user at a time."""
    tables = [read_table(part, [USER, ITEM, _SCORE, _TIME], name="scores") for part in parts]
    if not (tables := [table for table in tables if table.rows]):
        raise InputError("the export has a header, but no lists")
    seconds = []
    for table in tables:
        if table.has("time"):
            seconds.append(seconds_of(table, "write them like 2026-03-01T12:00:00Z"))
        if not (table.has("time") and np.isfinite(seconds[-1]).all()):
            raise InputError(f"{table.name}: give a time in every row, or in no file")
    user, item = joined(tables, "user"), joined(tables, "item")
    moments, moment = np.unique(np.concatenate(seconds), return_inverse=True)
    keys, owner = np.unique(moment * len(user) + user.codes, return_inverse=True)
    if len(np.unique(owner * len(item.labels) + item.codes)) < len(user):
        raise InputError(
            "in the export one user has an item twice at one time; give each list its own id in "
            "the column user"
        )
    score = np.concatenate([table.numbers("score") for table in tables])
    return owner, item, score, moments[keys // len(user)]


def _has_times(source: Source) -> bool:
    try:
        with collecting():
            return _TIME.name in read_headers(source, [USER, ITEM, _TIME])
    except InputError:  # It has another layout, or a fault that reading it will name.
        return False


def _rankings(source: Source) -> Rankings:
    try:
        found = read_rankings([source])
    except InputError as error:
        advice = "replay reads user, item and score; import cp makes a folder of any other export"
        kept = [problem for problem in error.problems if "--score-columns" not in problem]
        if len(kept) == len(error.problems):
            raise
        raise InputError([*kept, advice]) from None
    if found.score is None:
        raise InputError(
            "the export has no scores, so it cannot tell what another list would lose; add a "
            "column score, or let import cp derive them from the ranks"
        )
    return found


def _grouped(
    owner: Ints | Codes,
    item: Ids,
    score: Floats,
    slots: Ints | int,
    weight: Floats,
    time: Floats | None,
    follow: float,
) -> Lists:
    order, lengths = np.lexsort((-score, owner)), np.bincount(owner, minlength=len(weight))
    item, shown = Ids(item.codes[order], item.labels), np.minimum(slots, lengths)
    return Lists(item, score[order], offsets_of(lengths), shown, weight, time, follow)
