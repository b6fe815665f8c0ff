"""What the problems that are not convex share: the search over discounts, and the final bound."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cachepact.arrays import Floats
from cachepact.bargaining.central.ccr import hopeless, product_bound
from cachepact.bargaining.central.joint import JointProblem
from cachepact.bargaining.central.market import LinearGains, Market
from cachepact.bargaining.central.result import SolvedDeal
from cachepact.protocol import verdicts
from cachepact.protocol.cache_labels import relabel
from cachepact.protocol.central.frontier import NashPoint
from cachepact.protocol.messages import Setting
from cachepact.protocol.result import LINEARISATION, CurvePoint, relative_curve
from cachepact.protocol.search import next_discount, normalise_by_power
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP


@dataclass(frozen=True, eq=False)
class PlacementSolution:
    """The best policy found at one placement.

    Attributes:
        linearised_at: With reactive caches, that policy. ``linear`` is then the tangent there, and
            ``point`` has the policy's exact gains, with the gap to the tangent's Nash point.
    """

    linear: LinearGains
    point: NashPoint
    linearised_at: Sparse | None = None

    @classmethod
    def at(
        cls, market: Market, discounts: tuple[float, ...], placements: Mapping[str, Floats] | None
    ) -> "PlacementSolution":
        linear = market.at(discounts, placements)
        return cls(linear, linear.solve())

    @property
    def policy(self) -> Sparse:
        return self.linearised_at or self.linear.policy(self.point.prices, self.point.weights)


def higher(first: PlacementSolution, second: PlacementSolution) -> PlacementSolution:
    return second if second.point.merit > first.point.merit else first


def over_discounts(
    market: Market,
    method: str,
    search: Callable[[Market, tuple[float, ...]], PlacementSolution],
    first: Callable[[], object] = lambda: None,
) -> SolvedDeal:
    """Search at the terms' discounts or, if those are open, at several, from the ``first``."""
    terms = market.terms
    if not terms.is_open:
        return conclude(method, search(market, terms.discounts()))
    span, start = terms.common_range, first()
    curve: dict[float, float] = {}
    best = None
    discount = start if isinstance(start, float) else next_discount({}, span, span)
    while discount is not None:
        solution = search(market, terms.discounts(discount))
        curve[discount], best = solution.point.log_product, higher(best or solution, solution)
        discount = next_discount(normalise_by_power(curve, terms), span, span)
    assert best is not None
    return conclude(method, best, relative_curve(curve))


def conclude(
    method: str, solution: PlacementSolution, curve: tuple[CurvePoint, ...] = ()
) -> SolvedDeal:
    """Return the result of a search, with a bound over all that the caches could hold."""
    linear, point, market = solution.linear, solution.point, solution.linear.market
    label = market.reactive_label

    def result(verdict: verdicts.Verdict, **figures: Any) -> SolvedDeal:
        verdict = replace(verdict, reason=relabel(verdict.reason, label))
        return SolvedDeal.of(method, verdict, linear, point, **{"curve": curve, **figures})

    if point.gap is not None:
        log_bound = JointProblem(linear, point.gradient).log_bound()
        if solution.linearised_at is None:
            bound = product_bound(max(log_bound, point.log_product + point.gap))
            return result(verdicts.FAIR, gap=point.gap, bound=bound)
        if log_bound < point.log_product - 1e-9:
            raise ArithmeticError("the bound is below the Nash product that it should bound")
        if declined := _declined(linear, solution.linearised_at):
            return result(declined, curve=())
        return result(
            verdicts.LOCALLY_FAIR,
            gap=point.gap,
            gap_covers=relabel(LINEARISATION, label),
            bound=product_bound(log_bound),
            _policy=solution.linearised_at,
        )
    unable = [CP] if CP in hopeless(market) else []
    for name, cdn in market.cdns.items():
        lowest = market.terms.common_range[0] if curve else cdn.offer.low
        most = cdn.ceiling(Setting((lowest,)), any_placement=True) - cdn.outside
        if most < linear.gains[name].negligible:
            unable.append(name)
    if unable:
        return result(verdicts.cannot_gain(unable, len(market.cdns)))
    if not curve and JointProblem(linear, point.gradient).log_bound() == -math.inf:
        return result(verdicts.NO_PLACEMENT)
    if market.is_nonlinear:
        return result(verdicts.NOT_FOUND_ON_LRU)
    return result(verdicts.NOT_FOUND_WITH_CACHES)


def _declined(linear: LinearGains, policy: Sparse) -> verdicts.Verdict | None:
    """Give the verdict if some CDN would not sign the policy, though its model gains."""
    cdns, figures = linear.market.cdns, {}
    for name in linear.placements:
        if objection := cdns[name].objection(linear.gains[name], policy):
            figures[name] = objection
    return verdicts.declined([*figures], len(cdns), [*figures.values()]) if figures else None
