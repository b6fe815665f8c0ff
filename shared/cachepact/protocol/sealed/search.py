"""The search for a deal on caches that change with the policy, in which the CDNs bid again.

A bid is exact only near the policy that it was made at. It values the titles that are cached
already, and misses those that many users would accept. So the search first makes a few moves on
hopeful bids, and then climbs on exact ones. Each move solves a linear problem exactly, and steps
towards its solution. Every new policy tells the CDNs more, so there are at most ``MAX_SHOWN``, and
a further start is made only if the earlier ones have left some over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import starmap
from typing import NamedTuple, TypeAlias

import numpy as np

from cachepact.arrays import Floats
from cachepact.limits import MAX_SHOWN, MAX_TENDERS
from cachepact.protocol import verdicts
from cachepact.protocol.exchange import Exchange, ask
from cachepact.protocol.messages import Bid, Request, Setting, Tender
from cachepact.protocol.sealed.book import Book, Problem, Solution
from cachepact.protocol.sealed.canonical import canonical_policy, rounded
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.verdicts import Verdict

Watcher: TypeAlias = Callable[[Problem, Floats, Sparse], object]
"""Is told a problem, prices, and the policy that is best at those and that a party may infer."""


class _Move(NamedTuple):
    """A step towards the solution of the latest bids, blended with more hopeful ones.

    Attributes:
        guess: The ``Setting.guess`` of a further bid, which has the weight ``trust``.
        hope: The weight of the bid for caches that hold everything.
        tilt: A factor on the price of the CDNs' gains. Above 1 it gathers demand on fewer titles.
    """

    guess: float = 0.0
    trust: float = 0.0
    hope: float = 0.0
    tilt: float = 1.0
    step: float = 1.0


def _gradual(first: _Move, last: _Move, count: int) -> list[_Move]:
    """Go from one move to another in equal steps, which for the factors are equal ratios."""
    moves = np.linspace(first, last, count)
    for factor in map(_Move._fields.index, ("guess", "tilt")):
        moves[:, factor] = np.geomspace(first[factor], last[factor], count)
    return list(starmap(_Move, moves.round(2).tolist()))


_ON_REACTIVE = (
    [
        _Move(guess=6.5, trust=1, hope=0.42, tilt=1.5),
        *_gradual(_Move(1.4, 1, 0, 1.25), _Move(0.3, 0.34, 0.15, 0.81), 5),
    ],
    [_Move(guess=1, trust=1)],
    [_Move(guess=6, trust=1), _Move(guess=0.5, trust=1)],
)
_ON_STATIC = (
    _gradual(_Move(9.6, 0.34, 0.65, 1.35, step=0.66), _Move(1.14, 0.78, 0.43, 0.72, step=0.7), 8),
    [_Move(hope=0.7)],
    [_Move(hope=0.4)],
)
"""The starts. Each supposes caches that are far too large, and drops the least requested titles in
steps. A reactive cache ends smaller than it is, as only its most requested titles stay for sure.
The figures were tuned on deals from MovieLens and on simulated video."""
_ROUGH_GAP = 1e-4
"""A climb ends when the bids promise no more than this."""
_FIRST_STEP, _SHRINK, _GROW = 0.85, 0.5, 1.3


@dataclass(frozen=True, eq=False)
class Award:
    """A policy from which every party gains.

    Attributes:
        common: The discount, if it was open.
        basis: The policy for which the CDNs fill their static caches, if not as today.
        tangents: The CDNs for which the ``gap`` covers only the tangent at the policy.
    """

    policy: Sparse
    common: float | None
    gap: float
    basis: Sparse | None = None
    tangents: tuple[str, ...] = ()

    @classmethod
    def of(cls, solution: Solution, policy: Sparse, common: float | None) -> "Award":
        """Measure a policy against the solution of the same bids."""
        book = solution.problem.book
        log_product = float(book.objective.power @ np.log(book.gains(policy, common)))
        return cls(policy, common, solution.log_bound - log_product)

    @classmethod
    def exact(cls, solution: Solution) -> "Award":
        """Return the Nash point of bids that hold for every policy."""
        return cls.of(solution, canonical_policy(solution), solution.problem.common)


class _Position(NamedTuple):
    """The bids ``at`` a policy, or at today's lists and caches, and the merit that they prove."""

    at: Sparse | None
    solution: Solution
    merit: float
    is_deal: bool

    @property
    def book(self) -> Book:
        return self.solution.problem.book


