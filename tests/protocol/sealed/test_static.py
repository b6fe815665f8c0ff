"""Sealed bids on static caches, against cvxpy on the thesis's formulas."""

import pytest

from cachepact.bargaining.in_memory import InMemorySealed
from tests.bargaining.helpers import DEALS, gains_of, log_product, optimum, random_deal


@pytest.mark.parametrize(("seed", "cdns"), DEALS)
def test_the_deal_is_the_central_optimum(seed, cdns):
    deal = random_deal(seed, cdns=cdns)
    negotiation = InMemorySealed(deal)
    outcome, best = negotiation.run(), optimum(deal)
    assert outcome.status == ("no_deal" if best is None else "agreed")
    if best is not None:
        gains = gains_of(deal, outcome.policy.dense(deal.provider.agenda.pairs))
        assert log_product(gains) == pytest.approx(best, abs=1e-6)
        assert outcome.gap == 1e-6
        negotiation.party_outcomes(outcome)
