"""The search for a deal on caches that change with the policy, by bidding again."""

import math
from dataclasses import dataclass, replace

from cachepact.limits import MAX_SHOWN
from cachepact.protocol import verdicts
from cachepact.protocol.exchange import Exchange, ask
from cachepact.protocol.messages import Bid, Request, Setting, Tender
from cachepact.protocol.sealed.book import Book, Solution
from cachepact.protocol.sealed.canonical import canonical_policy
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.verdicts import Verdict


@dataclass(frozen=True, eq=False)
class Award:
    """A policy from which every party gains.

    Attributes:
        common: The discount, if it was open.
        merit: The log Nash product, up to a constant.
        basis: The policy for which the CDNs fill their static caches, if not as today.
        tangents: The CDNs for which the ``gap`` covers only the tangent at the policy.
    """

    policy: Sparse
    common: float | None
    merit: float
    gap: float
    basis: Sparse | None = None
    tangents: tuple[str, ...] = ()


def exact_award(solution: Solution) -> Award:
    """Return the Nash point of bids that hold for every policy."""
    return _award(solution, canonical_policy(solution), solution.problem.common)


def _award(solution: Solution, policy: Sparse, common: float | None) -> Award:
    book = solution.problem.book
    gains, objective = book.gains(policy, common), book.objective
    point = objective.point(gains, 0.0, solution.point.prices, solution.point.weights)
    is_deal = bool((gains > objective.least).all())
    gap = solution.log_bound - point.log_product if is_deal else math.inf
    return Award(policy, common, point.merit, gap)


class Search:
    def __init__(self, book: Book, *, refills: bool) -> None:
        self._book, self._refills = book, refills
        self._tangents = tuple(name for name, bid in book.bids.items() if bid.is_tangent)

    def run(self) -> Exchange[Award | Verdict]:
        best, solution = None, self._book.solve()
        for _ in range(MAX_SHOWN):
            policy, common = canonical_policy(solution), solution.problem.common
            solution = (yield from self._rebid(policy)).solve()
            award = _award(solution, policy, common)
            if award.gap < math.inf and (best is None or award.merit > best.merit):
                best = award
        if best is None:
            return verdicts.NOT_FOUND_ON_LRU if self._tangents else verdicts.NOT_FOUND_WITH_CACHES
        yield from self._rebid(best.policy)
        return replace(best, basis=best.policy if self._refills else None, tangents=self._tangents)

    def _rebid(self, policy: Sparse) -> Exchange[Book]:
        tenders: dict[str, Request] = {}
        for name, part in self._book.slices.items():
            if self._refills or name in self._tangents:
                own = part.restrict(policy)
                at = own if name in self._tangents else None
                tenders[name] = Tender(Setting((), own if self._refills else None, at))
        return self._book.entered((yield from ask(tenders, Bid)))
