"""What a party is sent depends on the other's numbers only through the optimum."""

from dataclasses import replace

import numpy as np
import pytest

from cachepact.experiments.scenarios.deal import deal_scenario
from tests.bargaining.helpers import gains_of, log_product, optimum, random_deal
from tests.protocol.sealed.helpers import dense, sealed, shown_to, with_provider


def tied(seed, cdns):
    """Users of one weight, three revenues and two costs, so that many policies are optimal."""
    deal = deal_scenario(users=60, items=40, caches=2, cache_size=0.1, cdns=cdns, seed=seed).deal()
    agenda, rng = deal.provider.agenda, np.random.default_rng(seed)
    revenue = rng.choice([0.15, 0.18], agenda.pairs)
    revenue[agenda.baseline] = 0.21
    networks = {
        name: replace(own, link_cost=0 * own.link_cost + 0.005)
        for name, own in deal.networks.items()
    }
    agenda = replace(agenda, follow=np.ones(60))
    return replace(with_provider(deal, agenda=agenda, revenue=revenue), networks=networks)


def other_margins(deal, outcome, rng, *, keep):
    """Shift each user's revenues, and lower those of new pairs but for the ones to ``keep``."""
    agenda = deal.provider.agenda
    is_unused = (dense(deal, outcome) == 0) & ~keep
    is_unused[agenda.baseline] = False
    shift = np.repeat(rng.uniform(0, 0.3, len(agenda.users)), np.diff(agenda.offsets))
    revenue = deal.provider.revenue + shift - is_unused * rng.uniform(0, 0.1, agenda.pairs)
    return with_provider(deal, revenue=revenue)


def other_costs(deal, outcome, rng):
    """Drop from the caches what no list shows. Where sizes are equal, shift each user's costs."""
    agenda, networks = deal.provider.agenda, {}
    is_used = np.zeros(len(agenda.items), bool)
    is_used[agenda.item[np.append(outcome.policy.index, agenda.baseline)]] = True
    for name, own in deal.networks.items():
        shift = rng.uniform(0, 0.02, len(own.origin_cost)) * (np.ptp(agenda.size) == 0)
        networks[name] = replace(
            own,
            placement=own.placement * is_used[:, None],
            origin_cost=own.origin_cost + shift,
            link_cost=own.link_cost + np.repeat(shift, np.diff(own.link_offsets)),
        )
    return replace(deal, networks=networks)


@pytest.mark.parametrize(("cdns", "discount"), [(1, None), (3, None), (1, "0.05:0.5")])
def test_numbers_that_leave_the_optimum_alone_change_no_bit(cdns, discount):
    rng, compared, fractional = np.random.default_rng(0), 0, 0
    for seed in range(4 if discount else 16):
        deal = random_deal(seed, cdns=cdns, users=12, items=60)
        first = sealed(deal, discount=discount)
        if (outcome := first[1]).policy is None:
            continue
        compared, fractional = compared + 1, fractional + (outcome.policy.value < 1).any()
        changed = other_margins(deal, outcome, rng, keep=np.False_)
        second = sealed(changed, discount=discount, seed=b"other")
        for cdn in deal.terms.names:
            assert shown_to(cdn, *second) == shown_to(cdn, *first)
        assert not np.allclose(*(own[0].bids["cp"].coefficient for own in (first, second)))
        third = sealed(other_costs(deal, outcome, rng), discount=discount, seed=b"third")
        assert shown_to("cp", *third) == shown_to("cp", *first)
    assert compared >= 3
    assert fractional


@pytest.mark.parametrize("cdns", [1, 2])
def test_a_tie_is_settled_by_position_with_few_fractions(cdns):
    rng = np.random.default_rng(1)
    for seed in range(3):
        deal = tied(seed, cdns)
        first = sealed(deal)
        policy = dense(deal, first[1])
        assert log_product(gains_of(deal, policy)) == pytest.approx(optimum(deal), abs=1e-6)
        assert ((policy > 0) & (policy < 1)).sum() <= 2 * cdns
        changed = other_margins(deal, first[1], rng, keep=deal.provider.revenue > 0.16)
        second = sealed(changed, seed=b"other")
        assert shown_to(deal.terms.names[0], *second) == shown_to(deal.terms.names[0], *first)


def test_no_deal_looks_the_same_whoever_causes_it():
    deal = deal_scenario(users=10, items=40, caches=2, cache_size=0.1).deal()
    revenue = deal.provider.revenue.copy()
    revenue[deal.provider.agenda.baseline] += 1
    empty = replace(deal.networks["cdn"], placement=0 * deal.networks["cdn"].placement)
    runs = (
        sealed(with_provider(deal, revenue=revenue)),
        sealed(replace(deal, networks={"cdn": empty})),
    )
    assert runs[0][1].status == "no_deal"
    for party in ("cp", "cdn"):
        assert shown_to(party, *runs[0]) == shown_to(party, *runs[1])
