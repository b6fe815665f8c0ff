from collections import Counter

import numpy as np
import pytest

from cachepact.bargaining.order import Order
from cachepact.errors import Refusal
from cachepact.protocol.messages import Setting, Step
from cachepact.protocol.sparse import Sparse


def positions(order):
    """Where each pair goes, from the definition."""
    lengths = np.diff(order.offsets)
    starts = [lengths[order.row < row].sum() for row in order.row]
    return np.repeat(starts, lengths) + order.column


@pytest.mark.parametrize("longest", [1, 64, 65, 256, 700])
@pytest.mark.parametrize("density", [0, 0.05, 1])
def test_a_request_moves_as_its_dense_vectors_do_and_comes_back(longest, density):
    rng = np.random.default_rng(longest)
    offsets = np.cumsum([0, longest, *rng.integers(1, longest + 1, 30)])
    order, pairs = Order.drawn(offsets, rng.bytes), offsets[-1]
    target, basis = rng.normal(size=(2, pairs)) * (rng.random((2, pairs)) < density)
    step = Step(Setting((0.3,), Sparse.of(basis)), Sparse.of(target), rng.random(31))
    moved, place = order.move(step), positions(order)
    assert sorted(place) == list(range(pairs))
    assert np.all(np.diff(moved.target.index) > 0)
    assert np.array_equal(moved.target.dense(pairs)[place], target)
    assert np.array_equal(moved.setting.basis.dense(pairs)[place], basis)
    assert np.array_equal(moved.penalty[order.row], step.penalty)
    back = order.inverse.move(moved)
    assert back.target.same_as(step.target)
    assert back.setting.same_as(step.setting)
    assert np.array_equal(back.penalty, step.penalty)


def test_every_order_of_a_row_is_as_likely():
    order = Order.drawn(3 * np.arange(6001), np.random.default_rng(0).bytes)
    counts = Counter(map(tuple, order.column.reshape(-1, 3).tolist()))
    assert len(counts) == 6
    assert 900 < min(counts.values()) <= max(counts.values()) < 1100


@pytest.mark.parametrize(
    ("row", "column"),
    [
        ([0, 0], [0, 1, 0, 1]),
        ([0, 2], [0, 1, 0, 1]),
        ([1, 0], [0, 0, 0, 1]),
        ([1, 0], [0, 1, 2, 1]),
    ],
)
def test_anything_but_a_permutation_is_refused(row, column):
    order = Order(np.array([0, 2, 4]), np.array(row), np.array(column, np.uint32))
    with pytest.raises(Refusal, match="one position"):
        _ = order.inverse
