"""Small made-up sites for the simulated world of ``benchmarks.steering``."""

from functools import cache

import numpy as np
import polars as pl

from benchmarks.steering import sites

START, MB = 1_772_323_200, sites.MEGABYTE


@cache
def news():
    """Six hours in two regions. An article comes every two minutes, and fades within an hour."""
    rng, sessions = np.random.default_rng(0), 5000
    published, appeal = START + 120 * np.arange(-60, 180), rng.lognormal(0, 1, 240)
    time = (START + 21_600 * rng.random((sessions, 1)) + [0, 40, 80]).ravel()
    age = time[:, None] - published
    odds = np.cumsum(appeal * (age > 0) * np.exp(-np.abs(age) / 2400), axis=1)
    title = (odds < rng.random((len(time), 1)) * odds[:, -1:]).sum(axis=1)
    user = np.arange(len(time)) // 3
    clicks = pl.DataFrame({"user": user, "title": title, "region": user % 2, "time": time})
    return sites.news(clicks, START + 3600)["clicks"]


@cache
def steady(views=20_000):
    rng, popularity = np.random.default_rng(0), np.arange(3.0, 403) ** -0.8
    title = rng.choice(400, 2000, p=popularity / popularity.sum())
    return sites.steady(pl.DataFrame({"user": rng.integers(40, size=2000), "title": title}), views)
