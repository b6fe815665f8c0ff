"""Each user's penalty q: where it starts, and how it follows the residuals.

The users are coupled only through each party's total gain, so each user's row gets its own q. It
adapts by residual balancing: up where the primal residual ‖ψ − ψ̃‖ dominates, and down where the
dual residual, the CDN's move, does. The changes have a finite sum, so ADMM still converges.
"""

import math
from dataclasses import dataclass

import numpy as np

from cachepact.arrays import Floats
from cachepact.protocol.agenda import Agenda

UNIT = 8.0
"""The sum of the unit penalties over all slots of all users."""
SPAN = 1e9
"""How far a penalty may rise above the unit penalty."""

_ADAPTIVE_ROUNDS = 60
_WARM_PACE, _WARM_ROUNDS = 3.0, 3
"""A start from the last negotiation has most duals already, so its penalties may adapt sooner."""
_FIRST_STEP, _LEAST_STEP = math.log(2), 1e-2
_FIRST_DAMPING, _MOST_DAMPING = 0.15, 30.0
_DAMPING_RISE, _DAMPING_FALL = 2.5, 0.8
_RELAPSE = 1.25
"""A lesser rise of the gap is no overshoot. It comes about as a title gains or loses its place."""


@dataclass(frozen=True)
class Schedule:
    """The constants by which the penalties start and adapt.

    Attributes:
        start: The first q, as a multiple of the unit penalty.
        imbalance: How many times one residual may exceed the other before q changes.
        growth: The factor on the log of a change that goes the same way as the last.
        shrinkage: The factor on a change that turns round. It is below 1, so that q cannot cycle.
        longest_fall: The most by which q is divided in one round.
        longest_rise: The most by which it is multiplied while no policy suits all. After that it
            at most doubles.
        floor: q stays above the unit penalty times min(1, floor · gap ^ floor_power). A row with a
            lower q fixes the ratio of the parties' gains before it is known, and slows the others.
    """

    start: float
    imbalance: float
    growth: float
    shrinkage: float
    longest_fall: float
    longest_rise: float
    floor: float
    floor_power: float


BRISK = Schedule(0.5, 2.3, 1.6, 0.75, 4.0, 3.5, 1.1, 0.75)
"""For gains that stay the same from round to round, and for tangents, which have a damping too."""
CAUTIOUS = Schedule(1.0, 3.0, 1.2, 0.5, 2.0, 2.0, 2.0, 1.0)
"""For gains that change, as caches are re-placed."""


def unit_penalty(agenda: Agenda, share: Floats | float = 1.0) -> Floats:
    """Return penalties in proportion to each user's requests, whatever their scale."""
    weight = agenda.slot_weight
    weight = np.maximum(weight, 1e-9 * weight.mean()) if weight.any() else np.ones(len(weight))
    weight = weight * share
    penalty: Floats = UNIT * weight / (weight * agenda.slots).sum()
    return penalty


@dataclass(frozen=True)
class Adaptation:
    """How the penalties change after one round.

    Attributes:
        pace: A factor on the log of each change.
        gap: The gap that the round proved, if any.
        damping: The least of each penalty, as a multiple of the unit penalty.
    """

    schedule: Schedule
    pace: float
    gap: float | None
    damping: float = 0.0

    def steps(self, last: Floats, primal: Floats, dual: Floats, noise: Floats) -> Floats:
        """Return the log of each user's next change of q, or 0 where the residuals balance."""
        schedule = self.schedule
        sign = 1.0 * (primal > schedule.imbalance * dual + noise)
        sign -= dual > schedule.imbalance * primal + noise
        length = np.abs(last) * np.where(sign * last < 0, schedule.shrinkage, schedule.growth)
        length[last == 0] = _FIRST_STEP
        rise = math.log(schedule.longest_rise) if self.gap is None else _FIRST_STEP
        longest = np.where(sign > 0, rise, math.log(schedule.longest_fall))
        steps: Floats = sign * np.clip(length, _LEAST_STEP, longest)
        return steps

    def penalty(self, old: Floats, steps: Floats, unit: Floats) -> Floats:
        schedule = self.schedule
        floor = 1.0 if self.gap is None else schedule.floor * self.gap**schedule.floor_power
        lowest = np.maximum(np.minimum(old, unit * min(1.0, floor)), self.damping * unit)
        penalty: Floats = np.clip(old * np.exp(self.pace * steps), lowest, unit * SPAN)
        return penalty


def pace(rounds: int, is_warm: bool) -> float:
    """Return this round's factor on the penalties' changes. Its sum over all rounds is finite."""
    if is_warm and rounds <= _WARM_ROUNDS:
        return _WARM_PACE
    return min(1.0, _ADAPTIVE_ROUNDS / max(rounds, 1)) ** 2


def next_damping(damping: float, gap: float | None, last_gap: float | None) -> float:
    """Return the floor under the penalties, which rises when the gap jumps, and else sinks.

    A tangent holds only nearby, so with low penalties the iterates overshoot and circle.
    """
    if last_gap is not None and (gap is None or gap > _RELAPSE * last_gap):
        return min(max(damping * _DAMPING_RISE, _FIRST_DAMPING), _MOST_DAMPING)
    return damping * _DAMPING_FALL
