"""The quality of a deal by sealed bids

Each deal is on MovieLens. "Shown" counts the policies that the CDN sees. The search was tuned on
deals like these.
"""

import math

import cachepact
from benchmarks import deals
from benchmarks.harness import table
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.protocol.engine import Options

LARGER = {"users": 610, "items": 3000}
CASES = [
    ("static", "dcr", {}, (0.3, "auto")),
    ("static, 3 CDNs", "dcr", {"cdns": 3}, (0.3,)),
    ("static", "ccrcache", {"cache_size": 0.05}, (0.1, 0.2, 0.3, 0.4)),
    ("static", "ccrcache", {"cache_size": 0.005}, (0.1, 0.2, 0.3, 0.4)),
    ("static", "ccrcache", {"cache_size": 0.005, **LARGER}, (0.1, 0.3)),
    ("LRU", "dcr", {"cache_size": 0.005, "policy": "lru", **LARGER}, (0.1, 0.2, 0.3)),
    ("LRU", "dcr", {"cache_size": 0.03, "policy": "lru", **LARGER}, (0.1, 0.2, 0.3)),
]


def measure(deal, mode, discount):
    """The sealed deal's product over the central one's, its signed gap and the policies shown."""
    central = (cachepact.ccr if mode == "dcr" else cachepact.ccrcache)(deal, discount=discount)
    negotiation = InMemorySealed(deal, Options(mode), discount)
    outcome = negotiation.run()
    gains = (own.gain for own in negotiation.party_outcomes(outcome).values())
    settings = (request.setting for request in negotiation.sent[deal.terms.names[0]])
    shown = (policy for own in settings if (policy := own.basis or own.linearised_at))
    count = len({(p.index.tobytes(), p.value.tobytes()) for p in shown})
    return math.prod(gains) / central.nash_product, outcome.gap, count + (not outcome.gap_covers)


def run():
    rows = []
    for caches, mode, parameters, discounts in CASES:
        deal = deals.movielens(**parameters).deal()
        ratios, gaps, shown = zip(*(measure(deal, mode, d) for d in discounts), strict=True)
        size, digits = parameters.get("cache_size"), 7 if max(shown) == 1 else 3
        rows.append(
            [
                f"`{mode}`",
                f"{caches}, {size:.1%}" if size else caches,
                len(deal.provider.agenda.users),
                ", ".join(map(str, discounts)),
                ", ".join(f"{ratio:.{digits}f}" for ratio in ratios),
                f"{max(gaps):g}",
                max(shown),
            ]
        )
    header = ["Mode", "Caches", "Users", "Discounts", "Sealed over central", "Widest gap", "Shown"]
    return table(header, rows)
