"""Small deals on LRU caches

Each negotiation's product is given as a part of that of `solve`. The deals are `demo --policy lru`
and random ones: 10 to 100 users, 300 to 2,000 titles, 1 to 9 caches and a discount of 0.1 to 0.3,
half of them on MovieLens. The first 30 on which `solve` agrees count, and none was used for tuning.
The floors are at 90% of today's relevance. The target is 0.95 in 29 of 30.
"""

import math
from dataclasses import replace
from itertools import count, islice
from statistics import median

import numpy as np

import cachepact
from benchmarks import deals
from benchmarks.harness import table
from cachepact.bargaining.in_memory import InMemoryNegotiation

DEALS = 30


def scenarios():
    yield cachepact.deal_scenario(policy="lru").deal()
    for seed in count(1000):
        rng = np.random.default_rng(seed)
        users = int(rng.choice([10, 20, 50, 100]))
        yield (deals.movielens if seed % 2 else cachepact.deal_scenario)(
            users=users,
            items=int(rng.choice([300, 1000, 2000])),
            caches=int(rng.choice([1, 3, 9] if users > 20 else [1, 2])),
            discount=float(rng.choice([0.1, 0.2, 0.3])),
            policy="lru",
            seed=seed,
        ).deal()


def with_floors(deal):
    agenda, relevance = deal.provider.agenda, deal.provider.relevance
    floor = 0.9 * agenda.per_user(agenda.baseline, relevance[agenda.baseline]) / agenda.slots
    return replace(deal, provider=replace(deal.provider, floor=floor))


def solved(candidates):
    """The first deals on which ``solve`` agrees, each with its product."""
    pairs = ((deal, cachepact.ccr(deal)) for deal in candidates)
    return list(islice(((d, b.nash_product) for d, b in pairs if b.status == "agreed"), DEALS))


def negotiated(deal, *, survey=True):
    """The product of a negotiation in one process, which is 0 without a deal, and its rounds."""
    negotiation = InMemoryNegotiation(deal)
    negotiation.parties["cp"].allows_survey = survey
    outcome = negotiation.run()
    if outcome.status != "agreed":
        return 0.0, outcome.rounds
    gains = (own.gain for own in negotiation.party_outcomes(outcome).values())
    return math.prod(gains), outcome.rounds


def row(name, cases, **options):
    products, rounds = zip(*(negotiated(deal, **options) for deal, _ in cases), strict=True)
    ratios = np.divide(products, [central for _, central in cases])
    figures = (f"{value:.3f}" for value in (np.median(ratios), ratios.min(), ratios[0]))
    return [name, f"{(ratios >= 0.95).sum()} of {len(cases)}", *figures, f"{median(rounds):g}"]


def run():
    plain = solved(scenarios())
    rows = [
        row("With the survey", plain),
        row("`survey = false`", plain, survey=False),
        row("With floors, so no survey", solved(map(with_floors, scenarios()))),
    ]
    return table(["Deals", "At least 0.95", "Median", "Lowest", "The demo", "Median rounds"], rows)
