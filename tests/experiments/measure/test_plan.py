import json
from dataclasses import replace

import numpy as np
import pytest

from cachepact import CachepactWarning, InputError, measure, plan_switchback, read_switchback
from cachepact.experiments.measure.regression import regress
from tests.commands import invoke
from tests.experiments.measure.logs import GB, START, cached, frame, schedule_of, scripted

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
THREE = {"A": "A", "B": "B", "C": "C"}


@pytest.fixture(scope="module")
def past():
    return cached(500, 2 * 86_400, THREE)


def test_the_command_writes_a_schedule_that_measure_accepts(past, tmp_path):
    past.write_csv(log := tmp_path / "log.csv")
    words = "switchback", log, "--out", tmp_path / "test.json", "--begin", "2026-03-02"
    said = invoke(*words, "--saving", "10%", "--seed", "x", "--group", "B=A").stdout
    schedule = read_switchback(tmp_path / "test.json")
    assert schedule == schedule_of(seed="x", blocks=24, groups={"A": "A", "B": "A", "C": "C"})
    assert "Run the test for 1 day" in said
    assert measure(past, schedule).summary["verdict"] == "unclear"
    with pytest.raises(InputError, match="cannot be measured without its schedule"):
        invoke(*words)
    with pytest.raises(InputError, match="as in --group FRA=europe"):
        invoke(*words, "--force", "--group", "A")
    assert json.loads(invoke(*words, "--force", "--together", "--json").stdout)["groups"] == 1
    assert read_switchback(tmp_path / "test.json").seed != "x"


@pytest.mark.parametrize("off_share", [0.5, pytest.param(0.2, marks=pytest.mark.slow)])
def test_the_promised_length_has_the_promised_power(off_share):
    """Each request misses by chance, so the textbook's length for two proportions applies too."""
    rng, times = np.random.default_rng(0), START + np.arange(0, 20 * 86_400, 45)
    log = frame(times, "A", "/a", GB, np.where(rng.random(len(times)) < 0.4, "MISS", "HIT"))
    plan = plan_switchback(log, saving=0.05, off_share=off_share, eviction_age="10min")
    blocks, seen = plan.schedule.blocks, []
    textbook = 2.8**2 * 0.4 * 0.6 / 60 / 0.02**2 / (off_share * (1 - off_share))
    assert textbook < blocks < 1.5 * textbook
    for _ in range(200):
        on = rng.random((1, blocks)) > off_share
        y = rng.binomial(60, 0.4 - 0.02 * on) / 60
        seen.append(regress(y, np.ones(y.shape), on[None] * 1.0, 3600).interval().high < 0)
    assert np.mean(seen) == pytest.approx(plan.summary["power"], abs=0.09)
    assert plan.summary["power"] >= 0.8


def test_long_wash_outs_move_around_the_clock_and_allow_for_plays():
    log = scripted(schedule_of(blocks=24), "PMH", "PMH")
    with pytest.warns(CachepactWarning, match="cannot say what saving the test will see"):
        plan = plan_switchback(log, eviction_age="4h", length="60d")
    assert (plan.schedule.washout_seconds, plan.schedule.block_seconds) == (7 * 3600, 29 * 3600)
    assert plan.summary["power"] is None
    with pytest.warns(CachepactWarning, match="the same hours of the day"):
        plan_switchback(log, eviction_age="4h", length="60d", block="1d")


def test_a_shield_s_locations_switch_together_unless_told():
    log = cached(100, 86_400, THREE, shield=400)
    options = {"cache_statuses": "FAR=shield", "length": "2d"}
    assert plan_switchback(log, **options).schedule.groups == {}
    groups = {"A": "east", "B": "east", "C": "west"}
    assert plan_switchback(log, groups=groups, **options).schedule.groups == groups


def test_a_fixed_length_says_what_it_can_see(past):
    with pytest.warns(CachepactWarning, match="can be counted on to see only a saving of"):
        short = plan_switchback(past, saving="1%", length="1d", seed=1, begin="2030-01-01")
    long = plan_switchback(past, saving="1%", seed=1, begin="2030-01-01")
    assert replace(long.schedule, blocks=24) == short.schedule
    assert short.summary["power"] < 0.3 < 0.8 <= long.summary["power"] < 0.83


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"block": "10min"}, "too short for an eviction age"),
        ({"washout": "1min"}, "shorter than the eviction age"),
        ({"washout": "2h", "block": "1h"}, "shorter than a block"),
        ({"length": "3h"}, "too few blocks of 1 hour"),
        ({"eviction_age": "1d"}, "too little to show how blocks of 6.04 days vary"),
        ({"saving": 1e-4}, "even a test of two years"),
        ({"saving": 10}, "write 30% as 0.3"),
        ({"off_share": 1}, "between 0 and 1"),
        ({"begin": "soon"}, "--begin takes a time"),
        ({"out": "no/such/test.json"}, "there is no folder"),
        ({"groups": {"Z": "A"}}, "no location 'Z'"),
        ({"groups": {"B": "A"}, "together": True}, "not both"),
    ],
)
def test_a_test_that_could_not_be_measured_is_refused(past, options, cause):
    with pytest.raises(InputError, match=cause):
        plan_switchback(past, **options)
