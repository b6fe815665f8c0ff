"""The mediator's arithmetic: ADMM's targets, duals and penalties, (3.21) to (3.23).

Each CDN has its own copy of the policy and its own duals, over the users that it serves. The CP
steps against all the copies at once, so with any number of CDNs this is two-block ADMM.

The users are coupled only through each party's total gain, so each user's row behaves like a
problem of its own, and gets its own penalty. A row whose copies stay apart needs its duals to move
faster, and a row whose copies creep along together needs a looser tie. The changes die away, which
keeps ADMM's guarantee of convergence.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from cachepact.arrays import Floats
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.sparse import Sparse, align

_START = 8.0
"""The first penalty, times the slots of all users together."""
_IMBALANCE = 3.0
"""How many times one residual may exceed the other before a row's penalty changes."""
_STRIDE = np.log(2.0)
_ADAPTIVE_ROUNDS = 60
_LOOSEST = 2.0
"""A penalty falls no lower than the first times this many gaps. A row that is looser than the
accuracy calls for pins the parties' exchange rate, and everything else then waits for it."""
_SPAN = 1e9
"""How far a penalty may rise above the first."""


@dataclass(frozen=True, eq=False)
class Copy:
    """One CDN's side of the iteration, over the CP's whole agenda.

    Attributes:
        proposal: ψ̃, the CDN's latest policy.
        dual: Z.
        penalty: q for each user; 0 for those that the CDN does not serve.
        stride: The log of the latest change of each user's penalty.
    """

    proposal: Sparse
    dual: Sparse
    penalty: Floats
    stride: Floats


def first_penalty(part: Slice) -> Floats:
    """Proportional to each user's requests, so that it has no unit and ignores their scale."""
    weight = part.whole.slot_weight
    weight = np.maximum(weight, 1e-9 * weight.mean()) if weight.any() else np.ones(len(weight))
    weight = weight * part.share
    penalty: Floats = _START * weight / (weight * part.whole.slots).sum()
    return penalty


def first_copy(part: Slice, fixed_penalty: float | None, tightness: float = 1.0) -> Copy:
    """Start from the baseline, with no prices."""
    baseline = part.extend(part.agenda.baseline_policy)
    penalty = fixed_penalty * (part.share > 0) if fixed_penalty else tightness * first_penalty(part)
    dual = Sparse(baseline.index[:0], baseline.value[:0])
    return Copy(baseline, dual, penalty.astype(np.float64), np.zeros(len(penalty)))


def warm_copy(part: Slice, copy: Copy, fixed_penalty: float | None) -> Copy:
    """Start from the answer to a nearby problem. Its penalties suit only its own last rounds."""
    return replace(first_copy(part, fixed_penalty), proposal=copy.proposal, dual=copy.dual)


def cp_target(agenda: Agenda, copies: Collection[Copy]) -> tuple[Sparse, Floats]:
    """The target and penalties of (3.21): ψ̃ − Z/q, averaged over the copies by their penalties.

    A user whose CDNs are all left out is tied, as loosely as may be, to the baseline.
    """
    penalty = np.sum([copy.penalty for copy in copies], axis=0)
    vectors = [vector for copy in copies for vector in (copy.proposal, copy.dual)]
    free = penalty == 0
    index, values = align(*vectors, *([agenda.baseline_policy] if free.any() else []))
    user = agenda.user_of(index)
    pull = np.zeros(len(index))
    for copy, proposal, dual in zip(copies, values[::2], values[1::2], strict=False):
        pull += copy.penalty[user] * proposal - dual
    penalty[free] = penalty[~free].min() / _SPAN
    target = np.where(free[user], values[-1], pull / penalty[user])
    return Sparse(index, target).nonzero(), penalty


class Pending:
    """A copy after the CP's step and before the CDN's.

    Attributes:
        target: That of (3.22), ψ + Z/q.
        prices: Z + q(ψ − ψ̃), at which ψ is the CP's best response.
    """

    def __init__(self, part: Slice, copy: Copy, policy: Sparse) -> None:
        self._part, self._copy = part, copy
        served = part.extend(part.restrict(policy))
        self._index, (self._policy, self._old, dual) = align(served, copy.proposal, copy.dual)
        penalty = copy.penalty[part.whole.user_of(self._index)]
        self._aim = self._policy + dual / penalty
        self.target = Sparse(self._index, self._aim)
        self.prices = Sparse(self._index, dual + penalty * (self._policy - self._old))

    def update(self, proposal: Sparse, pace: float, gap: float | None) -> Copy:
        """The copy after (3.23), Z + q(ψ − ψ̃). ``pace`` scales the change of the penalties."""
        agenda, copy = self._part.whole, self._copy
        index, (known, new) = align(Sparse(self._index, np.ones(len(self._index))), proposal)
        aim, policy, old = np.zeros((3, len(index)))
        place = np.flatnonzero(known != 0)
        aim[place], policy[place], old[place] = self._aim, self._policy, self._old
        dual = Sparse(index, copy.penalty[agenda.user_of(index)] * (aim - new)).nonzero()
        if not pace:
            return replace(copy, proposal=proposal, dual=dual)

        apart = np.sqrt(agenda.per_user(index, (policy - new) ** 2))
        moved = np.sqrt(agenda.per_user(index, (new - old) ** 2))
        sign = 1.0 * (apart > _IMBALANCE * moved + 1e-9) - (moved > _IMBALANCE * apart + 1e-9)
        # A row that changes its mind takes shorter strides, so that it cannot cycle.
        length = np.where(copy.stride == 0, _STRIDE, np.abs(copy.stride))
        length *= np.where(sign * copy.stride < 0, 0.5, 1.2)
        stride = np.where(sign == 0, copy.stride, sign * np.clip(length, 1e-2, _STRIDE))
        change = np.exp(pace * np.abs(sign) * stride)
        first = first_penalty(self._part)
        lowest = np.minimum(copy.penalty, first * min(1.0, _LOOSEST * (gap or 1.0)))
        penalty = np.clip(copy.penalty * change, lowest, first * _SPAN)
        return Copy(proposal, dual, penalty, stride)


def pace(rounds: int) -> float:
    """How fast the penalties may change after this many rounds. The sum over rounds is finite."""
    return min(1.0, _ADAPTIVE_ROUNDS / max(rounds, 1)) ** 2


def total(vectors: Collection[Sparse]) -> Sparse:
    if len(vectors) == 1:
        return next(iter(vectors))
    index, values = align(*vectors)
    return Sparse(index, np.sum(values, axis=0))
