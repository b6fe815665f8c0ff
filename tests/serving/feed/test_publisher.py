"""A feed's costs, against their formula and against what a plain cache then does."""

import json
import math
import time
from collections import Counter

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq

import cachepact
from benchmarks.steering.costs import latest_costs
from cachepact import CachepactWarning, InputError
from cachepact.api.feed import write_feed
from cachepact.formats.logs import LogSpec, read_logs
from cachepact.importers.cdn.caches import CacheOverrides
from cachepact.outputs.notices import collecting
from cachepact.serving.feed import history, sizes
from cachepact.serving.feed.publisher import Publisher
from cachepact.serving.feed.reader import read_feed
from tests.commands import invoke
from tests.importers.cdn import video
from tests.serving.feed.helpers import KEY, log_of, lru_hits, stored_costs, zipf

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
TITLES = zipf(8000, 1000)
HITS = lru_hits(TITLES, [1] * len(TITLES), 100)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "feed.json"


def formula(requests, capacity):
    counts = Counter(requests[-20 * capacity :])
    n = np.array([*counts.values()])
    x = n * brentq(lambda age: (1 - np.exp(-n * age)).sum() - capacity, 0, 100)
    kappa = (x * x * np.exp(-x)).sum() / (x * np.exp(-x)).sum()
    mu = np.exp(-x) * (1 - x + kappa)
    return dict(zip(counts, mu, strict=True)), 1 + kappa, n @ mu / n.sum()


def error_of(found, expected, prefix="t"):
    """The mean error of the costs."""
    return np.mean([abs(found[0].get(f"{prefix}{t}", found[1]) - mu) for t, mu in expected.items()])


def test_the_costs_are_those_of_the_formula():
    costs, (mu, unlisted, mean) = latest_costs(TITLES.tolist(), 100), formula(TITLES, 100)
    assert costs.by_title == pytest.approx({str(t): own for t, own in mu.items()}, abs=6e-4)
    assert (costs.unlisted, costs.mean) == pytest.approx((unlisted, mean), abs=6e-4)


def test_with_sizes_a_cost_is_what_more_requests_add_to_a_real_caches_missed_bytes():
    rng = np.random.default_rng(1)
    titles, size = zipf(100_000, 300), rng.uniform(0.3, 3, 300)
    size[[1, 250, 251]] = 3, 3, 0.3
    # Twenty turnovers are a short sample, so the window's costs are averaged over many.
    windows = [latest_costs(part.tolist(), 60, size) for part in np.split(titles, 50)]
    before = size[titles] @ ~lru_hits(titles, size[titles], 60)
    for group in ([0, 1, 2], range(10, 20), range(40, 80)):
        added = rng.choice(group, 2000)
        more = np.insert(titles, rng.integers(len(titles), size=2000), added)
        caused = (size[more] @ ~lru_hits(more, size[more], 60) - before) / 2000
        mu = [own.by_title.get(str(t), own.unlisted) for own in windows for t in added[:200]]
        assert np.mean(mu) == pytest.approx(caused / size[titles].mean(), abs=0.12)


@pytest.mark.parametrize(("options", "error"), [({"capacity": "100MB"}, 0.02), ({}, 0.06)])
def test_a_log_gives_those_costs_with_its_cache_stated_or_fitted(out, options, error):
    summary = write_feed(log_of(TITLES, HITS), out, **options)
    found, (mu, unlisted, mean) = stored_costs(out), formula(TITLES, 100)
    assert error_of(found, mu) < error
    assert found[1:] == pytest.approx((unlisted, mean), abs=3 * error)
    assert summary["regions"]["*"]["views"] == pytest.approx(2000, rel=10 * error)


@pytest.mark.parametrize(("capacity", "is_slip"), [("100MB", False), ("100GB", True)])
def test_a_stated_cache_far_larger_than_the_logs_draws_a_warning(out, capacity, is_slip):
    with collecting() as notices:
        write_feed(log_of(TITLES, HITS), out, capacity=capacity)
    assert any("Check the unit of --capacity" in notice for notice in notices) == is_slip


def test_in_a_shared_cache_a_request_evicts_nothing(out):
    summary = write_feed(log_of(TITLES), out, eviction_age="100s")
    (listed, unlisted, _), seconds = stored_costs(out), summary["regions"]["*"]["window_seconds"]
    assert seconds == pytest.approx(20 * len({*TITLES[-100:]}), rel=0.15)
    x = {title: n * 100 / seconds for title, n in Counter(TITLES[-round(seconds) :]).items()}
    assert unlisted == 1
    assert error_of((listed, 1), {t: math.exp(-own) * (1 - own) for t, own in x.items()}) < 0.02


def test_a_shared_caches_age_is_fitted(out):
    last, hits = {}, []
    for now, title in enumerate(TITLES):
        hits.append(now - last.get(title, -math.inf) <= 150)
        last[title] = now
    summary = write_feed(log_of(TITLES, np.array(hits)), out, shared=True)
    assert summary["regions"]["*"]["eviction_age_seconds"] == pytest.approx(150, rel=0.3)


