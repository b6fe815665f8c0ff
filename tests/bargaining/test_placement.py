"""Re-placing the caches, against a search that works out every saving from (3.2) every time."""

from dataclasses import replace

import numpy as np
import pytest

from cachepact.bargaining.placement import Caches
from cachepact.protocol.sparse import Sparse
from tests.bargaining.helpers import random_deal, random_policy

ITEMS = 400


def case(seed):
    """Caches that hold a small part of the catalogue, so that most items are ruled out."""
    deal, rng = random_deal(seed, users=12, items=ITEMS, caches=4), np.random.default_rng(seed)
    network, agenda = deal.networks["cdn"], deal.provider.agenda
    capacity = rng.uniform(0, 40, 4) * (rng.random(4) < 0.9)
    today = network.placement * capacity / network.capacity
    network = replace(network, capacity=capacity, placement=today.clip(max=1))
    return network, agenda, random_policy(agenda, rng)


def unit_costs(network, agenda, policy, placement):
    """For each item, the cost of all its requests, for a unit of size."""
    costs = np.zeros(ITEMS)
    for user, weight in enumerate(agenda.weight):
        pairs = slice(*agenda.offsets[user : user + 2])
        requests = weight * (1 - agenda.follow[user]) * network.popularity
        requests[agenda.item[pairs]] += agenda.slot_weight[user] * policy[pairs]
        for link in range(*network.link_offsets[user : user + 2]):
            share = placement[:, network.link_cache[link]]
            costs += requests * share * network.link_cost[link]
            requests = requests * (1 - share)
        costs += requests * network.origin_cost[user]
    return costs


def refilled(network, agenda, policy, start, parts):
    placement = start.copy()
    for part in parts:
        for cache, room in enumerate(part * network.capacity):
            placement[:, cache] = 1
            saving = -unit_costs(network, agenda, policy, placement)
            placement[:, cache] = 0
            saving += unit_costs(network, agenda, policy, placement)
            for item in np.argsort(-saving):
                if room <= 0:
                    break
                placement[item, cache] = min(1, room / agenda.size[item])
                room -= agenda.size[item]
    return placement


def sparse(policy):
    return Sparse(np.flatnonzero(policy), policy[policy > 0])


@pytest.mark.parametrize("seed", range(12))
def test_the_placement_is_that_of_refilling_from_every_saving(seed):
    network, agenda, policy = case(seed)
    caches, today = Caches(network, agenda), network.placement
    parts = [*np.arange(1, 6) / 6, *[1] * 5]
    expected = refilled(network, agenda, policy, np.zeros_like(today), parts)
    assert caches.place(sparse(policy)) == pytest.approx(expected, abs=1e-9)
    expected = refilled(network, agenda, policy, today, [1] * 5)
    assert caches.improve(sparse(policy), today) == pytest.approx(expected, abs=1e-9)
    cost = agenda.size @ unit_costs(network, agenda, policy, expected)
    assert caches.cost(sparse(policy), expected) == pytest.approx(cost)


@pytest.mark.parametrize("popularity", [0.0, 1 / ITEMS])
def test_of_items_that_save_the_same_today_s_stay(popularity):
    deal = random_deal(0, users=3, items=ITEMS, caches=1, sized=False)
    agenda, today = deal.provider.agenda, np.zeros((ITEMS, 1))
    asked = np.unique(agenda.item[agenda.baseline])
    today[np.setdiff1d(np.arange(ITEMS), asked)[-30:]] = 1
    network = replace(
        deal.networks["cdn"],
        capacity=np.array([30.0]),
        placement=today,
        popularity=np.full(ITEMS, popularity),
    )
    placed = Caches(network, agenda).improve(agenda.baseline_policy, today)
    assert placed[asked].all()
    assert (placed * today).sum() == 30 - len(asked)


def test_a_placement_does_not_depend_on_the_ones_before_it():
    network, agenda, policy = case(0)
    used = Caches(network, agenda)
    used.place(agenda.baseline_policy)
    assert np.array_equal(used.place(sparse(policy)), Caches(network, agenda).place(sparse(policy)))
