import json
import math
import warnings
from dataclasses import replace

import polars as pl
import pytest

from cachepact import CachepactWarning, InputError, measure
from cachepact.experiments.measure import ageing
from cachepact.formats.logs import read_logs
from tests.commands import invoke, report_text, rows_of, summary_of
from tests.experiments.measure.logs import START, cached, schedule_of, scripted

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
TEST, APART = schedule_of(), schedule_of(groups={"A": "A", "B": "B"})
FAR = {"cache_statuses": {"FAR": "shield"}}


def measured(log, schedule=TEST, **options):
    return measure(log, schedule, **{"eviction_age": "10min"} | options).summary


def estimates(*intervals):
    return pytest.approx([interval["estimate"] for interval in intervals])


def test_the_figures_are_those_counted_by_hand():
    log = scripted(APART, "MHHHH", "MMHHH", "AB", switched="MMMHH")
    found = measured(log, APART, edge_cost=0.01, origin_cost=0.05)
    missed = (log["cache_status"] == "MISS").sum()
    saved = 0.4 * len(log) - missed  # What the switches cost is taken off.
    assert estimates(found["saving"], *found["daily"].values()) == [0.5, 192, 192 * 0.04]
    assert estimates(*found["during_test"].values()) == [saved, saved * 0.04]
    assert found["on"]["missed_gb"] + found["off"]["missed_gb"] == missed
    assert (found["verdict"], found["groups"], found["blocks"]) == ("saves", 2, 48)


@pytest.mark.parametrize("on", ["PMHPMH", "PMHPMHPMHPMH", "PMHMHMHMH"])
def test_lost_views_and_shorter_plays_are_no_saving(on):
    with pytest.warns(CachepactWarning, match="steering lost 50.0% of the requests"):
        found = measured(scripted(TEST, on, "P" + "MH" * on.count("M") * 2))
    assert estimates(found["saving"], found["during_test"]["gb"]) == [0, 0]
    assert found["verdict"] == "unclear"


def test_larger_hits_are_no_saving_and_smaller_misses_are_one():
    assert estimates(measured(scripted(TEST, "MHHH", "Mhhh"))["saving"]) == [0]
    with pytest.warns(CachepactWarning, match="requests are 12.5% smaller"):
        assert estimates(measured(scripted(TEST, "mHHH", "MHHH"))["saving"]) == [0.5]


def test_a_loss_is_reported_as_one():
    found = measured(scripted(TEST, "MMMH", "MMHH"))
    assert (estimates(found["saving"]), found["verdict"]) == ([-0.5], "costs")


def test_a_shield_s_bytes_have_their_own_price_and_a_sample_is_scaled_up():
    costs = {"edge_cost": 1, "shield_cost": 2, "origin_cost": 5, "sample_rate": "10%"}
    daily = measured(scripted(TEST, "MSHHHH", "MMSSSH"), **costs, **FAR)["daily"]
    assert estimates(*daily.values()) == [96 * 10, 96 * 10 * (4 + 2 * 1)]


def test_a_part_of_a_test_is_measured_with_a_warning():
    with pytest.warns(CachepactWarning, match="has 39 of the test's 48 blocks"):
        found = measured(scripted(TEST, "MHHH", "MMHH"), start=str(START + 8.5 * 3600))
    assert (estimates(found["saving"]), found["start"]) == ([0.5], "2026-03-02T09:00:00Z")


def test_a_short_wash_out_is_lengthened():
    log = scripted(TEST, "MHHH", "MMHH", switched="MMMM")
    with pytest.warns(CachepactWarning, match="lengthened from 0 seconds to the eviction age"):
        found = measured(log, replace(TEST, washout_seconds=0), eviction_age="15min")
    assert estimates(found["saving"]) == [0.5]


def test_an_effect_that_outlasts_the_wash_out_is_warned_of():
    test = schedule_of(blocks=100)
    log = scripted(test, "MHHH", "MMMH")
    late = log.with_columns(pl.col("time") + pl.duration(minutes=25))
    with pytest.warns(CachepactWarning, match="still depend on the block before"):
        measured(late, test)


@pytest.mark.parametrize(
    ("schedule", "options", "cause"),
    [
        (replace(TEST, start=START + 10**6), {}, "no whole block of this schedule: the log runs"),
        (replace(TEST, groups={"X": "X", "Y": "Y"}), {}, "other locations: it lists 'X', 'Y'"),
        (replace(TEST, blocks=20), {}, "too few blocks have requests"),
        (replace(TEST, off_share=0.02), {}, "too few blocks have requests"),
        (TEST, {"eviction_age": "31min"}, "blocks of 1 hour are too short for an eviction age"),
        (TEST, {"origin_cost": 1}, "both --edge-cost and --origin-cost"),
        (TEST, {"origin_cost": 1, "edge_cost": 2}, "the costs must rise"),
        (TEST, {"eviction_age": "soon"}, "--eviction-age takes a length"),
        (7, {}, "switchback must be a path"),
    ],
)
def test_what_would_mean_nothing_is_refused(schedule, options, cause):
    with pytest.raises(InputError, match=cause):
        measured(scripted(TEST, "MHHH", "MMHH"), schedule, **options)


