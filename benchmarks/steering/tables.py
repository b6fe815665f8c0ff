"""Fixed tables for a steady site with titles of one size. They are given its true rates."""

from itertools import combinations
from random import Random

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import cachepact
from benchmarks.steering.methods import FLOOR
from benchmarks.steering.world import CANDIDATES, FOLLOW, SLOTS


class Table:
    """A method that draws each user's list from a fixed distribution."""

    def __init__(self, site):
        self.lists = [site.candidates(0, user) for user in range(site.viewer.max() + 1)]
        self.user = {tuple(scores): user for user, scores in enumerate(self.lists)}
        self.share = np.bincount(site.title, minlength=len(site.titles)) / len(site.title)
        self.rng = Random(0)

    def observe(self, now, requests, caches):
        """Learn nothing."""


class Solved(Table):
    """The policy of ``ccr`` when only misses count: the CDN has the power, and pays little.

    Its model takes viewers to follow any list alike, so it spends all the quality above ``floor``.
    """

    def __init__(self, site, capacity, floor):
        super().__init__(site)
        users, follow = [str(user) for user in range(len(self.lists))], FOLLOW / (1 + FOLLOW)
        rows = [
            (user, title, score, place < SLOTS)
            for user, scores in zip(users, self.lists, strict=True)
            for place, (title, score) in enumerate(scores.items())
        ]
        links = [(user, *link) for user in users for link in (("edge", 0), ("origin", 1))]
        deal = cachepact.make_deal(
            users={"user": users, "follow": follow, "slots": SLOTS, "min_quality": floor},
            scores=pd.DataFrame(rows, columns=["user", "item", "relevance", "baseline"]),
            items={"item": site.titles, "size": 1, "revenue": 2},
            caches={"cache": ["edge"], "capacity": capacity / site.size[0], "policy": "lru"},
            links=pd.DataFrame(links, columns=["user", "cache", "cost"]),
            popularity={"item": site.titles, "popularity": self.share},
            price=1,
            discount=1e-4,
            power={"cp": 1, "cdn": 100},
        )
        policy = cachepact.ccr(deal).policy[["user", "item", "probability"]]
        self.policy = cachepact.Policy([*policy.itertuples(index=False)])

    def rerank(self, region, scores):
        return self.policy.recommend(str(self.user[tuple(scores)]), list(scores), self.rng)


class Searched(Table):
    """The mixture of lists with the least miss ratio in Che's model of this very world.

    Each step of Frank and Wolfe's method tries every list that keeps the floor, for every user. It
    knows that viewers follow less as lists get worse, and uses nothing of the product.
    """

    def __init__(self, site, capacity, steps=60):
        super().__init__(site)
        number = {name: at for at, name in enumerate(site.titles)}
        title = np.array([[number[name] for name in scores] for scores in self.lists])
        score, users = np.array([[*own.values()] for own in self.lists]), np.arange(len(title))
        self.places = np.array([*combinations(range(CANDIDATES), SLOTS)])
        has = np.eye(CANDIDATES, dtype=np.float32)[self.places].sum(axis=1).T
        quality = np.float32(score / score[:, :SLOTS].sum(axis=1, keepdims=True)) @ has
        barred, choice = np.where(quality < FLOOR, np.float32(np.inf), 0), 0 * users
        self.choices, follows = [], 0
        for step in range(steps):
            chance = np.repeat(FOLLOW * quality[users, choice] / SLOTS / len(users), SLOTS)
            listed = np.take_along_axis(title, self.places[choice], 1).ravel()
            follows += (np.bincount(listed, chance, len(number)) - follows) * 2 / (step + 2)
            self.choices.append(choice)
            slope = _slope(self.share + follows, capacity / site.size[0])
            choice = (quality * (np.float32(slope[title]) @ has) + barred).argmin(axis=1)

    def rerank(self, region, scores):
        (choice,) = self.rng.choices(self.choices, range(1, len(self.choices) + 1))
        return [[*scores][at] for at in self.places[choice[self.user[tuple(scores)]]]]


def _slope(rate, capacity):
    """Return the slope of the miss ratio in each title's rate, up to a factor."""
    x = rate * brentq(lambda age: -np.expm1(-rate * age).sum() - capacity, 0, 1e9)
    missing = np.exp(-x)
    slope = missing * (1 - x + (x * x) @ missing / (x @ missing))
    return slope - rate @ missing / rate.sum()
