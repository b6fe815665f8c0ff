"""Deals on LRU caches

MovieLens with 610 users, 3,000 items and 9 caches. "Static" is the CCR deal for static caches of
the same size, and "LRU" the deal from `solve ccr` with `policy = lru`. Each is replayed with a
million requests on libCacheSim's LRU and S3-FIFO, after 200,000 to warm them. Gains are the CDN's,
on all requests, as a share of its profit before; their 95% intervals are within ±0.2 points. The
Nash products are those simulated on LRU. The private form runs in one process. It needs the
`replay` extra.
"""

import math
from dataclasses import replace
from statistics import median

import cachepact
from benchmarks import deals
from benchmarks.harness import table
from benchmarks.pages import Figures
from cachepact.bargaining.deal import AgreedPolicy
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.experiments.replay.deals import deal_traces
from cachepact.experiments.replay.reactive import by_libcachesim

WARM_UP, REQUESTS = 200_000, 1_000_000


def on_lru(deal):
    return replace(deal, networks={"cdn": deal.networks["cdn"].static_as("lru")})


def simulated(deal, discount, policy, kind, known):
    """The CDN's gain as a share of its profit, and the Nash product. ``known`` keeps today's."""
    agreed = AgreedPolicy("dcr", (discount,), policy, {"cdn": deal.networks["cdn"].placement})
    before, after = deal_traces(deal, agreed, WARM_UP + REQUESTS, 0)

    def profits(trace):
        tally = trace.tally(by_libcachesim(trace, kind, WARM_UP).served)
        return [tally[f"{party} profit"].value[WARM_UP:].mean() for party in ("CP", "CDN")]

    if kind not in known:
        known[kind] = profits(before)
    cp, cdn = (new - old for new, old in zip(profits(after), known[kind], strict=True))
    return cdn / known[kind][1], cp * cdn


def share(party_outcome):
    return party_outcome.gain / party_outcome.profit_before


def run():
    forecasts, products, lifts = [], [], {}
    for size in (0.005, 0.03):
        static = deals.movielens(users=610, items=3000, cache_size=size).deal()
        deal, known = on_lru(static), {}
        for discount in (0.1, 0.2, 0.3):
            case = [f"{size:.1%}", discount]
            old = cachepact.ccr(static, discount=discount).sparse_policy
            central = cachepact.ccr(deal, discount=discount)
            negotiation = InMemoryNegotiation(deal, discount=discount)
            outcome = negotiation.run()
            settled = negotiation.party_outcomes(outcome)
            (old_gain, old_product), (gain, product), (signed_gain, signed_product) = (
                simulated(deal, discount, policy, "LRU", known)
                for policy in (old, central.sparse_policy, outcome.policy)
            )
            s3fifo, _ = simulated(deal, discount, central.sparse_policy, "S3FIFO", known)
            forecast = share(central.settlements["cdn"])
            gains = old_gain, forecast, gain, s3fifo, share(settled["cdn"]), signed_gain
            forecasts.append([*case, *(f"{value:+.1%}" for value in gains)])
            lifts[size, discount] = product / old_product
            private = math.prod(own.gain for own in settled.values()) / central.nash_product
            products.append(
                [
                    *case,
                    f"{product / old_product:.2f}",
                    f"{central.bound / old_product:.1f}",
                    f"{signed_product / old_product:.2f}",
                    f"{private:.3f}",
                    outcome.rounds,
                    f"{outcome.gap:.0e}",
                ]
            )
    ends = [lift for (_, discount), lift in lifts.items() if discount != 0.2]
    first = ["Caches", "Discount", "Static deal on LRU", "LRU deal: forecast", "on LRU"]
    second = ["Caches", "Discount", "Product over the static deal's", "Proven bound", "In private"]
    section = "\n\n".join(
        [
            table([*first, "on S3-FIFO", "In private: forecast", "on LRU"], forecasts),
            table([*second, "Private over central", "Rounds", "Gap"], products),
            f"The median product is {median(lifts.values()):.2f} times the static deal's, and "
            f"{median(ends):.2f} over the discounts 0.1 and 0.3 alone. The median of the rounds is "
            f"{median(row[-2] for row in products):g}, against a target of 35. {scenario_one()}",
        ]
    )
    return Figures(section, {"lift": f"{min(lifts.values()):.1f} to {max(lifts.values()):.1f}"})


def scenario_one():
    static = deals.movielens().deal()
    before, gain = cachepact.ccr(static).settlements["cdn"].on_lru
    deal = on_lru(static)
    central, private = cachepact.ccr(deal), InMemoryNegotiation(deal).run()
    return (
        f"On Scenario I at a discount of 0.3, the static deal would bring the CDN "
        f"{gain / before:+.1%} on LRU caches. With `policy = lru`, `solve` ends as "
        f"`{central.status}` and the negotiation as `{private.status}`."
    )
