"""Solving CRTr: placements and assignments in turn, with a price on the cores.

The paper's alternation can end above the core budget, and below the plan without transcoding.
Here every placement is followed by an assignment that keeps the budget, and the best plan seen
is returned, starting from that without transcoding.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints
from cachepact.planning.audience import best_entries
from cachepact.planning.core.solver import Effort, Outcome, solve
from cachepact.planning.crtr import CrtrProblem
from cachepact.planning.knapsack import knapsack
from cachepact.planning.plan import Proof
from cachepact.planning.problem import Decision

PRICED_ROUNDS = 4
REFINING_ROUNDS = 2
_BISECTIONS = 16


class Assignment(NamedTuple):
    """A feasible plan, its profit, and the price of a core at which its placement keeps (5)."""

    decision: Decision
    profit: float
    price: float


@dataclass(frozen=True, eq=False)
class _Choices:
    """What each user could gain from the transcoder, at one placement.

    Only the pairs that are transcoded, or listed without it, can be in a list with it.
    """

    pairs: Ints
    offsets: Ints
    slots: Ints
    pull: Floats  # The chance of one slot, for each user.
    profit: Floats  # For each of the pairs, with the transcoder.
    cores: Floats
    relevance: Floats
    gain_unlisted: Floats  # For each user: the unprompted saving, less the old list's profit.
    load_unlisted: Floats

    def at(self, price: float) -> tuple[Ints, Floats, Floats]:
        """The lists that are best if a core costs ``price``, and each user's gain and load."""
        value = self.profit - price * self.cores
        picks = best_entries(self.offsets, self.slots, value, self.relevance)
        starts = np.cumsum(self.slots) - self.slots
        gain = self.gain_unlisted + self.pull * np.add.reduceat(self.profit[picks], starts)
        load = self.load_unlisted + self.pull * np.add.reduceat(self.cores[picks], starts)
        return self.pairs[picks], gain, load


def assign(problem: CrtrProblem, placed: Bools, *, priced: bool = True) -> Assignment:
    """The Tr-subproblem (10): a knapsack of users, each with the list that suits their assignment.

    Args:
        priced: Also try lists that use the transcoder sparingly, so that more users fit.
    """
    audience = problem.audience
    alone = problem.margin + problem.fetch_cost[problem.wanted] * placed[problem.wanted]
    plain, pull = audience.best(alone), audience.follow / audience.slots
    listed = np.add.reduceat(alone[plain], np.cumsum(audience.slots) - audience.slots) * pull
    saving, cores, transcoded = problem.service(placed, np.ones(len(pull), np.bool_))
    saving *= transcoded
    unprompted = audience.unprompted()
    pairs = np.union1d(np.flatnonzero(transcoded), plain)
    choices = _Choices(
        pairs=pairs,
        offsets=np.searchsorted(pairs, audience.offsets),
        slots=audience.slots,
        pull=pull,
        profit=alone[pairs] + saving[pairs],
        cores=cores[pairs],
        relevance=audience.relevance[pairs],
        gain_unlisted=audience.total(unprompted * saving) - listed,
        load_unlisted=audience.total(unprompted * cores),
    )

    def fits(price: float) -> bool:
        _, gain, load = choices.at(price)
        return bool(load[gain > price * load].sum() <= problem.cores)

    low = high = 0.0
    if priced and not fits(0.0):
        high = _highest_price(problem)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)

    def plan_at(price: float) -> tuple[float, Bools, Ints]:
        lists, gain, load = choices.at(price)
        gain[gain <= 1e-12 * np.abs(listed)] = 0.0
        assigned = knapsack(gain, load, problem.cores)
        return float(gain[assigned].sum()), assigned, lists

    gain, assigned, lists = max(map(plan_at, sorted({0.0, low, high})), key=lambda plan: plan[0])
    lists = np.where(np.repeat(assigned, audience.slots), lists, plain)
    profit = float((unprompted * alone).sum() + listed.sum()) + gain
    return Assignment(Decision(placed, lists, problem.wanted[lists], assigned), profit, high)


def no_transcoding(problem: CrtrProblem, effort: Effort) -> Decision:
    """The best caching and recommendations with no user assigned."""
    nobody = np.zeros(len(problem.audience.users), np.bool_)
    placed = solve(problem.model(nobody), effort).placed
    pairs = problem.audience.best(problem.margin + problem.service(placed, nobody).saving)
    return Decision(placed, pairs, problem.wanted[pairs], nobody)


def crtr(problem: CrtrProblem, effort: Effort) -> Proof:
    """The paper's three steps with a repair, then rounds that price the cores.

    With everyone assigned and a price on each core used, the best profit plus the price of all the
    cores bounds the problem, whatever the price.
    """
    deadline = time.monotonic() + effort.time_limit
    quick = replace(effort, exact=False)
    everyone = np.ones(len(problem.audience.users), np.bool_)
    plans = [assign(problem, no_transcoding(problem, quick).placed, priced=effort.search)]
    bounds = []

    def alternate(assigned: Bools | None, price: float, effort: Effort) -> Outcome:
        assert assigned is not None
        model = problem.model(assigned, price)
        outcome = solve(model, effort, [best().decision.placed])
        if assigned is everyone:
            bounds.append(outcome.bound + price * problem.cores)
        plans.append(assign(problem, outcome.placed, priced=effort.search))
        return outcome

    def best() -> Assignment:
        return max(plans, key=lambda plan: plan.profit)

    def settled() -> bool:
        bound = min(bounds) + problem.uncached_profit
        return bound - best().profit <= effort.gap * (bound - empty)

    empty = alternate(everyone, 0.0, quick).empty + problem.uncached_profit
    low, high, price = 0.0, _highest_price(problem), plans[-1].price
    if not settled():
        alternate(plans[-1].decision.assigned, 0.0, quick)
    for _ in range(PRICED_ROUNDS if effort.search and price else 0):
        if settled():
            break
        outcome = alternate(everyone, price, quick)
        low, high = (
            (price, high) if _load(problem, outcome.placed, price) > problem.cores else (low, price)
        )
        price = (low + high) / 2
    for _ in range(REFINING_ROUNDS if effort.search else 0):
        start = best()
        if settled():
            break
        alternate(start.decision.assigned, start.price, quick)
        if best() is start:
            break

    decision, bound = best().decision, min(bounds) + problem.uncached_profit
    if effort.exact:
        from cachepact.planning.transcoding_exact import exact

        decision, proven = exact(problem, decision, max(deadline - time.monotonic(), 0.0))
        bound = min(bound, proven)
    return Proof(decision, bound, empty, {"alternations": len(plans) - 1})


def _load(problem: CrtrProblem, placed: Bools, price: float) -> float:
    """The cores in use if every request may be transcoded at that price."""
    audience = problem.audience
    saving, cores, _ = problem.service(placed, np.ones(len(audience.users), np.bool_), price)
    return float((audience.chances(audience.best(problem.margin + saving)) * cores).sum())


def _highest_price(problem: CrtrProblem) -> float:
    """A price of a core at which no transcoding that needs cores pays."""
    cores = problem.transcode_cores
    return float(problem.fetch_cost.max() / cores[cores > 0].min(initial=np.inf))
