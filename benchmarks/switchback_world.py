"""A simulated service for judging ``measure``. It shares no code with the estimator or its model.

Each region has one LRU cache, which all its viewers share. Demand follows the day in the region's
time zone, titles differ in size, and their popularity drifts, partly alike in all regions. A viewer
follows a list less as it gets worse, and then searches or leaves. A world draws all its chances
once, so its runs with steering on, off and switched differ by the steering alone.
"""

from dataclasses import dataclass

import numba
import numpy as np
import polars as pl

from benchmarks.steering.costs import latest_costs
from cachepact.serving.feed.reader import Feed

HOUR, DAY = 3600, 86_400
START = 1_772_409_600
"""The beginning of a test, on 2 March 2026. The caches warm up before it."""
CANDIDATES, SLOTS, TASTES = 20, 5, 8
FOLLOW, LEAVE, FLOOR = 0.64, 0.2, 0.8
STAY = 0.8
"""The chance that a viewer goes on to a video's next segment."""


@dataclass(frozen=True, kw_only=True)
class Service:
    """What a world is like. Times are in seconds, and a title's mean size is 1.

    Attributes:
        views: Those of each region in a day.
        step: How often popularity, the lists and the feed are renewed.
        memory: The time in which a title's drift loses all but 1/e of its past.
        boost: What the table adds to the score of a title that it favours. None uses the feed.
    """

    views: tuple[int, ...]
    titles: int
    capacity: float
    step: int
    memory: float
    warm_up: int
    segments: int = 1
    drift: float = 1.0
    boost: float | None = None


