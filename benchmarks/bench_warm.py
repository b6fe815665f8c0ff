"""Warm starts

After a negotiation of Scenario I, 5% of the scores are redrawn, or nudged by up to 5%. Today's
lists are made anew or kept. The rounds of a cold and a warm start are given for each seed. The LRU
deals have 610 users.
"""

import math
from dataclasses import replace

import numpy as np

from benchmarks import deals
from benchmarks.harness import table
from cachepact.bargaining.in_memory import InMemoryNegotiation

CHANGED = 0.05


def changed(scenario, seed, how):
    rng, scores = np.random.default_rng(seed), scenario.cp["scores"]
    relevance = np.array(scores["relevance"])
    at = rng.choice(len(relevance), round(CHANGED * len(relevance)), replace=False)
    if how == "redrawn":
        relevance[at] = rng.choice(relevance, len(at))
    else:
        relevance[at] = (relevance[at] * rng.uniform(0.95, 1.05, len(at))).clip(0, 1)
    scores = {**scores, "relevance": relevance, "revenue": 0.15 + 0.09 * relevance}
    return replace(scenario, cp={**scenario.cp, "scores": scores})


def negotiate(deal, precedent=None):
    """The rounds, the Nash product, and the precedent that is left."""
    negotiation = InMemoryNegotiation(deal)
    *_, state = negotiation.states(negotiation.engine.start(precedent))
    settled = negotiation.party_outcomes(negotiation.engine.conclude(state))
    product = math.prod(own.gain for own in settled.values())
    return state.rounds, product, negotiation.engine.precedent(state)


def rows(name, seeds, changes, **parameters):
    results = {change: [] for change in changes}
    for seed in range(seeds):
        scenario = deals.movielens(seed=seed, **parameters)
        precedent = negotiate(scenario.deal())[2]
        for (how, lists), found in results.items():
            before = scenario.spelled_out() if lists == "kept" else scenario
            deal = changed(before, seed, how).deal()
            found.append((*negotiate(deal)[:2], *negotiate(deal, precedent)[:2]))
    for (how, lists), found in results.items():
        cold, cold_product, warm, warm_product = np.array(found).T
        counts = (", ".join(f"{n:.0f}" for n in rounds) for rounds in (cold, warm))
        ratios = f"{warm.sum() / cold.sum():.2f}", f"{min(warm_product / cold_product):.4f}"
        yield name, how, lists, *counts, *ratios


def run():
    changes = [(how, lists) for lists in ("new", "kept") for how in ("redrawn", "nudged")]
    lru = {"users": 610, "items": 3000, "cache_size": 0.005, "policy": "lru"}
    return table(
        ["Deal", "Scores", "Lists", "Cold", "Warm", "Warm over cold", "Least product, over cold"],
        [
            *rows("Static", 5, changes),
            *rows("Static, 3 CDNs", 5, changes[:2], cdns=3),
            *rows("LRU", 3, changes[:2], **lru),
        ],
    )
