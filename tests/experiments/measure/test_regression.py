import numpy as np
import pytest
from scipy.signal import lfilter

from cachepact.experiments.measure.regression import count_time_terms, regress, time_terms


def written_out(design, y, weight):
    """Return weighted least squares' coefficients, HC3 errors and residuals, as in a textbook."""
    x, y = design * np.sqrt(weight)[:, None], y * np.sqrt(weight)
    bread = np.linalg.inv(x.T @ x)
    slopes = bread @ x.T @ y
    residual, leverage = y - x @ slopes, np.diag(x @ bread @ x.T)
    meat = x.T @ np.diag((residual / (1 - leverage)) ** 2) @ x
    return slopes, np.sqrt(np.diag(bread @ meat @ bread)), residual / np.sqrt(weight)


@pytest.mark.parametrize(("groups", "blocks"), [(1, 72), (2, 30), (5, 60), (12, 5)])
def test_the_estimate_and_its_error_are_those_of_the_whole_regression(groups, blocks):
    rng, shape = np.random.default_rng(groups), (groups, blocks)
    on, weight = rng.random(shape) < 0.6, rng.integers(1, 1000, shape).astype(float)
    weight[0, 3] = 0
    y = rng.normal(size=shape) + rng.normal(size=blocks) - on
    fit, kept = regress(y, weight, on[None] * 1.0, 3600), weight.ravel() > 0

    assert time_terms(blocks, 3600).shape == (blocks, count_time_terms(blocks, 3600))
    design = np.c_[on.ravel(), np.kron(np.eye(groups), time_terms(blocks, 3600))][kept]
    slopes, errors, residual = written_out(design, y.ravel()[kept], weight.ravel()[kept])
    if groups > 1:
        table = np.zeros(shape)
        table[weight > 0] = residual
        rests = [(np.delete(table, at, 0), np.delete(weight, at, 0)) for at in range(groups)]
        others = [np.average(values, 0, weights + 1e-300) for values, weights in rests]
        design = np.c_[design, np.ravel(others)[kept]]
        slopes, errors, _ = written_out(design, y.ravel()[kept], weight.ravel()[kept])
    assert (fit.slope[0], fit.error) == pytest.approx((slopes[0], errors[0]), rel=1e-8)
    assert fit.freedom == pytest.approx(len(design) - design.shape[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "blocks", "on_share"),
    [([1], 24, 0.5), ([1], 60, 0.8), ([50, 1, 1], 24, 0.5), ([1] * 5, 6, 0.5)],
)
def test_the_interval_covers_with_few_blocks_and_noise_that_wanders(sizes, blocks, on_share):
    rng, shape, covered = np.random.default_rng(0), (len(sizes), blocks), []
    weight = np.outer(sizes, 1.6 + np.sin(np.arange(blocks)))
    for _ in range(250):
        on = rng.random(shape) < on_share
        y = (
            lfilter([1], [1, -0.9], rng.standard_t(4, shape))
            + 2 * ~on * rng.normal(size=shape)
            - on
        )
        interval = regress(y, weight, on[None] * 1.0, 3600).interval()
        covered.append(interval.low <= -1 <= interval.high)
    assert 0.92 <= np.mean(covered) < 1