class World:
    """The viewers and titles of ``seconds`` from ``START``, and of the warm-up before."""

    def __init__(self, service, seconds, seed):
        self.service, rng = service, np.random.default_rng(seed)
        titles, steps = service.titles, -(-(seconds + service.warm_up) // service.step)
        self.times = START - service.warm_up + service.step * np.arange(steps + 1)
        self.end = START + seconds
        self.size = rng.lognormal(-0.125, 0.5, titles)
        lasting = 1 / (np.arange(titles) + 5) ** 0.9
        # A table is made before the test: it knows the lasting popularity, and that only roughly.
        self.favoured = np.zeros(titles, bool)
        self.favoured[np.argsort(-lasting * rng.lognormal(0, 1, titles))[: titles // 12]] = True
        common = lasting * self._drift(rng, steps, 0.9)
        self.regions = [
            self._region(rng, views, common * self._drift(rng, steps, 0.45), zone=3 * at)
            for at, views in enumerate(service.views)
        ]

    def _drift(self, rng, steps, spread):
        kept = np.exp(-self.service.step / self.service.memory)
        level = rng.standard_normal((steps, self.service.titles), np.float32)
        return np.exp(self.service.drift * spread * _smoothed(level, kept))

    def _region(self, rng, views, popularity, zone):
        hour = self.times[:-1] / HOUR + zone
        busy = (1 + 0.6 * np.sin(2 * np.pi * hour / 24)) * (1 + 0.2 * (hour // 24 % 7 < 2))
        counts = rng.poisson(busy * views * self.service.step / DAY)
        step = np.repeat(np.arange(len(counts)), counts)
        time = np.sort(self.times[step] + self.service.step * rng.random(len(step)))
        ladder = popularity.cumsum(axis=1)
        shape = len(counts), TASTES, CANDIDATES
        return {
            "first": np.append(0, counts.cumsum()),
            "time": time,
            "dice": rng.random((len(step), 3)),
            "search": _drawn(ladder, step, rng.random(len(step))),
            "watched": np.minimum(rng.geometric(1 - STAY, len(step)), self.service.segments),
            "candidates": _candidates(ladder, rng.integers(2**31)),
            "scores": -np.sort(-rng.uniform(0.5, 1, shape)),
        }

    def log(self, steering):
        """Run the world, and return its log. ``steering`` is True, False or a schedule."""
        frames = []
        for at, region in enumerate(self.regions):
            view, part, title, hit = self._run(f"R{at}", region, steering)
            time = region["time"][view] + 1e-3 * part
            columns = {"time": (time * 1e6).astype(np.int64), "title": title, "part": part}
            sent = (1e9 * self.size[title] / self.service.segments).astype(np.int64)
            frame = pl.DataFrame(columns | {"bytes": sent, "hit": hit})
            frame = frame.filter((time >= START) & (time < self.end))
            frames.append(frame.with_columns(location=pl.lit(f"R{at}")))
        return pl.concat(frames)

    def _run(self, name, region, steering):
        service, steps = self.service, len(self.times) - 1
        files, most = service.titles * service.segments, int(region["watched"].sum())
        # The cache is a ring of links through one spare file. ``used`` has its size and the rows.
        links, used = np.full((2, files + 1), -1), np.zeros(2)
        links[:, files] = files
        rows = np.zeros((4, most), np.int64)
        chosen = np.tile(np.arange(SLOTS), (steps, TASTES, 1))
        arrays = [region[key] for key in ("first", "dice", "search", "watched", "candidates")]
        arrays += [region["scores"], chosen, self.size, service.segments, service.capacity]

        def serve(first, last):
            _serve(first, last, *arrays, links, used, rows)

        if steering is False:
            serve(0, steps)
        elif service.boost is not None:
            is_on = [steering is True or steering.is_on(name, now) for now in self.times[:-1]]
            lifted = region["scores"] + service.boost * self.favoured[region["candidates"]]
            chosen[is_on] = np.argsort(-lifted[is_on])[..., :SLOTS]
            serve(0, steps)
        else:
            feed = Feed(switchback=None if steering is True else steering, clock=lambda: now)
            names = np.array([str(title) for title in range(service.titles)], object)
            sizes, window = dict(zip(names, self.size, strict=True)), int(25 * service.capacity)
            for step, now in enumerate(self.times[:-1].tolist()):
                if used[1] and (steering is True or steering.is_on(name, now)):
                    latest = names[rows[2, max(int(used[1]) - window, 0) : int(used[1])]].tolist()
                    feed.update({name: latest_costs(latest, service.capacity, sizes)})
                offered = (
                    names[region["candidates"][step]].tolist(),
                    region["scores"][step].tolist(),
                )
                for taste, (titles, scores) in enumerate(zip(*offered, strict=True)):
                    scored = dict(zip(titles, scores, strict=True))
                    shown = feed.rerank(name, scored, SLOTS, min_quality=FLOOR)
                    chosen[step, taste] = [*map(titles.index, shown)]
                serve(step, step + 1)
        view, part, title, hit = rows[:, : int(used[1])]
        return view, part, title, hit.astype(bool)


def access_log(log):
    """Turn a run's log into a table of requests, as a CDN would hand it over."""
    name = pl.format("/{}/{}.ts" if log["part"].max() else "/{}/{}.bin", "title", "part")
    return log.select(
        pl.col("time").cast(pl.Datetime("us", "UTC")),
        "location",
        "bytes",
        url=name,
        cache_status=pl.when("hit").then(pl.lit("HIT")).otherwise(pl.lit("MISS")),
        method=pl.lit("GET"),
        status=200,
    )


def missed(log):
    """Return the bytes that a request misses on average."""
    return (log["bytes"] * ~log["hit"]).mean()


@numba.njit(cache=True)
def _smoothed(noise, kept):
    for step in range(1, len(noise)):
        noise[step] = kept * noise[step - 1] + np.sqrt(1 - kept**2) * noise[step]
    return noise


@numba.njit(cache=True)
def _drawn(ladder, step, dice):
    titles = np.empty(len(step), np.int64)
    for at in range(len(step)):
        titles[at] = np.searchsorted(ladder[step[at]], dice[at] * ladder[step[at], -1])
    return titles


@numba.njit(cache=True)
def _candidates(ladder, seed):
    """Draw different titles by popularity, for each step and taste."""
    np.random.seed(seed)  # noqa: NPY002
    found = np.empty((len(ladder), TASTES, CANDIDATES), np.int64)
    taken = np.full(ladder.shape[1], -1)
    for step in range(len(ladder)):
        for taste in range(TASTES):
            at = 0
            while at < CANDIDATES:
                title = np.searchsorted(ladder[step], np.random.random() * ladder[step, -1])  # noqa: NPY002
                if taken[title] != step * TASTES + taste:
                    taken[title], found[step, taste, at] = step * TASTES + taste, title
                    at += 1
    return found


@numba.njit(cache=True)
def _serve(
    start, stop, first, dice, search, watched, candidates, scores, chosen, size, segments, capacity,
    links, used, rows,
):  # fmt: skip
    """Serve the views of some steps, and add a row for each request."""
    newer, older, spare, row = links[0], links[1], links.shape[1] - 1, int(used[1])
    for step in range(start, stop):
        for view in range(first[step], first[step + 1]):
            taste, shown, best = int(dice[view, 0] * TASTES), 0.0, 0.0
            for slot in range(SLOTS):
                shown += scores[step, taste, chosen[step, taste, slot]]
                best += scores[step, taste, slot]
            follows, title = FOLLOW * shown / best, search[view]
            if dice[view, 1] < follows:
                title = candidates[step, taste, chosen[step, taste, int(dice[view, 2] * SLOTS)]]
            elif dice[view, 2] < LEAVE:
                continue
            for part in range(watched[view]):
                file = title * segments + part
                is_hit = newer[file] >= 0
                if is_hit:
                    older[newer[file]], newer[older[file]] = older[file], newer[file]
                else:
                    used[0] += size[title] / segments
                newer[file], older[file] = spare, older[spare]
                newer[older[spare]], older[spare] = file, file
                while used[0] > capacity:
                    last = newer[spare]
                    newer[spare], older[newer[last]], newer[last] = newer[last], spare, -1
                    used[0] -= size[last // segments] / segments
                rows[0, row], rows[1, row], rows[2, row], rows[3, row] = view, part, title, is_hit
                row += 1
    used[1] = row
