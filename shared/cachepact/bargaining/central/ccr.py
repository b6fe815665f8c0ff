"""CCR, (3.9) to (3.11): the exact Nash bargaining solution with the caches as they are."""

import math
from dataclasses import replace

from cachepact.bargaining.central.market import Market
from cachepact.bargaining.central.result import Solution, SolvedDeal
from cachepact.protocol import verdicts
from cachepact.protocol.central.discounts import search_range
from cachepact.protocol.central.frontier import NashPoint
from cachepact.protocol.result import relative_curve
from cachepact.protocol.terms import CP, Terms

_OTHER_GAP = 1e-9
"""For the solutions other than Nash's."""


def solve_ccr(market: Market, solution: Solution = "nash") -> SolvedDeal:
    """Solve CCR. An open discount is chosen by the Nash product, whatever the ``solution``."""
    curve: dict[float, NashPoint] = {}
    terms, common, ceiling = market.terms, None, -math.inf
    if terms.is_open:
        curve, ceiling = _search_range(market, terms)
        common = max(curve, key=lambda discount: curve[discount].merit)
    linear = market.at(terms.discounts(common))
    point = linear.solve()
    tried = relative_curve({discount: found.log_product for discount, found in curve.items()})
    if point.gap is None:
        verdict = verdicts.NOT_FOUND_IN_RANGE if ceiling > -math.inf else _explain(market)
        return SolvedDeal.of("ccr", verdict, linear, point, curve=tried)
    gap = max(point.gap, ceiling - point.log_product)
    bound = product_bound(point.log_product + gap)
    nash = SolvedDeal.of("ccr", verdicts.FAIR, linear, point, gap=gap, bound=bound, curve=tried)
    if solution == "nash":
        return nash
    point = nash.other_points([solution], _OTHER_GAP)[solution]
    return replace(nash, solution=solution, gap=point.gap, _point=point)


def product_bound(log_bound: float) -> float | None:
    return math.exp(log_bound) if abs(log_bound) < 700 else None


def hopeless(market: Market) -> list[str]:
    """Return the parties that cannot gain at all, each at the discount that suits it best."""
    terms = market.terms
    if not terms.is_open:
        return market.at(terms.discounts()).hopeless()
    low, high = (market.at(terms.discounts(end)).hopeless() for end in terms.common_range)
    return [party for party in high if party == CP] + [party for party in low if party != CP]


def _search_range(market: Market, terms: Terms) -> tuple[dict[float, NashPoint], float]:
    return search_range(lambda d: market.at(terms.discounts(d)), market.terms.common_range)


def _explain(market: Market) -> verdicts.Verdict:
    """Say why there is no deal, and which CDNs block it."""
    terms, names = market.terms, list(market.cdns)
    if unable := hopeless(market):
        return verdicts.cannot_gain(unable, len(names))

    def has_deal(others: Terms) -> bool:
        if not terms.is_open:
            return market.at(others.discounts()).solve().gap is not None
        return any(point.gap is not None for point in _search_range(market, others)[0].values())

    blockers = [name for name in names if len(names) > 1 and has_deal(terms.without([name]))]
    return verdicts.NOT_TOGETHER.blocked_by(blockers)
