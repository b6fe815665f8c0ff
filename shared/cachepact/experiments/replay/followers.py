"""Which of a log's views followed which list.

A log does not say. But the lists say how many views each title should get from them in each span
of time, and the log's views of that title and span are taken to have followed until that number is
reached. No view is added or changed, so the figures before steering are the log's own.
"""

from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints, offsets_of
from cachepact.errors import InputError
from cachepact.experiments.replay.deals import pick
from cachepact.experiments.replay.lists import Lists
from cachepact.formats.text.times import moment
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import percent
from cachepact.protocol.sparse import Sparse

_LISTS_IN_A_SPAN, _SHORTEST_SPAN = 300, 300
_NOTABLE, _MOST_LACKING = 0.05, 0.5


class Followers(NamedTuple):
    """The ``view``s that followed a list, and the ``candidate`` of the lists that each picked.

    Attributes:
        lacking: The part of the views that the lists should have brought, and the log lacks.
    """

    view: Ints
    candidate: Ints
    lacking: float


def find_followers(
    lists: Lists, title: Ints, time: Floats, item: Ints, rng: np.random.Generator
) -> Followers:
    """Draw the followers among views of ``item`` at ``time``. ``title`` has the candidates'."""
    starts, span = _spans(lists, time)
    titles, when = max(title.max(), item.max()) + 1, starts.searchsorted(time, "right") - 1
    shown = lists.shown[(lists.weight * (span >= 0))[lists.owner[lists.shown]] > 0]
    key = span[lists.owner[shown]] * titles + title[shown]
    order = np.argsort(key, kind="stable")
    cells, cell, members = np.unique(key[order], return_inverse=True, return_counts=True)
    owner = lists.owner[shown := shown[order]]
    share = lists.weight[owner] / lists.slots[owner]
    share /= np.bincount(span[owner], share)[span[owner]]
    views = np.bincount(when, minlength=len(starts))
    expected = np.bincount(cell, share) * lists.follow * views[cells // titles]

    own = when * titles + item
    at = cells.searchsorted(own).clip(max=len(cells) - 1)
    listed = np.flatnonzero(cells[at] == own)
    seen = np.bincount(at[listed], minlength=len(cells))
    taken = _taken(expected, seen)
    lacking = max(0.0, float(1 - taken.sum() / (lists.follow * len(time))))
    _check(lacking, has_times=len(starts) > 1)
    view = listed[rng.random(len(listed)) * seen[at[listed]] < taken[at[listed]]]
    chosen = pick(
        Sparse(np.arange(len(shown)), share), offsets_of(members), at[view], rng.random(len(view))
    )
    return Followers(view, shown[chosen], lacking)


def _spans(lists: Lists, time: Floats) -> tuple[Floats, Ints]:
    """Return the starts of spans that have enough lists, and each list's span, or −1 for none."""
    always = np.array([-np.inf]), np.zeros(len(lists.slots), np.int64)
    if lists.time is None:
        warn_user(
            "the lists have no times, so they are taken to hold throughout the log. If they change "
            "sooner, export a sample of the lists that were served, with a column time."
        )
        return always
    is_inside = (time[0] - _SHORTEST_SPAN <= lists.time) & (lists.time <= time[-1])
    if not is_inside.any():
        warn_user(
            f"no list was made during the log, from {moment(time[0])} to {moment(time[-1])}, so "
            "all are taken to hold throughout it."
        )
        return always
    made, starts, at = np.sort(lists.time[is_inside]), [-np.inf], 0
    while True:
        at = max(at + _LISTS_IN_A_SPAN, int(made.searchsorted(made[at] + _SHORTEST_SPAN)))
        at = int(made.searchsorted(made[min(at, len(made)) - 1], "right"))
        if 2 * (len(made) - at) < _LISTS_IN_A_SPAN:
            break
        starts.append(made[at])
    span = np.searchsorted(starts, lists.time, "right") - 1
    return np.array(starts), np.where(is_inside, span, -1)


def _taken(expected: Floats, seen: Ints) -> Floats:
    """Return how many of each title's ``seen`` views followed a list.

    By chance a rare title gets a whole view or none. Taking no more than is expected of each would
    lose most of the rare ones, which are the very ones that miss. So titles of about the same
    expectation make up for each other, as far as chance explains it.
    """
    kind = np.unique(np.frexp(expected)[1], return_inverse=True)[1]
    most, wanted = (
        np.minimum(seen, expected + 3 * np.sqrt(expected) + 1),
        np.bincount(kind, expected),
    )
    low, high = np.zeros(len(wanted)), np.full(len(wanted), 30.0)
    for _ in range(25):
        middle = (low + high) / 2
        taken: Floats = np.minimum(most, expected * np.exp(middle)[kind])
        is_short = np.bincount(kind, taken) < wanted
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return taken


def _check(lacking: float, *, has_times: bool) -> None:
    fact = f"the log lacks {percent(lacking)} of the views that these lists should have brought"
    causes = "they are not the lists that were shown then, or too few, or --follow is too high"
    if lacking > _MOST_LACKING:
        remedy = "" if has_times else ". Lists that change need a column time"
        raise InputError(f"{fact}, so it cannot tell what steering would do: {causes}{remedy}")
    if lacking > _NOTABLE:
        warn_user(f"{fact}, and only the rest are steered. Perhaps {causes}.")
