"""A replay of live steering, against a world in which the steering then takes place."""

import json
import warnings
from functools import cache

import numpy as np
import polars as pl
import pytest

import cachepact
from benchmarks.steering import exports, sites
from benchmarks.steering.methods import Live
from benchmarks.steering.world import play
from cachepact import CachepactWarning, InputError
from cachepact.outputs.notices import collecting
from tests.commands import invoke, report_text, rows_of
from tests.experiments.sites import MB, START, news, steady

CAPACITY = 12 * MB
OPTIONS = {"slots": 5, "follow": 0.39, "min_quality": 0.8, "weights": 2}


@cache
def owner():
    """Return the log of the news site, and a third of its lists."""
    played = play(news(), CAPACITY).between(news().start, np.inf)
    return exports.access_log(played), exports.served_lists(played, 0.3)


def replayed(lists=None, log=None, **options):
    """Return the rows, and the notices as one text."""
    log, lists = owner()[0] if log is None else log, owner()[1] if lists is None else lists
    with collecting() as notices:
        rows = cachepact.replay(lists, logs=log, **OPTIONS | options)
    return rows, "\n".join(notices)


@pytest.mark.parametrize("sizes", [lambda site: site, sites.with_unequal_sizes])
def test_the_forecast_is_what_steering_then_brings(sizes):
    site = sizes(news())
    before = play(site, CAPACITY).between(site.start, np.inf)
    after = play(site, CAPACITY, Live(site, CAPACITY, 2, exempts=False))
    rows, _ = replayed(exports.served_lists(before, 0.3), exports.access_log(before))
    today, steered = rows.itertuples()
    assert (today.weight, today.saved, today.quality, today.views_moved) == (0, 0, 1, 0)
    assert today.byte_hit_rate == pytest.approx(before.hit_rate, abs=0.015)
    assert steered.saved == pytest.approx(after.saving(before), rel=0.25)
    assert steered.quality == pytest.approx(after.mean_quality, abs=0.01)
    assert steered.views_lost == pytest.approx(1 - after.counts.sum() / len(before.time), abs=0.006)


def test_a_folder_that_scores_only_some_viewers_steers_only_their_share(tmp_path):
    site, capacity = steady(), 60 * MB
    before, lists = play(site, capacity), exports.user_lists(site)
    truth = play(site, capacity, Live(site, capacity, 2, exempts=False)).saving(before)
    views, saved = pl.DataFrame({"user": range(40)}), []
    for users in 40, 20:
        with collecting():
            scores, out = lists.filter(pl.col("user") < users), tmp_path / f"{users}/cp"
            cachepact.import_cp(scores, out, views=views, slots=5, follow=0.39, revenue=1, size=1)
        rows, notices = replayed(out.parent, exports.access_log(before), slots=None, follow=None)
        assert f"lists are taken to bring {0.39 * users / 40:.1%}" in notices
        saved.append(rows["saved"][1])
    assert saved[0] == pytest.approx(truth, rel=0.25) and 0.2 < saved[1] / saved[0] < 0.8


def test_the_floor_and_the_loss_count():
    assert replayed(min_quality=1)[0]["quality"].tolist() == [1, 1]
    free, dear = (replayed(loss=loss)[0].iloc[1] for loss in (0, 3))
    assert free.views_lost == 0 < dear.views_lost and dear.saved < free.saved
    assert dear.views_lost == pytest.approx(3 * 0.39 * (1 - dear.quality), rel=0.2)


def test_each_default_is_announced_and_a_stated_one_is_not():
    flags = (
        "--slots sets",
        "--follow sets",
        "--min-quality sets",
        "--loss sets",
        "--capacity states",
    )
    guessed = replayed(slots=None, follow=None, min_quality=None)[1]
    stated = replayed(loss=1, capacity="12MB")[1]
    assert all(flag in guessed and flag not in stated for flag in flags)
    assert "the log lacks" in replayed(follow=0.9)[1] and "the log lacks" not in stated


def test_a_shared_cache_is_fitted_to_the_log():
    rows, _ = replayed(shared=True)
    hits = (owner()[0]["cache_status"] == "HIT").mean()
    assert rows["byte_hit_rate"][0] == pytest.approx(hits, abs=0.01) and rows["saved_low"][1] > 0


@pytest.mark.slow
def test_the_command_prints_and_writes_what_the_function_returns(tmp_path):
    log, lists = owner()
    log.write_csv(tmp_path / "log.csv")
    dated = lists.with_columns(pl.from_epoch("time").dt.strftime("%FT%TZ"))
    (tmp_path / "lists").mkdir()
    dated[:999].write_csv(tmp_path / "lists/1.csv")
    dated[999:].write_parquet(tmp_path / "lists/2.parquet")
    words = "replay", tmp_path / "lists", "--log", tmp_path / "log.csv", "--slots=5"
    words += "--follow=39%", "--min-quality=0.8", "--weight=2,0.5"
    with warnings.catch_warnings(action="ignore", category=CachepactWarning):
        printed = invoke(*words, "--out", tmp_path / "out").stdout
    rows = replayed(weights=[0.5, 2])[0]
    assert [float(row["saved"]) for row in rows_of(tmp_path / "out/replay.csv")] == [*rows["saved"]]
    assert json.loads((tmp_path / "out/summary.json").read_text())["min_quality"] == 0.8
    figure = f"{100 * rows['saved'][2]:.1f} ±"
    assert figure in printed and figure in report_text(tmp_path / "out")
    assert (tmp_path / "out/replay.png").read_bytes().startswith(b"\x89PNG")


def first(lists):
    return lists.filter(pl.col("time") < START + 4000)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lists: first(lists).drop("time"), "the log lacks .* need a column time"),
        (lambda lists: lists.with_columns(item="x" + pl.col("item")), "none of the lists' titles"),
        (lambda lists: lists.group_by("user").head(5), "nothing to choose from"),
        (lambda lists: lists.with_columns(-pl.col("score")), "nothing to choose from"),
        (lambda lists: first(lists).drop("time", "score"), "has no scores"),
        (lambda lists: pl.concat([lists, lists[:1]]), "an item twice"),
        (lambda lists: lists.with_columns(time=pl.lit("soon")), "must hold dates"),
    ],
)
def test_lists_that_cannot_tell_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        replayed(change(owner()[1]))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda log: log.drop("cache_status"), {}, "no cache status"),
        (lambda log: log[:500], {}, "needs 1,000 views"),
        (lambda log: log[:2000], {}, "fewer than 20 spans"),
        (lambda log: log, {"capacity": "1TB"}, "too short for its caches"),
        (lambda log: log, {"eviction_age": "1d"}, "too short for its caches"),
        (lambda log: log, {"weights": [1, -1]}, "--weight must be above 0"),
        (lambda log: log, {"loss": -1}, "--loss must be"),
        (lambda log: log, {"follow": 0}, "--follow must be above 0"),
        (lambda log: log, {"caches": "fifo"}, "LRU caches only"),
        (lambda log: log, {"results": "out"}, "--weight is for live steering"),
    ],
)
def test_a_log_or_an_option_that_cannot_tell_is_refused(change, options, cause):
    with pytest.raises(InputError, match=cause):
        replayed(log=change(owner()[0]), **options)
