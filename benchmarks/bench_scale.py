"""Bargaining at scale

The peer is the central solver. The largest negotiation is the best of three runs. `negotiate`
writes no checkpoints, but a mediator run by itself does.
"""

import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

import cachepact
from benchmarks import deals
from benchmarks.harness import table, timed
from benchmarks.pages import Figures
from cachepact.bargaining.in_memory import InMemoryNegotiation


def write(folder, users):
    scenario = cachepact.deal_scenario(users=users, items=20_000, candidates=100, caches=50)
    scenario.write(folder, parquet=True)


def warm_up(folder):
    """Negotiate a small deal, so that no timed run compiles a kernel."""
    write(folder, 1_000)
    deals.command("solve", "ccr", folder)
    deals.command("negotiate", folder)


def negotiate(folder):
    """The run, the mediator's summary, and the bytes of all transcripts."""
    with tempfile.TemporaryDirectory() as out:
        done, summaries = deals.command("negotiate", folder, out=out)
        stored = sum(path.stat().st_size for path in Path(out).rglob("transcript.bin"))
    return done, summaries["mediator"], stored


def run(sizes=(1_000, 10_000, 100_000)):
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch, "small"))
        for users in sizes:
            write(folder := Path(scratch, str(users)), users)
            central, _ = deals.command("solve", "ccr", folder)
            private, summaries = deals.fastest(
                "negotiate", folder, repeats=3 if users == sizes[-1] else 1
            )
            summary = summaries["mediator"]
            rows.append([f"{users:,}", cell(central), cell(private), summary["rounds"]])
        work = agents_work(cachepact.read_deal(folder))
    section = (
        f"{table(['Users', '`solve ccr`', '`negotiate` to 1e-4', 'Rounds'], rows)}\n\n"
        f"The largest sends {summary['bytes'] / 1e6:,.0f} MB. In a round, the CP works as long as "
        f"{work['cp']:.0f} dot products over all pairs would take, and the CDN as long as "
        f"{work['cdn']:.0f}."
    )
    return Figures(section, {"negotiate": headline(private)})


def headline(run):
    return f"{run.seconds:.0f} s, and {run.together / 1e3:.1f} GB for all processes"


def cell(run):
    return f"{run.seconds:.1f} s, {run.together:,.0f} MB"


@patch.dict(os.environ, CACHEPACT_THREADS="1")
def agents_work(deal):
    """Each agent's median time for a round after the fifth, on one thread, in dot products."""
    negotiation, spent = InMemoryNegotiation(deal), defaultdict(lambda: [0.0])
    answer = negotiation.answer

    def clocked(party, request):
        start = time.perf_counter()
        reply = answer(party, request)
        spent[party][-1] += time.perf_counter() - start
        return reply

    negotiation.answer = clocked
    for _ in negotiation.states():
        for seconds in spent.values():
            seconds.append(0.0)
    coefficients, policy = np.random.default_rng(0).random((2, deal.provider.agenda.pairs))
    dot = timed(lambda: np.dot(coefficients, policy), repeats=20)[1]
    return {party: median(seconds[5:-1]) / dot for party, seconds in spent.items()}
