"""The whole cycle on the benchmark's simulated service, at a few runs."""

import numpy as np
import pytest

from benchmarks import bench_measure


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
def test_the_feed_s_saving_is_measured_and_none_is_found_without_it(monkeypatch):
    monkeypatch.setattr(bench_measure, "RUNS", 2)
    _, found = bench_measure.run_case(bench_measure.CASES["News by the feed, 3 regions"])
    for trials in found.values():
        truth, _, low, high = trials.T
        assert np.all((low < truth) & (truth < high))
    assert np.all(found["steered"][:, 0, 2] > 0.1)
