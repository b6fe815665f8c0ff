"""The rows of the CP's scores, sorted by user and turned into its data with each list's floor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints
from cachepact.bargaining.deal import Provider
from cachepact.formats.tables import (
    Problems,
    Table,
)
from cachepact.inputs.deal.baseline import Baseline, is_ranked
from cachepact.inputs.deal.places import COLUMN as PLACE_WEIGHTS
from cachepact.inputs.deal.places import Places
from cachepact.inputs.deal.rows import best_mean, group_by_user, quality_scale
from cachepact.limits import MAX_ID_BYTES
from cachepact.outputs.notices import warn_user
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.central.lists import FLOOR_SLACK
from cachepact.protocol.terms import Terms


class Candidates:
    """The rows of the scores table for the users in the range ``mine`` of the users table."""

    def __init__(
        self, users: Table, mine: slice, scores: Table, item: Codes | None, problems: Problems
    ) -> None:
        self._users, self._mine, self._name, self._problems = users, mine, scores.name, problems
        self._slots = users.integers("slots")[mine]
        self._floor = users.numbers("min_relevance")[mine]
        self._user = scores.lookup(problems, "user", users.ids("user").labels[mine], users.name)
        self._columns: dict[str, Any] = {k: scores.numbers(k) for k in ("relevance", "revenue")}
        if item is not None:
            self._columns["item"] = item
        if users.sound and scores.sound:
            self._columns |= {k: scores.columns[k] for k in ("baseline", "rank") if scores.has(k)}

    def sort_by_user(self) -> None:
        self._offsets, order = group_by_user(self._user, len(self._slots))
        del self._user
        if order is not None:
            for key in self._columns:
                self._columns[key] = self._columns[key][order]

    def _report(self, wrong: Bools, cause: Callable[[int], str]) -> None:
        ids, first = self._users.ids("user"), self._mine.start
        self._users.report(
            self._problems,
            first + np.flatnonzero(wrong),
            lambda row: f"user {ids[row]!r} {cause(row - first)}",
        )

    def check_slots_and_floors(self) -> None:
        counts, slots, floor = np.diff(self._offsets), self._slots, self._floor
        self._report(
            counts < slots,
            lambda u: (
                f"has fewer candidates than slots: {counts[u]} in {self._name}, "
                f"for {slots[u]} slots"
            ),
        )
        floored = np.flatnonzero((floor > -np.inf) & (counts >= slots))
        best = best_mean(self._columns["relevance"], self._offsets, slots, floored)
        self._report(
            best < floor - FLOOR_SLACK,
            lambda u: (
                f"has a floor that cannot be met: min_relevance is {floor[u]:.12g}, and the "
                f"best list in {self._name} has a mean relevance of {best[u]:.12g}"
            ),
        )

    def _floors(self, agenda: Agenda, relevance: Floats, user: Ints | slice) -> Floats:
        """Return the floor on each row's mean relevance: the stricter of its ``user``'s two."""
        quality = self._users.numbers("min_quality")[self._mine][user]
        users = np.flatnonzero(quality > 0)
        zero, best = quality_scale(relevance, agenda.offsets, agenda.slots, users)
        # The best list must pass a floor of 100%, in whatever order its relevance is summed.
        implied = zero + quality[users] * (best - zero) - FLOOR_SLACK * (abs(zero) + abs(best))
        floor = self._floor[user].copy()
        floor[users] = np.maximum(floor[users], implied)
        return floor

    def stated_baseline(self) -> Baseline:
        baseline, slots = Baseline(self._offsets, self._slots), self._slots
        if "rank" in self._columns:
            has_places = self._users.has(PLACE_WEIGHTS)
            baseline.read_ranks(self._columns["rank"] if has_places else self._columns.pop("rank"))
        elif "baseline" in self._columns:
            filled, counts = baseline.read_flags(self._columns["baseline"]), baseline.counts
            self._report(
                filled & (counts != slots),
                lambda u: (
                    f"has {slots[u]} slots, but {counts[u]} rows with baseline 1 in {self._name}"
                ),
            )
        return baseline

    def provider(
        self, terms: Terms, items: tuple[str, ...], size: Floats, shares: Floats, baseline: Baseline
    ) -> Provider:
        """Build the CP's data. Empty slots get the most profitable items at the full price."""
        users, mine, offsets, slots = self._users, self._mine, self._offsets, self._slots
        item, revenue = self._columns["item"], self._columns["revenue"]
        share = np.ascontiguousarray(shares[:, mine])
        price = sum(offer.price * row for offer, row in zip(terms.offers, share, strict=True))
        fee = np.asarray(price)[:, None]
        baseline.fill(lambda u, at: revenue[at] - size[item[at]] * fee[u])
        agenda = Agenda(
            users=users.ids("user").labels[mine],
            items=items,
            size=size,
            follow=users.numbers("follow")[mine],
            slots=slots,
            weight=users.numbers("weight")[mine],
            offsets=offsets,
            item=item,
            baseline=np.flatnonzero(baseline.chosen),
            region=_regions(users)[mine],
        )
        relevance = self._columns["relevance"]
        floor = self._floors(agenda, relevance, slice(None))
        return Provider(agenda, share, relevance, revenue, floor)

    def by_place(self, whole: Provider, places: Places) -> Provider:
        """Split each viewer into rows. The floors hold for every top of a list, so on average."""
        provider, user = places.split(whole, self._mine.start, self._order(whole.agenda))
        agenda, relevance = provider.agenda, provider.relevance
        floor = self._floors(agenda, relevance, user)
        # Where today's order is not that of relevance, a top may miss a floor that its list meets.
        best = best_mean(relevance, agenda.offsets, agenda.slots, np.arange(len(user)))
        is_met = (_mean_today(whole) >= whole.floor - FLOOR_SLACK)[user]
        most = np.where(is_met, _mean_today(provider), best)
        if (floor > most + FLOOR_SLACK * (1 + abs(most))).any():
            warn_user(
                f"{self._name}: some of today's lists are not in the order of relevance, so that "
                "their first places cannot keep the floor; theirs is lowered as far as needed."
            )
        return replace(provider, floor=np.minimum(floor, most - FLOOR_SLACK * abs(most)))

    def _order(self, agenda: Agenda) -> Floats:
        """Return keys that sort the pairs of today's lists by rank, with the unranked last."""
        if "rank" not in self._columns:
            warn_user(
                f"{self._name}: today's lists are taken to be in the order of relevance; a column "
                "rank, in place of baseline, gives another."
            )
            return np.zeros(len(agenda.baseline))
        rank = self._columns["rank"]
        zeros = np.add.reduceat(rank == 0, agenda.offsets[:-1], dtype=np.int64)
        rank, zeros = rank[agenda.baseline], np.repeat(zeros, agenda.slots)
        return np.where(is_ranked(rank, zeros), rank, np.inf)


def _mean_today(provider: Provider) -> Floats:
    agenda = provider.agenda
    return agenda.per_user(agenda.baseline, provider.relevance[agenda.baseline]) / agenda.slots


def _regions(users: Table) -> tuple[str, ...]:
    """Return each user's region, or () if none has one. Text too long for an id counts as blank."""
    region = users.ids("region")
    names = [name.strip() if len(name.encode()) <= MAX_ID_BYTES else "" for name in region.labels]
    return tuple(names[code] for code in region.codes.tolist()) if any(names) else ()