def test_a_log_that_cannot_show_a_saving_is_refused():
    log = scripted(TEST, "MHHH", "MMHH")
    for damaged, cause in [
        (log.drop("cache_status"), "100.0% of the bytes have no cache status"),
        (log.with_columns(cache_status=pl.lit("HIT")), "nothing to save"),
        (log.with_columns(bytes=0), "every request has 0 bytes"),
    ]:
        with pytest.raises(InputError, match=cause):
            measured(damaged)


def test_one_busy_region_with_few_blocks_is_refused():
    test = schedule_of(blocks=6, groups={name: name for name in "ABCDEFGH"})
    log = pl.concat([scripted(test, "MH" * 100, "MM" * 100), scripted(test, "H", "M", "BCDEFGH")])
    with pytest.raises(InputError, match="too few blocks carry the traffic"):
        measured(log, test)


@pytest.mark.parametrize(("hours", "when"), [(2, "2 hours later"), (-5, "5 hours earlier")])
def test_a_log_in_another_time_zone_is_refused(hours, when):
    log = scripted(TEST, "MHHH", "MMHH").with_columns(pl.col("time") + pl.duration(hours=hours))
    with pytest.raises(InputError, match=f"follow the schedule about {when}"):
        measured(log)


def test_locations_that_share_a_cache_must_switch_together():
    with pytest.raises(InputError, match="served by a shield"):
        measured(scripted(APART, "MSHH", "MMSH", "AB"), APART, **FAR)
    with pytest.warns(CachepactWarning, match="If locations share a cache"):
        measure(cached(600, 172_800, {"A": "one", "B": "one"}), APART)
    with warnings.catch_warnings(action="error"):
        measure(cached(600, 172_800, {"A": "one", "B": "other"}), APART)


@pytest.mark.parametrize(("age", "enough"), [(60, 10**6), (1000, 10**6), (1000, 5000)])
def test_the_log_shows_the_eviction_age(age, enough, monkeypatch):
    monkeypatch.setattr(ageing, "_ENOUGH_REQUESTS", enough)
    # A fifth of the hits expire or reach another server, which says nothing of the age.
    is_lost = pl.int_range(pl.len()) % 5 == 0
    log = cached(age, 86_400, {"A": "A", "B": "B"})
    log = log.with_columns(pl.when(~is_lost).then("cache_status").otherwise(pl.lit("MISS")))
    with read_logs([log]) as opened:
        assert ageing.ageing_of(opened, has_shield=False) == (pytest.approx(age, rel=0.1), 0)


def test_blocks_that_are_too_short_for_the_logged_age_are_refused():
    with pytest.raises(InputError, match=r"too short for an eviction age of 3\d.\d minutes"):
        measure(cached(2100, 172_800), TEST)
    with pytest.raises(InputError, match=r"too short for an eviction age of [12]\S* (hours|min)"):
        measure(cached(300, 172_800, {"A": "A", "B": "B"}, shield=7200), TEST, **FAR)
    with pytest.raises(InputError, match="the log shows no eviction"):
        measure(cached(math.inf, 172_800), TEST)


def test_a_sample_s_age_comes_from_the_cache_model():
    sample = cached(600, 172_800, requests=60_000).sample(fraction=0.2, seed=0)
    found = measure(sample, TEST, sample_rate=0.2).summary
    assert found["eviction_age_seconds"] == pytest.approx(600, rel=0.25)


def test_the_command_writes_a_results_folder(tmp_path):
    TEST.write(schedule := tmp_path / "test.json")
    scripted(TEST, "MHHHH", "MMHHH").write_csv(log := tmp_path / "log.csv")
    words = "measure", log, "--switchback", schedule, "--eviction-age", "10min", "--out"
    said = invoke(*words, out := tmp_path / "out", "--edge-cost", 0, "--origin-cost", "$2").stdout
    for text in (said, report_text(out)):
        assert "Steering all the time would save 50.0% of the missed bytes" in text
        assert "money saved a day 192.00" in " ".join(text.split())
        assert "No invoice depends on this figure" in text
    rows = rows_of(out / "blocks.csv")
    assert [row["is_on"] == "1" for row in rows] == [TEST.is_on_in("", at) for at in range(48)]
    assert {(row["is_on"], row["missed_gb"]) for row in rows} == {("1", "3.0"), ("0", "6.0")}
    assert (out / "saving.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="is not empty"):
        invoke(*words, out)
    assert json.loads(invoke(*words, out, "--force", "--json").stdout) == summary_of(out)
