import json
import pickle
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cachepact import CachepactWarning, InputError, Switchback, read_switchback

STORED = Path(__file__).parents[1] / "fixtures/switchback_1.json"
DIGESTS = 0x56B94726, 0x60A2FD98, 0xB9345712, 0xA039B5CC
"""From ``printf demo:0:FRA | sha256sum``, and so on for the next three blocks."""


@pytest.mark.parametrize("off_share", [0.2, 0.35, 0.5, 0.7])
def test_the_stored_schedule_follows_the_published_rule(off_share):
    test = replace(read_switchback(STORED), off_share=off_share)
    expected = [digest / 2**32 >= off_share for digest in DIGESTS]
    for region in ("FRA", "AMS"):
        for second in (0, 3599.999):
            times = [test.start + 3600 * block + second for block in range(4)]
            assert [test.is_on(region, now) for now in times] == expected
            assert [test.is_on(region, now) for now in times[::-1]] == expected[::-1]


def test_it_is_written_as_it_was_stored(tmp_path):
    test = read_switchback(STORED)
    test.is_on("FRA")
    test.write(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == STORED.read_text()
    assert pickle.loads(pickle.dumps(test)) == test == read_switchback(test)


def test_steering_is_on_outside_the_test_and_the_clock_is_the_default():
    test = Switchback(seed="a", start=int(time.time()), block_seconds=600, blocks=1, off_share=0.99)
    assert not test.is_on(None)
    assert [test.is_on(None, now) for now in (test.start - 0.001, test.start, test.end)] == [
        1,
        0,
        1,
    ]


def test_the_coins_are_fair_and_independent():
    test = Switchback(seed="a", start=0, block_seconds=1, blocks=10_000, off_share=0.2)
    one, other = np.array([[test.is_on_in(name, at) for at in range(10_000)] for name in "AB"])
    assert one.mean() == pytest.approx(0.8, abs=0.015)
    assert np.corrcoef([one[1:], one[:-1], other[1:]]) == pytest.approx(np.eye(3), abs=0.035)


def test_a_region_that_is_not_listed_is_warned_of_once():
    test = read_switchback(STORED)
    with pytest.warns(CachepactWarning, match="does not list the region 'fra'") as warned:
        found = [test.is_on("fra", test.start + 3600 * at) for at in range(48)]
    assert len(warned) == 1
    assert found == [test.is_on_in("", at) for at in range(48)]
    with pytest.raises(InputError, match="name the region"):
        test.is_on(None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "upgrade cachepact"),
        ({"kind": "feed"}, "no switchback schedule"),
        ({"seed": 7}, "seed must be a text"),
        ({"seed": ...}, "lacks 'seed'"),
        ({"sed": "a"}, "unknown key 'sed'"),
        ({"start": 1772409600000}, "times are in seconds"),
        ({"block_seconds": 0}, "block_seconds must be a whole number"),
        ({"blocks": True}, "blocks must be a whole number"),
        ({"washout_seconds": 3600}, "shorter than a block"),
        ({"off_share": float("nan")}, "between 0 and 1"),
        ({"groups": ["FRA"]}, "groups must give"),
        ({"groups": {"FRA": "\ud800"}}, "groups must give"),
    ],
)
def test_a_damaged_schedule_is_refused_with_the_cause(change, cause, tmp_path):
    stored = json.loads(STORED.read_text()) | change
    (path := tmp_path / "s.json").write_text(
        json.dumps({k: v for k, v in stored.items() if v != ...})
    )
    with pytest.raises(InputError, match=cause):
        read_switchback(path)


def test_a_missing_or_cut_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_switchback(path := tmp_path / "s.json")
    path.write_bytes(STORED.read_bytes()[:-9])
    with pytest.raises(InputError, match="not valid JSON"):
        read_switchback(path)
