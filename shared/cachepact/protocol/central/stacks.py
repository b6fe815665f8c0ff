"""The best lists of one range of users, for prices on the parties' linear gains."""

from typing import TypeAlias

import numpy as np

from cachepact.arrays import Floats
from cachepact.protocol.central.lists import Rows, best_lists
from cachepact.protocol.sparse import Sparse

Stack: TypeAlias = tuple[Rows, tuple[Floats, ...]]
"""The users' constraints, and each party's coefficients."""


def totals(stack: Stack, prices: Floats) -> Floats:
    """Return what each party earns from the lists that maximise prices·gains."""
    return best_lists(*stack, np.array(prices))[2]


def mixture(stack: Stack, prices: Floats, weights: Floats) -> Sparse:
    """Return the mixture, by ``weights``, of the best lists at several rows of prices."""
    lists = [best_lists(*stack, np.array(row)) for row in prices]
    index, place = np.unique(np.concatenate([found[0] for found in lists]), return_inverse=True)
    parts = [weight * found[1] for weight, found in zip(weights, lists, strict=True)]
    value = np.bincount(place, np.concatenate(parts))
    return Sparse(index, np.where(value > 1 - 1e-14, 1.0, value))
