"""A policy's rows, sorted so that a user's are found at once. This imports no numerical library.

A million users make no Python object each, so they take little memory, and neither loading nor
dropping them holds up another thread.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from operator import itemgetter
from typing import Any

from cachepact.agreement.tables import POLICY
from cachepact.errors import InputError
from cachepact.protocol.places import Top, rows_by_viewer, viewer_of
from cachepact.serving.orders import SUM_SLACK

_MARK_EVERY = 16


class Index:
    """The rows of user ``u`` are those from ``starts[u]`` until ``starts[u + 1]``.

    Attributes:
        names: The users in rising order and in UTF-8, end to end. They are cut at ``edges``.
        codes: Each row's position in ``items``.
        longest: The most slots that a user has.
        has_places: Whether any id may be that of a viewer's row under place weights.
    """

    def __init__(
        self,
        names: bytes,
        edges: Sequence[int],
        starts: Sequence[int],
        codes: Sequence[int],
        chances: Sequence[float],
        items: tuple[str, ...],
        longest: int,
        has_places: bool,
    ) -> None:
        self.names, self.edges, self.starts, self.codes = names, edges, starts, codes
        self.chances, self.items, self.longest = chances, items, longest
        self.has_places, self._users = has_places, range(len(starts) - 1)
        self._marks = tuple(map(self._name, self._users[_MARK_EVERY::_MARK_EVERY]))

    def __reduce__(self) -> tuple[Any, ...]:
        numbers = map(array, "qqid", (self.edges, self.starts, self.codes, self.chances))
        return Index, (self.names, *numbers, self.items, self.longest, self.has_places)

    def __len__(self) -> int:
        return len(self._users)

    def span(self, user: str) -> tuple[int, int] | None:
        """Return where a user's rows start and end, or None if they have none."""
        name, edges = user.encode("utf-8", "surrogatepass"), self.edges
        low, high = self._block(name)
        found = self.names.find(name, edges[low], edges[high])
        while found >= 0:  # A match may be a part of other names.
            at = bisect_right(edges, found, low, high) - 1
            if edges[at] == found and edges[at + 1] == found + len(name):
                return self.starts[at], self.starts[at + 1]
            found = self.names.find(name, found + 1, edges[high])
        return None

    def pairs(self, user: str) -> list[tuple[str, float]]:
        """Return a user's items with their probabilities."""
        rows = range(*self.span(user) or (0,))
        return [(self.items[self.codes[row]], self.chances[row]) for row in rows]

    def tops(self, viewer: str) -> list[Top]:
        """Return a viewer's rows under place weights, or none."""
        stem = viewer.encode(errors="surrogatepass") + b" (top"
        ids = self._ids(range(self._place(stem + b" "), self._place(stem + b"!")))
        own = [user for user in ids if viewer_of(user) == viewer]
        return rows_by_viewer(own, POLICY.file).get(viewer, [])

    def check_user(self, at: int) -> None:
        """Raise ``InputError`` unless the rows of the user with this number make up a list."""
        start, end = self.starts[at : at + 2]
        chances, user = self.chances[start:end], self._name(at).decode()
        if len({*self.codes[start:end]}) < end - start:
            raise InputError(f"{POLICY.file} has an item twice for user {user!r}")
        total, in_range = sum(chances), all(0 <= chance <= 1 + SUM_SLACK for chance in chances)
        if not in_range or total < 0.5 or abs(total - round(total)) > SUM_SLACK:
            raise InputError(
                f"{POLICY.file}: the probabilities of user {user!r} must lie from 0 to 1 and sum "
                f"to a whole number of slots; they sum to {total:.9g}"
            )

    def check_places(self) -> None:
        """Raise ``InputError`` unless the rows under place weights make up whole viewers."""
        if not self.has_places:
            return
        number = {user: at for at, user in enumerate(self._ids(self._users))}
        for tops in rows_by_viewer(number, POLICY.file).values():
            for top in tops:
                at = number[top.id]
                total = sum(self.chances[self.starts[at] : self.starts[at + 1]])
                if abs(total - top.slots) > SUM_SLACK:
                    raise InputError(
                        f"{POLICY.file}: the probabilities of {top.id!r} must sum to {top.slots}; "
                        f"they sum to {total:.9g}"
                    )

    def _ids(self, users: range) -> Iterator[str]:
        return (self._name(at).decode() for at in users)

    def _name(self, at: int) -> bytes:
        return self.names[self.edges[at] : self.edges[at + 1]]

    def _place(self, name: bytes) -> int:
        """Return how many users come before ``name``."""
        return bisect_left(self._users, name, *self._block(name), key=self._name)

    def _block(self, name: bytes) -> tuple[int, int]:
        """Return the few users, from one until another, among whom ``name`` would be."""
        low, users = bisect_right(self._marks, name) * _MARK_EVERY, len(self._users)
        return low, low + _MARK_EVERY if low + _MARK_EVERY < users else users


def index_rows(rows: Iterable[Sequence[Any]], allows_places: bool) -> Index:
    """Sort and check a policy's rows, or raise ``InputError``."""
    if not (ordered := sorted(map(tuple, rows))):
        raise InputError(f"{POLICY.file} has no rows")
    counts = {user: len([*own]) for user, own in groupby(ordered, itemgetter(0))}
    names, code = [str(user).encode() for user in counts], dict[Any, int]()
    index = Index(
        b"".join(names),
        array("q", accumulate(map(len, names), initial=0)),
        array("q", accumulate(counts.values(), initial=0)),
        array("i", [code.setdefault(row[1], len(code)) for row in ordered]),
        array("d", [row[2] for row in ordered]),
        tuple(code),
        longest=0,
        has_places=allows_places and any(name.endswith(b"%)") for name in names),
    )
    for at in range(len(index)):
        index.check_user(at)
        own = index.chances[index.starts[at] : index.starts[at + 1]]
        index.longest = max(index.longest, round(sum(own)))
    index.check_places()
    return index
