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
from cachepact.protocol.sparse import Sparse, total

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
    is_free = penalty == 0
    penalty[is_free] = penalty[~is_free].min() / _SPAN
    anchors = [agenda.scaled(copy.proposal, copy.penalty / penalty) for copy in copies]
    if is_free.any():
        anchors.append(agenda.scaled(agenda.baseline_policy, 1.0 * is_free))
    duals = total(copy.dual for copy in copies)
    return total(anchors) + agenda.scaled(duals, -1 / penalty), penalty


def cdn_target(part: Slice, copy: Copy, policy: Sparse) -> Sparse:
    """The target of (3.22), ψ + Z/q, over the CDN's own slice."""
    dual = part.agenda.scaled(part.restrict(copy.dual), 1 / copy.penalty[part.users])
    return part.restrict(policy) + dual


def moved_dual(part: Slice, copy: Copy, policy: Sparse, proposal: Sparse) -> Sparse:
    """Z + q(ψ − ψ̃).

    With the CDN's new proposal this is (3.23). With its old one, it gives the prices at which ψ is
    the CP's best response.
    """
    return copy.dual + part.whole.scaled(policy - proposal, copy.penalty).nonzero()


def updated(
    part: Slice, copy: Copy, policy: Sparse, proposal: Sparse, pace: float, gap: float | None
) -> Copy:
    """The copy after a round. ``pace`` scales the change of the penalties; 0 keeps them."""
    dual = moved_dual(part, copy, policy, proposal)
    if not pace:
        return replace(copy, proposal=proposal, dual=dual)
    apart, moved = (
        np.sqrt(part.whole.per_user(residual.index, residual.value**2))
        for residual in (policy - proposal, proposal - copy.proposal)
    )
    sign = 1.0 * (apart > _IMBALANCE * moved + 1e-9) - (moved > _IMBALANCE * apart + 1e-9)
    # A row that changes its mind takes shorter strides, so that it cannot cycle.
    length = np.where(copy.stride == 0, _STRIDE, np.abs(copy.stride))
    length *= np.where(sign * copy.stride < 0, 0.5, 1.2)
    stride = np.where(sign == 0, copy.stride, sign * np.clip(length, 1e-2, _STRIDE))
    first = first_penalty(part)
    lowest = np.minimum(copy.penalty, first * min(1.0, _LOOSEST * (gap or 1.0)))
    penalty = np.clip(copy.penalty * np.exp(pace * np.abs(sign) * stride), lowest, first * _SPAN)
    return Copy(proposal, dual, penalty, stride)


def pace(rounds: int) -> float:
    """How fast the penalties may change after this many rounds. The sum over rounds is finite."""
    return min(1.0, _ADAPTIVE_ROUNDS / max(rounds, 1)) ** 2