def test_titles_that_come_and_go_do_not_stretch_a_fitted_window(out):
    titles = np.arange(30_000) // 10 + np.random.default_rng(0).integers(20, size=30_000)
    write_feed(log_of(titles, lru_hits(titles, [1] * len(titles), 30)), out)
    listed, unlisted, mean = stored_costs(out)
    assert listed["t2995"] < unlisted / 2
    assert all(listed.get(f"t{gone}", unlisted) > mean for gone in range(2500))


def test_a_hit_at_a_shield_is_a_miss_of_the_edge(out):
    log = log_of(TITLES, HITS).with_columns(
        pl.col("cache_status").replace("MISS", "OriginShieldHit")
    )
    assert write_feed(log, out)["regions"]["*"]["hit_rate"] == pytest.approx(HITS.mean(), abs=0.03)


def test_a_cache_that_is_not_full_still_misses_a_first_request(out):
    write_feed(log_of([1, 1, 2]), out, capacity="1TB")
    listed, unlisted, _ = stored_costs(out)
    assert max(listed.values()) <= 0 < unlisted == 1


def test_regions_have_their_own_costs_and_expiry(out):
    logs = [log_of(TITLES, pop="FRA"), log_of(999 - TITLES, ago=7200, pop="AMS")]
    with pytest.warns(CachepactWarning, match="expired already for 'AMS'"):
        write_feed(logs, out, fields={"location": "pop"}, capacity=["100MB", "AMS=200MB"])
    assert error_of(stored_costs(out, "FRA"), formula(TITLES, 100)[0]) < 0.02
    assert error_of(stored_costs(out, "AMS"), formula(999 - TITLES, 200)[0]) < 0.02
    feed = read_feed(out)
    outcomes = [feed.choose(name, {"x": 1, "t0": 1}, 1)[1] for name in ("FRA", "AMS", "LHR")]
    assert outcomes == ["steered", "stale", "unknown_region"]


def test_the_feed_is_the_same_at_any_volume_and_rate(out):
    regions = []
    for size, faster in ((10**6, 1), (10**9, 4)):
        log = log_of(TITLES, sizes=size).with_columns(
            time=1772323200 + pl.int_range(pl.len()) / faster
        )
        write_feed(log, out, capacity=size / 1e7)
        regions.append(stored_costs(out))
    assert error_of(regions[0], regions[1][0], "") < 0.02
    assert regions[0][1:] == pytest.approx(regions[1][1:], abs=0.02)
    assert {*json.loads(out.read_bytes())["regions"][0]} == {
        *("name", "expires", "mean", "unlisted", "costs")
    }


def test_a_sample_gives_a_shared_caches_costs_too(out):
    titles = zipf(40_000, 300)
    write_feed(log_of(titles), out, eviction_age="100s")
    whole = stored_costs(out)
    write_feed(log_of(titles).gather_every(4), out, eviction_age="100s", sample_rate=0.25)
    assert stored_costs(out)[2] == pytest.approx(whole[2], abs=0.15)


def test_stated_sizes_replace_the_logs(out):
    table = pl.DataFrame({"item": ["t1", "t2", "t3"], "size_mb": [1.0, 1.0, 8.0]})
    log = log_of([1] * 50 + [2, 3], sizes=pl.Series([10**6] * 51 + [8 * 10**6]))
    write_feed(log, out, capacity="1.5MB", titles=table.with_columns(size_mb=1.0))
    equal = stored_costs(out)[0]
    write_feed(log, out, capacity="1.5MB", titles=table)
    assert stored_costs(out)[0]["t3"] > 4 * equal["t3"]


@pytest.fixture(scope="module")
def segments():
    log = video.served(video.draw_views(1500)).drop("play")
    return log.with_columns(pl.col("time") + (int(time.time()) - log["time"].max()))


@pytest.mark.slow
def test_a_play_of_video_costs_what_it_adds_to_a_real_caches_missed_bytes(out):
    views, rng = video.draw_views(6000), np.random.default_rng(0)

    def missed(own):
        log = video.served(own)
        return log.filter(cache_status="MISS")["bytes"].sum() / log["bytes"].sum() * len(own), log

    before, log = missed(views)
    summary = write_feed(log.drop("play"), out, item=video.ITEM, capacity="300MB")
    listed, unlisted, mean = stored_costs(out)
    assert mean == pytest.approx(before / len(views), abs=0.06)
    plays = 20 * 3e8 / (log["bytes"].sum() / len(views))
    assert summary["regions"]["*"]["views"] == pytest.approx(plays, rel=0.1)
    ranked = views["item"].value_counts(sort=True)["item"].to_list()
    for group in (ranked[:2], ranked[-25:]):
        added = views.sample(600, seed=0).with_columns(item=pl.Series(rng.choice(group, 600)))
        caused = (missed(pl.concat([views, added]).sort("time"))[0] - before) / 600
        mu = np.mean([listed.get(title, unlisted) for title in group])
        assert mu == pytest.approx(caused, abs=0.2)


def published(log, out, cuts, capacity, item=None):
    publisher = Publisher(out, KEY, 3600, CacheOverrides({"*": capacity}))
    for part in log.iter_slices(math.ceil(len(log) / cuts)):
        with read_logs([part], LogSpec(item=item)) as own:
            publisher.add(own)
        publisher.publish()
    return publisher, stored_costs(out)


