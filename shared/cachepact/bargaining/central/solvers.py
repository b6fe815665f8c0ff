"""The choice among the central solvers."""

from cachepact.bargaining.central.ccr import solve_ccr
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.central.result import Bargain


def solve(market: Market) -> Bargain:
    """By the method that suits the market's mode and caches."""
    if market.mode == "dcr" and not market.is_nonlinear:
        return solve_ccr(market)
    # These need the planning core, which is slow to import.
    from cachepact.bargaining.central import ccrcache, local, lru

    method = "ccr" if market.mode == "dcr" else "ccrcache"
    if market.is_nonlinear:
        return local.over_discounts(market, method, lru.search)
    return local.over_discounts(market, method, ccrcache.search, lambda: solve_ccr(market).discount)
