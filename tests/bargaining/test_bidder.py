"""A bid states the gain, and hides its levels and its unit."""

from dataclasses import replace

import numpy as np
import pytest

from cachepact.bargaining.bidder import BLUR, Bidder
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.bargaining.order import Order
from cachepact.errors import Refusal
from cachepact.limits import MAX_SHOWN
from cachepact.protocol.messages import Confirm, Probe, Setting, Tender
from cachepact.protocol.sparse import Sparse
from tests.bargaining.helpers import (
    che_gains,
    cut,
    linear_gains,
    lru_deal,
    random_deal,
    random_policy,
)
from tests.protocol.sealed.helpers import plain, with_provider

FIRST = Tender(Setting(()))


def bid_of(deal, party="cp", seed=b"", discount=None):
    return InMemorySealed(deal, discount=discount).bidder(party, seed).answer(FIRST)


@pytest.mark.parametrize("party", ["cp", "cdn"])
@pytest.mark.parametrize("seed", range(3))
def test_a_bid_is_the_gain_in_one_unit_at_every_discount(party, seed):
    deal, rng, units = random_deal(seed), np.random.default_rng(0), []
    bid = bid_of(deal, party, discount="auto")
    for discount in (0.1, 0.2, 0.7):
        policy = random_policy(deal.provider.agenda, rng)
        margin, constant = linear_gains(deal, (discount,))[party]
        stated = (bid.coefficient + discount * bid.slope) @ policy + bid.constant
        units.append(stated / (margin @ policy + constant))
    assert units[0] > 0
    assert units == pytest.approx([units[0]] * 3, rel=1e-9)


def test_a_bid_does_not_show_the_currency_the_traffic_or_a_rows_level():
    deal = random_deal(2, users=12)
    agenda, bid = deal.provider.agenda, bid_of(deal)
    busier = with_provider(deal, agenda=replace(agenda, weight=1e3 * agenda.weight))
    for other in (random_deal(2, users=12, money=137.0), busier):
        assert bid_of(other).coefficient == pytest.approx(bid.coefficient, rel=1e-9, abs=1e-6)
    shift = np.repeat(np.linspace(0, 0.2, 12), np.diff(agenda.offsets))
    shifted = bid_of(with_provider(deal, revenue=deal.provider.revenue + shift))
    one, other = (own.coefficient / np.abs(own.coefficient).max() for own in (bid, shifted))
    assert one == pytest.approx(other, abs=1e-12)
    assert bid.constant == shifted.constant == bid_of(deal, "cdn").constant == 0


def test_the_seed_alone_decides_the_scale():
    deal = random_deal(2)
    assert plain(bid_of(deal, seed=b"a")) == plain(bid_of(deal, seed=b"a"))
    scales = [np.abs(bid_of(deal, seed=bytes([n])).coefficient).max() for n in range(30)]
    assert BLUR / 2 < max(scales) / min(scales) < BLUR


def test_a_floor_shows_neither_its_level_nor_the_scale_of_relevance():
    deal = random_deal(2, users=12, items=30)
    provider, agenda = deal.provider, deal.provider.agenda
    lengths, rng = np.diff(agenda.offsets), np.random.default_rng(0)
    floor = np.add.reduceat(provider.relevance, agenda.offsets[:-1]) / lengths
    floor[:2] = -np.inf, -1.0
    bid = bid_of(with_provider(deal, floor=floor))
    assert not bid.floor[: agenda.offsets[2]].any()
    scale, shift = rng.uniform(1, 9, (2, 12))
    relevance = provider.relevance * np.repeat(scale, lengths) + np.repeat(shift, lengths)
    other = bid_of(with_provider(deal, floor=floor * scale + shift, relevance=relevance))
    assert other.floor == pytest.approx(bid.floor, abs=1e-12)
    assert np.abs(bid.floor).max() == pytest.approx(1)
    assert bid_of(with_provider(deal, floor=np.full(12, -1.0))).floor is None


def test_requests_and_bids_are_in_the_secret_order():
    deal, rng = cut(lru_deal(3)), np.random.default_rng(0)
    agenda, party = deal.provider.agenda, InMemorySealed(deal, discount="auto").parties["cdn"]
    order, policy = Order.drawn(agenda.offsets, rng.bytes), Sparse.of(random_policy(agenda, rng))
    own = Bidder(party, [party.offer], b"").answer(Tender(Setting((), None, policy)))
    tender = Tender(Setting((), None, order.move(policy)))
    moved = Bidder(party, [party.offer], b"", order).answer(tender)
    for name in ("coefficient", "slope"):
        expected = order.move(Sparse(np.arange(agenda.pairs), getattr(own, name))).value
        assert np.array_equal(getattr(moved, name), expected)
    assert moved.constant == own.constant


def test_tangents_are_exact_in_one_unit_and_below_the_ceiling():
    deal, rng = lru_deal(3), np.random.default_rng(0)
    bidder = InMemorySealed(cut(deal)).bidder("cdn")
    ceiling = bidder.answer(Tender(Setting(()), is_ceiling=True))
    for _ in range(3):
        policy = random_policy(deal.provider.agenda, rng)
        bid = bidder.answer(Tender(Setting((), None, Sparse.of(policy))))
        true = bidder.scale * che_gains(deal, policy)["cdn"]
        assert bid.is_tangent
        assert bid.coefficient @ policy + bid.constant == pytest.approx(true, rel=1e-6)
        assert ceiling.coefficient @ policy + ceiling.constant >= true


def test_a_cdn_bids_at_few_policies_and_answers_nothing_else():
    deal, rng = cut(lru_deal(3)), np.random.default_rng(0)
    negotiation, agenda = InMemorySealed(deal), deal.provider.agenda
    bidder, today = negotiation.bidder("cdn"), agenda.baseline_policy
    policies = [Sparse.of(random_policy(agenda, rng)) for _ in range(MAX_SHOWN + 1)]
    for policy in (*policies[:-1], policies[0]):
        bidder.answer(Tender(Setting((), None, policy)))
    for answer, request, fault in [
        (bidder.answer, Tender(Setting((), None, policies[-1])), "no more than 12 policies"),
        (bidder.answer, Probe(Setting((0.3,))), "no such request"),
        (bidder.answer, Tender(Setting((0.3,))), "no discount"),
        (bidder.answer, Tender(Setting((), policies[0])), "do not let the caches be re-placed"),
        (negotiation.bidder("cp").answer, Tender(Setting((), None, today)), "no caches"),
        (negotiation.bidder("cp").answer, Confirm(Setting((0.3,)), today), "gain is linear"),
        (negotiation.parties["cp"].answer, FIRST, "takes no sealed bids"),
    ]:
        with pytest.raises(Refusal, match=fault):
            answer(request)
