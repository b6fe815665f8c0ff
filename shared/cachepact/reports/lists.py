"""What a policy changes in the lists, and for whom. It needs only what the CP disclosed."""

from functools import cached_property

import numpy as np

from cachepact.arrays import Codes, Floats, Ints
from cachepact.outputs import words
from cachepact.outputs.page import MOST_ROWS, Bar, Block, Section, TableBlock
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.sparse import Sparse, align
from cachepact.reports.labels import NO_LEGEND, Legend, size_text

_NOISE = 5e-3
"""A probability that moves by less than this would show as 0%."""
_MOST_IDS = 6
_BANDS = ("none", "up to 20%", "20 to 40%", "40 to 60%", "60 to 80%", "over 80%")


class Changes:
    """The differences between a policy and today's lists."""

    def __init__(self, agenda: Agenda, policy: Sparse, legend: Legend = NO_LEGEND) -> None:
        self.agenda, self.legend = agenda, legend
        self._index, (self._new, self._old) = align(policy, agenda.baseline_policy)

    @cached_property
    def replaced(self) -> Floats:
        """The part of each user's list that is new."""
        risen = np.maximum(self._new - self._old, 0)
        return self.agenda.per_user(self._index, risen) / self.agenda.slots

    def of_user(self, user: int) -> tuple[list[str], list[str]]:
        """Name the items shown less and more often, with the new chance if it is not 0 or 1."""
        row = slice(*np.searchsorted(self._index, self.agenda.offsets[user : user + 2]))
        new, items = self._new[row], self.agenda.item[self._index[row]]

        def named(change: Floats) -> list[str]:
            found = np.argsort(-change, kind="stable")[: np.count_nonzero(change > _NOISE)]
            names = [
                self.legend.item(self.agenda.items[items[at]])
                + (f" ({new[at]:.0%})" if 0.005 < float(new[at]) < 0.995 else "")
                for at in found[:_MOST_IDS].tolist()
            ]
            more = len(found) - _MOST_IDS
            return [*names, f"and {more:,} more"] if more > 0 else names

        return named(self._old[row] - new), named(new - self._old[row])

    def section(self) -> Section:
        agenda, replaced = self.agenda, self.replaced
        requests = agenda.weight * agenda.follow
        moved, changed = requests * replaced, replaced > 1e-6
        text = (
            f"The list changes for {changed.sum():,} of {words.count(len(changed), 'user')}, and "
            f"{words.percent(moved.sum() / (requests.sum() or 1))} of the recommended requests go "
            f"to another item, which is {size_text(self._volume(), self.legend.unit)}."
        )
        band = np.ceil(5 * replaced - 1e-6).clip(1, 5).astype(np.int64) * changed
        users = np.bincount(band, minlength=len(_BANDS)).tolist()
        spread = [(b, Bar(f"{n:,}", n / max(users))) for b, n in zip(_BANDS, users, strict=True)]
        most = [
            (agenda.users[u], words.amount(moved[u]), words.percent(replaced[u]), *self.of_user(u))
            for u in highest(moved * changed, above=0).tolist()
        ]
        header = ("user", "requests moved", "of the list", "shown less", "shown more")
        blocks: list[Block] = [
            text,
            *self._item_tables(),
            TableBlock("Users by how much of their list is new", ("new", "users"), spread),
            TableBlock("The users with most requests moved", header, most),
            "A percentage beside an item is how often it is shown; policy.csv has every list.",
        ]
        return Section("What changes in the lists", blocks)

    @cached_property
    def _pairs(self) -> tuple[Codes, Floats]:
        """The item of each pair in either policy, and the requests that it draws if shown."""
        agenda = self.agenda
        return agenda.item[self._index], agenda.slot_weight[agenda.user_of(self._index)]

    def _volume(self) -> float:
        """Return the traffic of the newly recommended pairs."""
        item, weight = self._pairs
        return float((weight * self._new * (1 - self._old) * self.agenda.size[item]).sum())

    def _item_tables(self) -> list[TableBlock]:
        agenda, (item, weight) = self.agenda, self._pairs
        old, new = (np.bincount(item, weight * y).astype(float) for y in (self._old, self._new))
        longest = np.abs(new - old).max()

        def row(i: int) -> tuple[str, str, str, Bar]:
            before, after, change = words.before_and_after(old[i], new[i])
            bar = Bar(change, abs(new[i] - old[i]) / longest)
            return self.legend.item(agenda.items[i]), before, after, bar

        return [
            TableBlock(
                f"Items whose recommended requests {verb} most",
                ("item", "before", "after", "change"),
                [row(i) for i in highest(change, above=1e-6 * longest).tolist()],
                has_long_names=bool(self.legend.titles),
            )
            for verb, change in (("rise", new - old), ("fall", old - new))
        ]


def highest(values: Floats, above: float = -np.inf, most: int = MOST_ROWS) -> Ints:
    """Return the positions of the few highest values, highest first."""
    found = np.flatnonzero(values > above)
    if len(found) > most:
        found = np.sort(found[np.argpartition(-values[found], most)[:most]])
    return found[np.argsort(-values[found], kind="stable")]
