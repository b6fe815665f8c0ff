"""JCRP: the highest hit ratio within each user's tolerance of distortion, and CawR.

Chatzieleftheriou, Karaliopoulos and Koutsopoulos, *Jointly Optimizing Content Caching and
Recommendations in Small Cell Networks* (2019). A user requests an item with probability
w · boost + (1 − w) · p, (2) and (3), and the objective is the hit ratio (5). Every cached
item counts in it, inside the user's window or not.

With unequal sizes, ``unbounded_distortion`` is not a bound, contrary to Proposition 5.2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints, Matrix, entries_of, offsets_of
from cachepact.compiled import kernel
from cachepact.errors import InputError
from cachepact.planning.core.model import Files, Model, Routes, packed
from cachepact.planning.core.solver import Effort, solve
from cachepact.planning.models.knapsack import knapsack, relaxed_knapsack
from cachepact.planning.models.windows import Windows
from cachepact.planning.plan import BoundedDecision, ranks
from cachepact.planning.problem import Decision, Problem, Requests, share


@dataclass(frozen=True, eq=False, repr=False)
class JcrpProblem(Problem):
    """The JCRP, (6) to (10), in any number of cells that do not overlap.

    Attributes:
        size: L, for each item.
        cache: Each user's one cache, or -1.
        tolerance: r_d, for each user.
        boosts: Non-increasing weights of a list's positions, normalised over each user's slots.
            By default all are equal, (21). A list is always in the order of preference.
        min_relevance: No window reaches below this, as in the thesis's comparison with MoSE.
    """

    name = "jcrp"

    size: Floats
    cache: Codes
    tolerance: Floats
    boosts: Floats | None = None
    min_relevance: float = 0.0

    @property
    def files(self) -> Files:
        return Files.copies(self.size, self.capacity)

    @cached_property
    def windows(self) -> Windows:
        audience, items = self.audience, len(self.size)
        kind = np.zeros(len(audience.users), np.int64)
        whole = Windows.of(
            audience, self.tolerance, np.arange(items + 1), np.ones((1, items)), kind
        )
        allowed = audience.relevance[whole.pair] >= self.min_relevance
        lengths = np.bincount(whole.user[allowed], minlength=len(kind))
        for user in np.flatnonzero(lengths < audience.slots)[:1]:
            raise InputError(f"user {audience.users[user]!r} has too few items above min_relevance")
        return Windows(offsets_of(lengths), whole.pair[allowed], whole.file[allowed])

    @cached_property
    def position_weights(self) -> Floats:
        longest = int(self.audience.slots.max())
        weights = np.ones(longest) if self.boosts is None else np.asarray(self.boosts, np.float64)
        ordered = weights.ndim == 1 and len(weights) >= longest and (np.diff(weights) <= 0).all()
        if not (ordered and 0 < weights[0] < np.inf and weights[-1] >= 0):
            raise InputError(
                f"boosts must be at least {longest} numbers, one for each position in a list, "
                "that start above 0, never rise and never go below 0"
            )
        return weights[:longest]

    @property
    def slot_chance(self) -> Floats:
        """For each user, the chance of a request for a list position of weight 1."""
        return self.audience.follow / np.cumsum(self.position_weights)[self.audience.slots - 1]

    @property
    def total_demand(self) -> float:
        """The denominator of (5)."""
        return float(self.audience.demand().sum()) or 1.0

    def chances(self, pairs: Ints) -> Floats:
        """Return each pair's chance, (2) and (3). Without lists, as in LFU, all is unprompted."""
        if not len(pairs):
            return self.audience.request
        chance, user = self.audience.unprompted(), self.audience.user_of(pairs)
        chance[pairs] += self.slot_chance[user] * self.position_weights[ranks(user)]
        return chance

    def demand(self, chance: Floats) -> Floats:
        """Sum the pairs' chances by item and cache, which gives the utilities (16)."""
        audience, sums = self.audience, np.zeros((len(self.size), len(self.caches)))
        offsets, item = packed(audience.offsets, np.int64), packed(audience.item, np.int32)
        _add_demand(offsets, item, packed(self.cache, np.int32), packed(chance, np.float64), sums)
        return sums

    def held(self, placed: Bools, user: np.ndarray, item: np.ndarray) -> Bools:
        """Tell whether each user's cache holds each item."""
        cache = self.cache[user]
        held: Bools = placed.reshape(len(self.size), -1)[item, cache] & (cache >= 0)
        return held

    def model(self) -> Model:
        """Return the core's model. A cached item draws (1 − w) · p, and in a window the boost.

        Falling boosts are a sum of equal ones over the first k positions, so each user appears
        once for each k at which the boost drops. That ignores the order within a list, and can
        only overstate its value.
        """
        audience, windows, weights = self.audience, self.windows, self.position_weights
        position = np.arange(len(weights))
        boost = np.where(position < audience.slots[:, None], weights, 0.0)
        drop = -np.diff(boost, append=0.0)
        user, last = np.nonzero(drop)
        lengths = np.diff(windows.offsets)[user]
        entry = entries_of(windows.offsets[user], lengths)
        linked, total = self.cache >= 0, self.total_demand
        return Model(
            files=self.files,
            routes=Routes(
                offsets_of(linked.astype(np.int64)), self.cache[linked], np.ones(linked.sum())
            ),
            slots=last + 1,
            offsets=offsets_of(lengths),
            item=audience.item[windows.pair[entry]],
            route=np.repeat(user, lengths).astype(np.int32),
            base=np.zeros(len(entry)),
            prompted=np.repeat(self.slot_chance[user] * drop[user, last] / total, lengths),
            unprompted=np.zeros(len(entry)),
            bonus=self.demand(audience.unprompted()).ravel() / total,
        )

    def amended_lists(self, placed: Bools) -> Decision:
        """Recommend a window's cached items, then the most preferred: step 3 of Algorithm 1."""
        windows = self.windows
        cached = self.held(placed, windows.user, windows.file)
        return Decision(placed, windows.pair[windows.pick(self.audience.slots, cached)])

    def best_lists(self, placed: Bools) -> Decision:
        if self.boosts is None:
            return self.amended_lists(placed)
        windows = self.windows
        cached = self.held(placed, windows.user, windows.file)
        entries = windows.pick_by_position(self.audience.slots, cached, self.position_weights)
        return Decision(placed, windows.pair[entries])

    def requests(self, decision: Decision) -> Requests:
        hit = self.held(decision.placed, self.audience.user, self.audience.item)
        return Requests(np.arange(len(hit)), None, self.chances(decision.pairs), hit)

    def evaluate(self, decision: Decision) -> tuple[float, dict[str, float]]:
        _, _, chance, hit = self.requests(decision)
        ratio = share(chance[hit], chance)
        quality = self.audience.recommendation_quality(decision.pairs)
        return ratio, {"hit_rate": ratio, "recommendation_quality": quality}


