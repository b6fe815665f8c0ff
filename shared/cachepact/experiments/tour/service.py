"""A made-up streaming service: its titles, its recommender and its viewers.

The tour plays it through a simulated cache, and ``live/`` through a real one.
"""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

CANDIDATES, SLOTS = 40, 5
FOLLOW = 0.7
"""The chance that a play starts from the viewer's list. The others go by the titles' popularity."""
DEVICES = 0.2, 0.3, 0.5
"""The shares of the viewers whose best rendition is the lowest, the middle one and the highest."""

Recommend = Callable[[str, list[str], int], Sequence[str]]
"""Gives a user's list from their ranking and a seed, as ``Policy.recommend`` does."""

_ADJECTIVES = (
    "Silent Last Broken Golden Hidden Northern Paper Restless Winter Distant Crimson Hollow Little "
    "Burning Second Glass Wild Patient Midnight Borrowed Iron Endless Quiet Salt Electric"
)
_NOUNS = (
    "Harbour Orchard Signal Kingdom Letter Frontier Garden Witness Voyage Machine River Promise "
    "Island Circus Detective Summer Mountain Bridge Thief Station Choir Lantern Desert Heir"
)


class Play(NamedTuple):
    """One viewing. ``share`` is the part of the title after which the viewer would leave."""

    user: str
    title: str
    from_list: bool
    share: float


class Service:
    """A catalogue, and viewers who each have a taste and a device.

    Args:
        lengths: The lengths that a title may have, in seconds.
        half_lives: The range of the part of a title after which half of its viewers have left.

    Attributes:
        scores: Each user's candidates, with the rating that the recommender predicts.
        ranked: Each user's candidates, best first.
        best: The best rendition that each user's device takes, from 0.
    """

    def __init__(
        self,
        seed: int,
        *,
        users: int,
        titles: int,
        lengths: Sequence[int],
        half_lives: tuple[float, float] = (0.2, 0.6),
    ) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.titles = [f"t{number}" for number in range(titles)]
        self.seconds = dict(zip(self.titles, rng.choice(lengths, titles).tolist(), strict=True))
        self.half_life = dict(zip(self.titles, rng.uniform(*half_lives, titles), strict=True))
        zipf = np.arange(1, titles + 1) ** -0.8
        self.popularity = zipf / zipf.sum()
        # Predicted ratings: a user's taste, and a little of what everyone likes.
        appeal = rng.normal(size=(users, 8)) @ rng.normal(size=(8, titles)) / 8**0.5
        scores = 1 + 4 / (1 + np.exp(-appeal - 0.25 * np.log(titles * self.popularity) - 0.5))
        self.scores = {
            f"u{user}": {self.titles[at]: round(row[at], 4) for at in np.argsort(-row)[:CANDIDATES]}
            for user, row in enumerate(scores)
        }
        self.ranked = {user: list(scored) for user, scored in self.scores.items()}
        self.best = {user: int(rng.choice(len(DEVICES), p=DEVICES)) for user in self.scores}

    def plays(self, recommend: Recommend, count: int) -> Iterator[Play]:
        """Draw so many plays. Other lists change no draw but the titles picked from them."""
        rng = self.rng
        users = rng.choice(list(self.ranked), count).tolist()
        searched = rng.choice(self.titles, count, p=self.popularity).tolist()
        for user, sought in zip(users, searched, strict=True):
            title = sought
            if from_list := rng.random() < FOLLOW:
                shown = recommend(user, self.ranked[user], int(rng.integers(2**32)))
                title = shown[int(rng.integers(SLOTS))]
            yield Play(user, title, from_list, rng.exponential(self.half_life[title] / np.log(2)))

    def drift(self, spread: float) -> None:
        """Multiply each title's popularity by a random factor, whose log has this deviation."""
        self.popularity *= self.rng.lognormal(0, spread, len(self.titles))
        self.popularity /= self.popularity.sum()

    def write_scores(self, path: Path) -> None:
        rows = ((user, *pair) for user, own in self.scores.items() for pair in own.items())
        write_table(path, "user,item,score", rows)

    def write_titles(self, path: Path, revenue: Callable[[str], float]) -> None:
        """Write the catalogue, with the ``revenue`` that a play of each title earns."""
        names = cycle(product(_NOUNS.split(), _ADJECTIVES.split()))
        rows = (
            (title, f"The {adjective} {noun}", self.seconds[title] / 60, revenue(title))
            for title, (noun, adjective) in zip(self.titles, names, strict=False)
        )
        write_table(path, "item,title,minutes,revenue", rows)


def todays_list(_user: str, ranked: list[str], _seed: int) -> list[str]:
    """Recommend as without a deal: the top of the ranking."""
    return ranked[:SLOTS]


def write_table(path: Path, header: str, rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(","), *rows])
