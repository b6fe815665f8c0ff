"""The claims of the benchmark of live steering, at a small size, and the world that judges them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from benchmarks import bench_steering
from benchmarks.steering import sites, world
from benchmarks.steering.methods import FLOOR, CachedNow, Live, new_share
from benchmarks.steering.tables import Searched
from benchmarks.steering.world import play
from benchmarks.video import Service, Spec, steered
from tests.experiments.sites import MB, news, steady

CAPACITY = 12 * MB


@cache
def before():
    return play(news(), CAPACITY)


@cache
def after(**options):
    return play(news(), CAPACITY, Live(news(), CAPACITY, 2, **options))


class Worst:
    def observe(self, now, requests, caches):
        pass

    def rerank(self, region, scores):
        return [*scores][-world.SLOTS :]


def test_the_world_uses_nothing_of_the_product():
    assert not any("cachepact" in Path(own.__file__).read_text() for own in (world, sites))


def test_a_request_hits_if_fewer_titles_than_fit_came_since_its_last():
    played = before()
    titles, hits = (own[played.region == 0][:1500].tolist() for own in (played.title, played.hit))
    for at, title in enumerate(titles):
        earlier = titles[:at][::-1]
        assert hits[at] == (title in earlier and len({*earlier[: earlier.index(title)]}) < 12)


def test_viewers_follow_by_the_quality_and_a_lost_view_is_no_saving():
    worst = play(news(), CAPACITY, Worst())
    for played in before(), worst:
        followed = played.followed[played.counts]
        chance = followed.sum() / (~followed).sum()
        assert chance == pytest.approx(0.64 * played.mean_quality, abs=0.015)
    assert worst.mean_quality < 0.6 and worst.saving(before()) < 0


def test_the_feed_saves_on_news_within_the_floor_and_an_old_one_does_not():
    assert after().saving(before()) > 0.04 > after(delay=3600).saving(before())
    assert np.nanmin(after().quality) >= FLOOR - 1e-9 and after().mean_quality > 0.92


def test_new_titles_gain_by_their_exemption(monkeypatch):
    monkeypatch.setattr("benchmarks.steering.methods.NEW", 900)
    runs = (play(news(), CAPACITY, Live(news(), CAPACITY, 2, exempts=e)) for e in (True, False))
    exempt, bare = (new_share(own, news()) / new_share(before(), news()) for own in runs)
    assert exempt > max(1, 1.2 * bare)


def test_the_feed_saves_bytes_with_unequal_sizes():
    site = sites.with_unequal_sizes(news())
    old, new = play(site, CAPACITY), play(site, CAPACITY, Live(site, CAPACITY, 2, exempts=False))
    assert new.saving(old) > 0.05 and new.hit_rate > old.hit_rate


def test_on_steady_demand_the_feed_is_near_the_best_table_and_beats_cached_now():
    site, capacity = steady(), 60 * MB
    methods = [kind(site, capacity, 4, exempts=False) for kind in (Live, CachedNow)]
    old = play(site, capacity)
    best, live, cached = (
        play(site, capacity, own).saving(old) for own in (Searched(site, capacity, 20), *methods)
    )
    assert live > 0.85 * best > 0.03 and live > cached


@pytest.mark.slow
def test_a_day_of_globo_sessions_meets_the_targets(data):
    whole = bench_steering.read_news()["sessions"]
    site = bench_steering.days(whole, -0.05, 0.6)
    for _, articles, target in bench_steering.CASES[:2]:
        steered = play(site, articles * MB, Live(whole, articles * MB, bench_steering.WEIGHT))
        assert steered.saving(play(site, articles * MB)) >= target
        assert steered.mean_quality >= 0.92


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
def test_video_is_steered_through_its_log_files_about_as_replay_forecasts(tmp_path):
    spec = Spec("steered", users=100, titles=150, minutes=(1, 3), locations=1, muxed=True)
    service = Service(replace(spec, packaging="ts", segment_seconds=10))
    month = service.play()
    days = steered.steered_days(service, month, tmp_path / "live")
    saved, margin = steered.saving(steered.daily(service.days(month)), steered.daily(days))
    assert saved > margin and min(day.plays["relevance"].min() for day in days) >= FLOOR - 1e-9
    forecast = steered.forecast(service, month, tmp_path / "past")
    assert forecast.saved == pytest.approx(saved, rel=0.35)