@pytest.mark.parametrize("most", [sizes.MOST_OBJECTS, pytest.param(600, marks=pytest.mark.slow)])
def test_video_in_cuts_and_in_bounded_memory_gives_the_costs_of_the_whole(
    out, segments, monkeypatch, most
):
    _, whole = published(segments, out, 1, 0.3, video.ITEM)
    monkeypatch.setattr(sizes, "MOST_OBJECTS", most)
    publisher, cut = published(segments, out, 5, 0.3, video.ITEM)
    assert error_of(cut, whole[0], "") < (0.01 if most > 600 else 0.06)
    assert len(publisher._tally._merged()) <= most + 4 * video.TITLES


def as_range(title, track, number):
    first = 900 + sum(video.segment_bytes(track, before) for before in range(number))
    last = first + video.segment_bytes(track, number) - 1
    return {"url": f"/vod/{title}/{track}.mp4", "status": 206, "range": f"bytes={first}-{last}"}


@pytest.mark.parametrize("naming", [video.plain_path, as_range])
def test_plays_are_counted_wherever_the_log_is_cut(naming):
    log, tally = video.served(video.draw_views(300), naming), sizes.SizeTally()
    truth = log.group_by(item=pl.col("url").str.extract(video.ITEM)).agg(
        size=pl.sum("bytes") / pl.n_unique("play")
    )
    for part in log.drop("play").sample(fraction=1, shuffle=True, seed=0).iter_slices(700):
        with read_logs([part], LogSpec(item=video.ITEM)) as own:
            tally.add(own, pl.lit(True))
    found = tally.sizes()
    assert dict(zip(found.items, found.logged, strict=True)) == pytest.approx(dict(truth.rows()))


def test_the_history_forgets_what_has_left_the_window(out, monkeypatch):
    monkeypatch.setattr(sizes, "MOST_OBJECTS", 300)
    publisher, (listed, unlisted, _) = published(log_of(np.arange(6000) // 2), out, 6, 0.01)
    assert len(publisher.history.rows()) < 300 > len(publisher._tally.sizes().items)
    assert listed["t2999"] < unlisted and "t2800" not in listed


def test_a_cache_that_never_fills_has_a_bounded_history_too(out, monkeypatch):
    monkeypatch.setattr(history, "MOST_ROWS", 500)
    log = pl.concat([log_of(range(3000), location="FRA"), log_of(range(50), location="AMS")])
    publisher = Publisher(out, KEY, 3600, CacheOverrides({"*": 1e6}))
    with read_logs([log]) as own:
        publisher.add(own)
    titles = {name: own["titles"] for name, own in publisher.publish()["regions"].items()}
    assert titles == {"AMS": 50, "FRA": 450}


def test_a_request_from_the_future_keeps_no_feed_fresh(out):
    log = pl.concat([log_of(TITLES[:50], ago=7200), log_of([5], ago=-86400)])
    with pytest.warns(CachepactWarning, match="in the future"):
        write_feed(log, out, capacity="10MB")
    assert read_feed(out).status == "stale"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": None}, "no cache status"),
        ({"valid_for": "soon"}, "--valid-for takes"),
        ({"valid_for": "999999w"}, "over the limit"),
        ({"every": "1s"}, "--every takes --follow"),
        ({"follow": True}, "--follow takes files"),
        ({"keys": "nowhere"}, "signing.key"),
        ({"out": "nowhere/feed.json"}, "folder that exists"),
        ({"out": __file__}, "is no feed"),
        ({"logs": log_of([1], sizes=0)}, "0 bytes"),
        ({"logs": log_of([1], ago=-86400)}, "in the future"),
    ],
)
def test_bad_input(out, options, message):
    with pytest.raises(InputError, match=message):
        write_feed(**{"logs": log_of([1, 2]), "out": out, "capacity": "1MB"} | options)
    assert not out.exists()


def test_video_needs_a_pattern_and_every_request(out, segments):
    with pytest.raises(InputError, match="single segments"):
        write_feed(segments, out)
    with pytest.raises(InputError, match="no sample"):
        write_feed(segments, out, item=video.ITEM, sample_rate=0.5)


def test_the_command_signs_with_the_cdns_key_and_takes_the_line_of_import_cdn(tmp_path, out):
    cachepact.create_keys(tmp_path / "keys", role="cdn", name="cdn")
    log_of(TITLES, HITS).write_csv(log := tmp_path / "log.csv")
    words = "feed", log, "--out", out, "--keys", tmp_path / "keys", "--dedicated"
    done = invoke(*words, "--edge-cost", "0.01", "--origin-cost", "0.05")
    assert "--edge-cost is ignored" in done.stderr and "after 8,000 requests" in done.stdout
    summary = json.loads(invoke(*words, "--json").stdout)
    feed = read_feed(out, tmp_path / "keys/signing.pub")
    assert feed.key == summary["key"]
    assert feed.rerank("anywhere", {"t900": 1, "t0": 0.96}, 1) == ["t0"]
