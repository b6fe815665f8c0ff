"""The tour's two months: March without a deal, and April under it.

The deal's model takes requests to be independent, and to come at the rates of March. Here a play
fetches one segment after another in its device's rendition, evenings are busy, and the titles'
popularity drifts before April. The cache is run request by request.
"""

import copy
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cachepact.experiments.tour.edge import Edge, Request, write_log
from cachepact.experiments.tour.service import Play, Recommend, Service, todays_list, write_table

USERS, TITLES, PLAYS_A_DAY, DAYS = 200, 600, 700, 30
MARCH, APRIL = datetime(2026, 3, 2, tzinfo=UTC), datetime(2026, 4, 1, tzinfo=UTC)
"""Where each month's 30 days start."""
MINUTES = 90, 105
HALF_LIVES = 1.0, 1.5
SEGMENT = timedelta(minutes=15)
"""Real segments last seconds. These keep a month's log small."""
MBITS = 4, 6, 7
"""The renditions' bit rates."""
CACHE_BYTES = 800 * 10**9
DRIFT = 0.3
PER_PLAY, PER_SEGMENT = 0.1, 0.035
"""What the CP earns from each play, and from the advertisement in each segment."""

_MANIFEST_BYTES, _WARM_UP_DAYS, _BUSIEST_HOUR = 900, 3, 20


class Month(NamedTuple):
    """The simulator's own count of a month: the GB delivered and missed, and the CP's revenue."""

    volume: float
    missed: float
    revenue: float

    @property
    def hit_rate(self) -> float:
        return 1 - self.missed / self.volume


class World:
    """The service and its CDN's cache, which is warm at the start of March."""

    def __init__(self, seed: int) -> None:
        lengths = [60 * minutes for minutes in MINUTES]
        self.service = Service(
            seed, users=USERS, titles=TITLES, lengths=lengths, half_lives=HALF_LIVES
        )
        self._edge = Edge(CACHE_BYTES)
        self._play(todays_list, MARCH - timedelta(_WARM_UP_DAYS), _WARM_UP_DAYS)

    def march(self, folder: Path | None = None) -> Month:
        """Play March. What each company then has at hand is written to ``folder``."""
        if folder is None:
            return self._play(todays_list, MARCH, DAYS)
        self.service.write_scores(folder / "scores.csv")
        self.service.write_titles(folder / "titles.csv", self._mean_revenue)
        return self._play(todays_list, MARCH, DAYS, folder / "march.log", folder / "views.csv")

    def april(self, recommend: Recommend, log: Path | None = None) -> Month:
        """Play April with these lists. Each call starts from the end of March, with equal draws."""
        world = copy.deepcopy(self)
        world.service.drift(DRIFT)
        return world._play(recommend, APRIL, DAYS, log)

    def _play(
        self,
        recommend: Recommend,
        start: datetime,
        days: int,
        log: Path | None = None,
        views: Path | None = None,
    ) -> Month:
        service, count = self.service, days * PLAYS_A_DAY
        hours = service.rng.normal(_BUSIEST_HOUR, 4, count) % 24
        seconds = np.sort(3600 * (24 * service.rng.integers(days, size=count) + hours)).astype(int)
        times = [start + timedelta(seconds=second) for second in seconds.tolist()]
        plays = list(zip(times, service.plays(recommend, count), strict=True))
        end, is_tagged = start + timedelta(days), recommend is not todays_list
        asked = (each for play in plays for each in self._requests(*play, is_tagged=is_tagged))
        in_order = sorted((each for each in asked if each.time < end), key=lambda each: each.time)
        served = [(each, self._edge.serve(each)) for each in in_order]
        if log:
            write_log(log, served)
        if views:
            rows = ((time, play.user, play.title, play.from_list) for time, play in plays)
            write_table(views, "time,user,item,recommended", rows)
        return Month(
            sum(each.size for each in in_order) / 1e9,
            sum(each.size for each, is_hit in served if not is_hit) / 1e9,
            PER_PLAY * count + PER_SEGMENT * (len(in_order) - count),
        )

    def _mean_revenue(self, title: str) -> float:
        length = self.service.seconds[title] // SEGMENT.seconds
        reach = 0.5 ** (np.arange(length) / length / self.service.half_life[title])
        return round(PER_PLAY + PER_SEGMENT * float(reach.sum()), 4)

    def _requests(self, time: datetime, play: Play, *, is_tagged: bool) -> Iterator[Request]:
        """Yield a play's requests: the manifest, and then segments until the viewer leaves."""
        tag = play.user if is_tagged and play.from_list else None
        mbits = MBITS[self.service.best[play.user]]
        length = self.service.seconds[play.title] // SEGMENT.seconds
        yield Request(time, f"/vod/{play.title}/master.m3u8", _MANIFEST_BYTES, tag)
        for number in range(min(math.floor(play.share * length) + 1, length)):
            path = f"/vod/{play.title}/{mbits}mbit/{number + 1}.m4s"
            yield Request(time + number * SEGMENT, path, mbits * SEGMENT.seconds * 10**6 // 8, tag)
