"""The live cycle's checks. The cycle itself is ``make live``."""

import shutil
import sys

import pytest

from live import steering
from live.__main__ import main
from live.cycle import checks

BILL = {"statement": "0" * 64, "due": 1, "bytes": 9}
MET = {
    "byte_hit_rate": {"before": 0.2, "forecast": 0.38, "outcome": 0.36},
    "at_the_origin": {"before": 0.2, "outcome": 0.36},
    "cdn_gain": {"outcome": 1},
    "cp_gain": {"outcome": 1},
    "received": 9,
    "statements": [BILL, BILL],
}


@pytest.mark.parametrize(
    ("change", "missed"),
    [
        ({}, []),
        ({"byte_hit_rate": {"before": 0.22, "forecast": 0.38, "outcome": 0.36}}, [0, 2]),
        ({"byte_hit_rate": {"before": 0.2, "forecast": 0.4, "outcome": 0.36}}, [1]),
        ({"cdn_gain": {"outcome": 0}}, [3]),
        ({"cp_gain": {"outcome": -1}}, [4]),
        ({"received": 8}, [5]),
        ({"statements": [BILL, BILL | {"due": 2}]}, [6]),
    ],
)
def test_each_target_can_be_missed(change, missed):
    assert [at for at, (*_, met) in enumerate(checks(MET | change)) if not met] == missed


STEERED = {
    "saving": {"estimate": 0.5, "low": 0.4, "high": 0.6},
    "saved_gb": {"estimate": 1, "low": 0.9, "high": 1.1},
    "missed_gb": 3,
    "at_the_origin": {"missed_gb": 3, "saved_gb": 1.15},
    "least_quality": 0.8,
    "lists": {"feed": 5, "off": 5},
}


@pytest.mark.parametrize(
    ("change", "missed"),
    [
        ({}, []),
        ({"saving": {"estimate": 0.1, "low": -0.1, "high": 0.3}}, [0]),
        ({"missed_gb": 3.1}, [1]),
        ({"at_the_origin": {"missed_gb": 3, "saved_gb": 0.7}}, [2]),
        ({"least_quality": 0.79}, [3]),
        ({"lists": {"feed": 5, "stale": 1}}, [4]),
    ],
)
def test_each_target_of_steering_can_be_missed(change, missed):
    results = steering.checks(STEERED | change)
    assert [at for at, (*_, met) in enumerate(results) if not met] == missed


def test_without_varnish_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    monkeypatch.setattr(sys, "argv", ["live"])
    with pytest.raises(SystemExit, match="apt-get install varnish"):
        main()
