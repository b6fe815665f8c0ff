"""How narrowly the policies of a sealed negotiation bracket a party's margins and its gain.

A policy is best at some prices, so within a row every pair that it shows has at least the combined
value of every pair that it leaves out. The observer is credited with all of that value but the
party's own margin, so each such comparison bounds a difference of two margins. Chains of them,
through several policies, bound others. The tightest bound is a shortest path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints

EDGE = 1e-7
"""A probability this near 0 or 1 is not fractional."""


class Choice(NamedTuple):
    """One user's row of a ``policy``, and each pair's combined ``value`` in the party's money."""

    policy: Floats
    value: Floats

    @property
    def shown(self) -> Bools:
        return self.policy > EDGE

    @property
    def left_out(self) -> Bools:
        return self.policy < 1 - EDGE

    def is_best(self, tolerance: float) -> bool:
        """Tell whether the comparisons hold. They do not in a mixture of policies."""
        lowest = self.value[self.shown].min()
        return bool(self.value[self.left_out].max(initial=lowest) <= lowest + tolerance)


def twins(margin: Floats, tolerance: float) -> Ints:
    """Number the classes of pairs that are worth the same to the party, but for the discount."""
    return np.unique(np.round(margin / tolerance), return_inverse=True)[1]


def bracket_widths(choices: Sequence[Choice], kind: Ints, wanted: Ints) -> Floats:
    """Return the narrowest bracket on each wanted pair's margin less any other, or infinity.

    The observer is told which pairs are of one ``kind``, so those share their bounds, and their
    own differences do not count. The graph's nodes are the kinds, and each choice's cut-off.
    """
    kinds, count = kind.max() + 1, len(choices)
    # How far each kind's margin could fall before a choice drops it, or rise before one takes it.
    fall, rise = np.full((2, count, kinds), np.inf)
    for k, choice in enumerate(choices):
        shown, left_out = choice.shown, choice.left_out
        cut = choice.value[shown].min()
        np.minimum.at(fall[k], kind[shown], choice.value[shown] - cut)
        np.minimum.at(rise[k], kind[left_out], np.maximum(cut - choice.value[left_out], 0))
    # Only a kind that is shown in one choice and left out of one is bounded on both sides.
    bounded = np.flatnonzero(np.isfinite(fall).any(axis=0) & np.isfinite(rise).any(axis=0))
    fall, rise, widths = fall[:, bounded], rise[:, bounded], np.full(kinds, np.inf)
    between = (rise[:, None] + fall[None]).min(axis=2, initial=np.inf)
    np.fill_diagonal(between, 0.0)
    for k in range(count):
        between = np.minimum(between, between[:, [k]] + between[[k]])
    to_cut = (fall.T[:, :, None] + between[None]).min(axis=1, initial=np.inf)
    path = (to_cut[:, :, None] + rise[None]).min(axis=1, initial=np.inf)
    np.fill_diagonal(path, np.inf)
    widths[bounded] = (path + path.T).min(axis=1, initial=np.inf)
    return widths[kind[wanted]]


def gain_bracket(choice: Choice, kind: Ints, rebate: Floats) -> tuple[float, float]:
    """Bound the true gain over the observer's guess at it, from one row.

    Two pairs of one kind differ only by their ``rebate``, which is known in money. The other
    parties' side of the comparison is known in parts of the gain, so together they bound it.
    """
    low, high = 0.0, np.inf
    for pair in np.flatnonzero(choice.shown):
        others = choice.left_out & (kind == kind[pair]) & ((rebate == 0) != (rebate[pair] == 0))
        known = rebate[pair] - rebate[others]
        limit = 1 - np.maximum(choice.value[pair] - choice.value[others], 0) / known
        low, high = limit[known > 0].max(initial=low), limit[known < 0].min(initial=high)
    return low, high
