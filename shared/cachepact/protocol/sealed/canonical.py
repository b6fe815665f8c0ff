"""One optimal policy that depends on the set of optimal policies, and not on how it was found.

The search ends at a mixture of lists. Which of several equally good ones that is, and its last
digits, follow from every number in every bid. So ties are settled by position, and the
probabilities are rounded, before any party sees them.
"""

from functools import partial

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.protocol.sealed.book import Book, Problem, Solution
from cachepact.protocol.sparse import Sparse, total
from cachepact.protocol.terms import CP

_TILT = 1e-6
"""A user is tied if so small a relative change of the prices changes their list."""
_NOISE = 1e-9
_MOST_LOSS = 2e-7
"""What settling the ties, and the rounding, may each cost of the log Nash product."""
_FINE, _COARSE = 44, 26
"""The bits of a probability before and after rounding."""


def canonical_policy(solution: Solution) -> Sparse:
    """Return the solution's policy. A step that would cost too much in a thin deal is skipped."""
    problem, point, _ = solution
    book, policy = problem.book, problem.policy(point.prices, point.weights)
    for step in (partial(_untied, problem, point.gradient), partial(rounded, book)):
        if (other := step(policy)) is policy:
            continue
        old, new = (book.objective.merit(book.gains(y, problem.common)) for y in (policy, other))
        if (point.gap is None or new >= old - _MOST_LOSS) and book.meets_floors(other):
            policy = other
    return policy


def rounded(book: Book, policy: Sparse) -> Sparse:
    """Round the probabilities so that each list keeps its length, and any floor still holds.

    Running sums are rounded. At a floor they run from the most relevant pair, and are rounded up.
    """
    at = np.flatnonzero(policy.value < 1)
    if not len(at):
        return policy
    user, unit = book.agenda.user_of(policy.index[at]), 1 << (_FINE - _COARSE)
    lift = np.full(len(at), unit // 2)
    if (floor := book.bids[CP].floor) is not None:
        relevance = floor[policy.index[at]]
        has_floor = np.bincount(user, relevance != 0)[user] > 0
        lift[has_floor & (book.above_floors(policy)[user] < 1e-6)] = unit - 16
        at = at[np.lexsort((-relevance, user))]
    is_first = np.diff(user, prepend=-1) > 0
    is_last = np.roll(is_first, -1)
    fine = np.rint(policy.value[at] * 2.0**_FINE).astype(np.int64)
    running = np.cumsum(fine)  # It may wrap around, which the differences undo.
    running -= (running - fine)[is_first][np.cumsum(is_first) - 1]
    coarse = (running + lift) // unit
    coarse[is_last] = np.rint(running[is_last] / 2.0**_FINE).astype(np.int64) << _COARSE
    value = policy.value.copy()
    value[at] = np.where(is_first, coarse, np.diff(coarse, prepend=0)) / 2.0**_COARSE
    return Sparse(policy.index, value.clip(0, 1)).nonzero()


def _untied(problem: Problem, prices: Floats, policy: Sparse) -> Sparse:
    """Of the policies with these gains, return the best by an arbitrary worth of each position.

    It is a vertex, so it also has the fewest fractional entries. Each of those is an equation in
    the other party's coefficients.
    """
    agenda, tilt = problem.book.agenda, _TILT * np.sin(1 + np.arange(len(prices)) ** 2)
    ends = [problem.policy(np.array([prices * (1 + t)]), np.ones(1)) for t in (tilt, -tilt)]
    is_tied = np.zeros(len(agenda.slots), np.bool_)
    for end in ends:
        change = end - policy
        is_tied[agenda.user_of(change.index[np.abs(change.value) > _NOISE])] = True
    three = total(each.where(is_tied[agenda.user_of(each.index)]) for each in (policy, *ends))
    if len(free := three.index[three.value < 3 - _NOISE]) <= 2:
        return policy
    moved = policy + Sparse(free, _best_move(problem, policy, free))
    return Sparse(moved.index, moved.value.clip(0, 1)).nonzero()


def _best_move(problem: Problem, policy: Sparse, free: Ints) -> Floats:
    """Solve for the change of the ``free`` pairs that costs no party anything."""
    import highspy  # Slow to import, and most deals have no tie.

    book, solver, now = problem.book, highspy.Highs(), policy.at(free)
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("primal_feasibility_tolerance", 0.1 * _NOISE)
    columns = np.arange(len(free), dtype=np.int32)
    solver.addVars(len(free), -now, 1 - now)
    solver.changeColsCost(len(free), columns, np.sin(free))
    users, starts = np.unique(book.agenda.user_of(free), return_index=True)

    def for_each_user(low: Floats, high: Floats, values: Floats) -> None:
        solver.addRows(len(users), low, high, len(free), starts.astype(np.int32), columns, values)

    for_each_user(np.zeros(len(users)), np.zeros(len(users)), np.ones(len(free)))
    if (floor := book.bids[CP].floor) is not None:
        spare = np.maximum(book.above_floors(policy)[users], 0)
        for_each_user(-spare, np.full(len(users), np.inf), floor[free])
    for values in problem.coefficients(free):
        if largest := np.abs(values).max():
            solver.addRow(0.0, np.inf, len(free), columns, values / largest)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return np.zeros(len(free))
    return np.array(solver.getSolution().col_value)
