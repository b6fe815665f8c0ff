"""MoSE: streaming quality plus recommendation quality, on any network of caches.

Chapter 2 of Tsigkari, *Algorithms and Cooperation Models in Caching and Recommendation Systems*
(2022). With s the quality of the best linked cache that holds an item, maximise (2.6):

    Σ_users Σ_items (α·y/N + (1 − α)·p) · s + β · y · φ(r).

The thesis's ratio of ½ holds for the gain over empty caches, not for an objective that can be
negative, and its ratio for unequal sizes is proven only for one cache. Our bound needs neither.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from cachepact.arrays import Bools, Floats, Ints, entries_of, owners
from cachepact.compiled import thread_count
from cachepact.errors import InputError
from cachepact.planning.core.graph import build
from cachepact.planning.core.greedy import greedy
from cachepact.planning.core.model import Files, Model, Routes
from cachepact.planning.core.solver import Effort, solve
from cachepact.planning.models.knapsack import first_fit
from cachepact.planning.plan import BoundedDecision
from cachepact.planning.problem import Decision, Problem, Requests, share

MAX_PARALLEL_PAIRS = 2_000_000
"""Up to this size the baselines run in parallel with the greedy, with two graphs in memory."""


@dataclass(frozen=True, eq=False, repr=False)
class MoseProblem(Problem):
    """The MoSE problem, (2.7) to (2.9).

    Attributes:
        size: σ, for each item.
        links: One route for each user: their caches, and each one's quality less the origin's.
        origin: The quality at which each user streams from the origin.
        beta: β, the weight that each user gives to recommendation quality.
        rq: φ: "log", "linear", or any non-decreasing function of an array of relevances.
        min_relevance: r_min of (2.2), below which an item is never recommended.
    """

    name = "mose"

    size: Floats
    links: Routes
    origin: Floats
    beta: Floats
    rq: Literal["log", "linear"] | Callable[[Floats], Floats] = "log"
    min_relevance: float = 0.0

    @cached_property
    def files(self) -> Files:
        return Files.copies(self.size, self.capacity)

    def rq_values(self, relevance: Floats) -> Floats:
        """Return φ of each relevance, which is -inf for what may not be recommended."""
        with np.errstate(divide="ignore"):
            if callable(self.rq):
                phi = self.rq(relevance)
            else:
                phi = np.log(relevance) if self.rq == "log" else relevance
        phi = np.where(relevance >= self.min_relevance, phi, -np.inf)
        if not (phi < np.inf).all():
            raise InputError("rq must give a number, or -inf, for every relevance")
        return phi

    def base(self) -> Floats:
        """Return each pair's β · φ: its V-value (2.13) without the streaming quality."""
        base = self.rq_values(self.audience.relevance)
        eligible = base > -np.inf
        for user in np.flatnonzero(self.audience.total(eligible) < self.audience.slots)[:1]:
            raise InputError(
                f"user {self.audience.users[user]!r} has fewer items that may be recommended "
                "than slots"
            )
        np.multiply(base, self.audience.spread(self.beta), out=base, where=eligible)
        return base

    def model(self) -> Model:
        """Return the core's model, without the constant value of the origin's quality."""
        return self.core_model(self.links, self.audience.user, self.base())

    def lift(self, placed: Bools) -> Floats:
        """Return each pair's quality s of (2.3), less the origin's."""
        first_file = self.audience.item * np.int64(len(self.caches))
        entry = self.links.best(self.audience.user, first_file, placed)
        return np.append(self.links.quality, 0.0)[entry]

    def best_lists(self, placed: Bools) -> Decision:
        """Recommend each user's N highest V-values, which is Algorithm 1."""
        audience = self.audience
        value = self.lift(placed)
        value *= audience.spread(audience.slot_chance)
        value += self.base()
        return Decision(placed, audience.best(value))

    def evaluate(self, decision: Decision) -> tuple[float, dict[str, float]]:
        audience, pairs = self.audience, decision.pairs
        chance, lift = audience.chances(pairs), self.lift(decision.placed)
        streaming = float((chance * lift).sum() + (audience.demand() * self.origin).sum())
        phi = self.rq_values(audience.relevance[pairs])
        return streaming + float((self.beta[audience.user_of(pairs)] * phi).sum()), {
            "hit_rate": share(chance[lift > 0], chance),
            "recommendation_quality": audience.recommendation_quality(pairs),
            "sq": streaming,
            "rq": float(phi.sum()),
        }

    def requests(self, decision: Decision) -> Requests:
        chance = self.audience.chances(decision.pairs)
        return Requests(np.arange(len(chance)), None, chance, self.lift(decision.placed) > 0)


def mose(problem: MoseProblem, effort: Effort) -> BoundedDecision:
    """Run MoSE and s-MoSE, or m-DMoSE, then a search that starts no lower than any baseline."""
    baselines = (popular_placement, femto_placement) if effort.search else ()
    with ThreadPoolExecutor(1) as pool:
        starts = pool.map(lambda baseline: baseline(problem), baselines)
        is_parallel = thread_count() > 1 and len(problem.audience.item) <= MAX_PARALLEL_PAIRS
        starts = starts if is_parallel else iter(list(starts))
        solution = solve(problem.model(), effort, starts)
    origin = float((problem.audience.demand() * problem.origin).sum())
    return BoundedDecision(
        problem.best_lists(solution.placed), solution.bound + origin, solution.empty + origin
    )


def popular_placement(problem: MoseProblem) -> Bools:
    """Fill each cache with the items that its users request most, whatever the others hold."""
    audience, links = problem.audience, problem.links
    linked, lengths, columns = owners(links.offsets), np.diff(audience.offsets), []
    for cache, capacity in enumerate(problem.capacity.tolist()):
        users = linked[(links.option == cache) & (links.quality > 0)]
        pairs = entries_of(audience.offsets[users], lengths[users])
        popularity = np.bincount(audience.item[pairs], audience.request[pairs])
        items = np.flatnonzero(popularity)
        order = items[np.argsort(-popularity[items], kind="stable")]
        columns.append(first_fit(order, problem.size, capacity))
    return np.column_stack(columns).ravel()


def femto_placement(problem: MoseProblem) -> Bools:
    """Run femtocaching: the greedy on Σ p · s, which knows overlaps but not recommendations."""
    audience = problem.audience
    nothing = np.zeros(len(audience.item))
    model = Model(
        files=problem.files,
        routes=problem.links,
        slots=np.zeros_like(audience.slots),
        offsets=audience.offsets,
        item=audience.item,
        route=audience.user,
        base=nothing,
        prompted=nothing,
        unprompted=audience.request,
    )
    return greedy(build(model)[0]).placed


def mixed_lists(problem: MoseProblem, placed: Bools, gamma: float) -> Decision:
    """Recommend by policy γ: the ⌈γ·N⌉ most relevant cached items, then the most relevant.

    It is policy C at 0 and policy A at 1.
    """
    audience = problem.audience
    priority = np.where(problem.base() > -np.inf, 0.0, -np.inf)
    quota: Ints = np.ceil(np.round(gamma * audience.slots, 9)).astype(np.int64)
    priority[audience.best(np.where(problem.lift(placed) > 0, priority, -np.inf), quota)] = 1
    return Decision(placed, audience.by_relevance(audience.best(priority)))
