"""Sealed bids on the deals that the importers and place weights make."""

import math

import pytest

import cachepact
from tests.importers.cdn.video import deal_of, draw_views, import_cdn, import_cp, served
from tests.places import SmallDeal
from tests.protocol.sealed.helpers import arbitrated, sealed

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


def product_of(negotiation, outcome):
    return math.prod(own.gain for own in negotiation.party_outcomes(outcome).values())


def test_ranked_lists_reach_the_central_optimum():
    agreed = 0
    for seed in range(4):
        deal = cachepact.make_deal(**SmallDeal(seed).tables())
        (negotiation, outcome), central = sealed(deal), cachepact.ccr(deal)
        assert outcome.status == central.status
        if outcome.policy is not None:
            agreed += 1
            assert product_of(negotiation, outcome) == pytest.approx(central.nash_product, rel=1e-6)
    assert agreed


@pytest.mark.slow
def test_video_behind_a_shield():
    views = draw_views()
    cdn = import_cdn(served(views, shield=7e8), shield_cost=3)
    deal = deal_of(cdn, import_cp(views, sizes=cdn.sizes))
    negotiation, outcome = sealed(deal)
    assert product_of(negotiation, outcome) >= 0.85 * cachepact.ccr(deal).nash_product
    assert negotiation.party_outcomes(outcome)["cdn"].interval[0] > 0
    assert arbitrated(deal, negotiation, outcome.policy, outcome.discounts) <= outcome.gap