class Search:
    """Starts from the ``book`` of the first bids. The CDNs fill their caches if it ``refills``."""

    def __init__(self, book: Book, watch: Watcher, *, refills: bool) -> None:
        self._refills, self._watch = refills, watch
        self._tangents = tuple(name for name, bid in book.bids.items() if bid.is_tangent)
        self._moving = tuple(book.slices) if refills else self._tangents
        self._here = self._best = self._position(None, book.solve())
        self._ceiling: Book | None = None
        self._shown: list[Sparse] = []
        self._asked = [Tender(Setting(()))]

    def run(self) -> Exchange[Award | Verdict]:
        if not self._tangents:  # Ample caches simply hold what would be best if they held all.
            today = self._here
            yield from self._move(_Move(hope=1))
            self._here = today
            del today
        for start in _ON_REACTIVE if self._tangents else _ON_STATIC:
            for move in start:
                if self._may_go_on:
                    yield from self._move(move)
            yield from self._climb()
        best, at = self._best, self._best.at
        if not best.is_deal:
            if (yield from self._upper()).solve().log_bound == -math.inf:
                return verdicts.NO_PLACEMENT
            return verdicts.NOT_FOUND_ON_LRU if self._tangents else verdicts.NOT_FOUND_WITH_CACHES
        last = self._asked[-1]
        if last.is_ceiling or not last.setting.same_as(Setting((), at)):
            yield from self._bids(at)
        solution = best.book.solve() if best.book.terms.is_open else best.solution
        if at is not None and self._tangents:
            award = Award.of(solution, at, best.book.best_discount(at))
        else:
            award = Award.exact(solution)
        self._watch(solution.problem, solution.point.gradient, award.policy)
        return replace(award, basis=at if self._refills else None, tangents=self._tangents)

    @property
    def _may_go_on(self) -> bool:
        """Whether a move leaves room for the last tender, a confirmation and the final policy."""
        most = MAX_SHOWN if self._tangents else MAX_SHOWN - 1
        return len(self._shown) < most and len(self._asked) + 5 <= MAX_TENDERS

    def _climb(self) -> Exchange[None]:
        """Move on exact bids while that helps. The step shrinks where a tangent overshoots."""
        step = _FIRST_STEP if self._tangents else 1.0
        while self._may_go_on:
            before = self._here
            if self._tangents and before.solution.point.merit <= before.merit + _ROUGH_GAP:
                return
            yield from self._move(_Move(step=step))
            rise = self._here.merit - before.merit
            if self._here is before or (not self._tangents and rise <= _ROUGH_GAP):
                return
            step = min(step * (_GROW if rise > 0 else _SHRINK), 1.0)

    def _move(self, move: _Move) -> Exchange[None]:
        here = self._here
        at, book, (problem, point, _) = here.at, here.book, here.solution
        if move.trust:
            book = book.blended((yield from self._bids(at, move.guess)), move.trust)
            problem, point, _ = book.solve(problem.common)
        prices = point.gradient
        if move.hope:
            problem = Problem(book.blended((yield from self._upper()), move.hope), problem.common)
        if move.trust or move.hope:
            prices = prices * np.where(np.arange(len(prices)), move.tilt, 1.0)
            policy = rounded(book, problem.policy(np.array([prices]), np.ones(1)))
        else:
            policy = canonical_policy(here.solution)
        self._watch(problem, prices, policy)
        if move.step < 1 and at is not None:
            mixed = at * (1 - move.step) + policy * move.step
            policy = rounded(book, Sparse(mixed.index, np.minimum(mixed.value, 1.0)))
        if at is not None and policy.same_as(at):
            return
        if not any(policy.same_as(known) for known in self._shown):
            self._shown.append(policy)
        book = yield from self._bids(policy)
        self._here = self._position(policy, book.solve(problem.common))
        if (self._here.is_deal, self._here.merit) > (self._best.is_deal, self._best.merit):
            self._best = self._here

    def _position(self, at: Sparse | None, solution: Solution) -> _Position:
        """Bids without a tangent prove their own solution, and others only the policy ``at``."""
        book = solution.problem.book
        if not self._tangents:
            return _Position(at, solution, solution.point.merit, solution.point.gap is not None)
        if at is None:
            return _Position(at, solution, -math.inf, is_deal=False)
        gains, objective = book.gains(at, book.best_discount(at)), book.objective
        is_deal = solution.point.gap is not None and bool((gains > objective.least).all())
        return _Position(at, solution, objective.merit(gains), is_deal)

    def _upper(self) -> Exchange[Book]:
        if self._ceiling is None:
            self._ceiling = yield from self._bids(None, is_ceiling=True)
        return self._ceiling

    def _bids(
        self, at: Sparse | None, guess: float = 0.0, *, is_ceiling: bool = False
    ) -> Exchange[Book]:
        self._asked.append(Tender(Setting((), at, guess=guess), is_ceiling))
        book, tenders = self._here.book, dict[str, Request]()
        for name in self._moving:
            own = at and book.slices[name].restrict(at)
            basis, tangent = own if self._refills else None, own if name in self._tangents else None
            tenders[name] = Tender(Setting((), basis, tangent, guess), is_ceiling)
        return book.entered((yield from ask(tenders, Bid)))