def jcrp(problem: JcrpProblem, effort: Effort) -> BoundedDecision:
    """Solve the problem with the core, and take CawR's placement if that is better."""
    published = zero_distortion(problem).placed
    solution = solve(problem.model(), effort, [published])
    decision = problem.best_lists(solution.placed)
    if problem.boosts is not None or not effort.search:  # The core may have missed CawR's value.
        rival = problem.best_lists(published)
        decision = max(decision, rival, key=lambda choice: problem.evaluate(choice)[0])
    return BoundedDecision(decision, solution.bound, 0.0)


def zero_distortion(problem: JcrpProblem) -> Decision:
    """Recommend the most preferred items, and cache for that: steps 1 and 2 of Algorithm 1."""
    pairs = problem.audience.most_relevant
    return Decision(_most_demanded(problem, problem.demand(problem.chances(pairs))), pairs)


def cawr(problem: JcrpProblem) -> Decision:
    """Run Algorithm 1: cache for the most preferred items, then amend the lists."""
    return problem.amended_lists(zero_distortion(problem).placed)


def unbounded_distortion(problem: JcrpProblem) -> Decision:
    """Cache for the unprompted demand, and recommend the cache's top items whatever the windows."""
    audience = problem.audience
    demand = problem.demand(audience.unprompted())
    placed, user = _most_demanded(problem, demand), audience.user
    cached = problem.held(placed, user, audience.item)
    pairs = audience.best(np.where(cached, demand[audience.item, problem.cache[user]], -1.0))
    return Decision(placed, audience.by_relevance(pairs))


def lfu(problem: JcrpProblem) -> Decision:
    """Cache what is requested most, and recommend nothing."""
    placed = _most_demanded(problem, problem.demand(problem.audience.request))
    return Decision(placed, np.empty(0, np.int64))


def bound_without_windows(problem: JcrpProblem) -> float:
    """Return the hit ratio if all recommendations hit and caches serve the most other demand."""
    audience = problem.audience
    caches = zip(problem.demand(audience.unprompted()).T, problem.capacity.tolist(), strict=True)
    unprompted = sum(relaxed_knapsack(value, problem.size, room)[1] for value, room in caches)
    return float((audience.follow[problem.cache >= 0].sum() + unprompted) / problem.total_demand)


def bound_without_lists(problem: JcrpProblem) -> float:
    silent = replace(problem.audience, follow=np.zeros(len(problem.cache)))
    return bound_without_windows(replace(problem, audience=silent))


def _most_demanded(problem: JcrpProblem, demand: Floats) -> Bools:
    caches = zip(demand.T, problem.capacity.tolist(), strict=True)
    return np.column_stack([knapsack(value, problem.size, room) for value, room in caches]).ravel()


@kernel
def _add_demand(offsets: Ints, item: Codes, cache: Codes, chance: Floats, sums: Matrix) -> None:
    for user in range(len(cache)):
        if cache[user] >= 0:
            for pair in range(offsets[user], offsets[user + 1]):
                sums[item[pair], cache[user]] += chance[pair]
