"""Bargaining at scale.

Synthetic ratings, 100 candidates a user, 20,000 items and 50 caches, from Parquet. Times and
memory are those of whole commands, with their kernels compiled. Memory is the peak of all processes
together. The release and today's code take turns, and the best of three runs counts. Bytes include
the set-up and the signing. Today's `negotiate` cannot resume and so writes no checkpoints, which
the release's did, and a mediator run by itself does. An agent's work is the median, over the rounds
after the fifth, of its time to answer all of a round's requests, on one thread. It is counted in
NumPy dot products of its coefficients with a dense policy.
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
from tests.release import COMMIT


def write(folder, users):
    scenario = cachepact.deal_scenario(users=users, items=20_000, candidates=100, caches=50)
    scenario.write(folder, parquet=True)


def warm_up(folder, *, released=False):
    """Negotiate a small deal, so that no timed run compiles a kernel."""
    write(folder, 1_000)
    deals.command("solve", "ccr", folder, released=released)
    deals.command("negotiate", folder, released=released)


def negotiate(folder, *, released=False):
    """The run, the mediator's summary, and the bytes of all transcripts."""
    with tempfile.TemporaryDirectory() as out:
        done, summaries = deals.command("negotiate", folder, released=released, out=out)
        stored = sum(path.stat().st_size for path in Path(out).rglob("transcript.bin"))
    return done, summaries["mediator"], stored


def run(sizes=(1_000, 10_000, 100_000)):
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch, "today"))
        warm_up(Path(scratch, "release"), released=True)
        for users in sizes:
            write(folder := Path(scratch, str(users)), users)
            central, _ = deals.command("solve", "ccr", folder)
            private, summary, _ = negotiate(folder)
            rows.append([f"{users:,}", cell(central), cell(private), summary["rounds"]])
        turns = [[negotiate(folder, released=old) for old in (True, False)] for _ in range(3)]
        before, today = (min(own, key=lambda r: r[0].seconds) for own in zip(*turns, strict=True))
        work = agents_work(cachepact.read_deal(folder))
    sizes_table = table(["Users", "`solve ccr`", "`negotiate` to 1e-4", "Rounds"], rows)
    section = f"{sizes_table}\n\n{against_release(before, today, users)}\n\n{work}"
    return Figures(section, {"negotiate": headline(today[0])})


def headline(run):
    return f"{run.seconds:.0f} s, and {run.together / 1e3:.1f} GB for all processes"


def cell(run):
    return f"{run.seconds:.1f} s, {run.together:,.0f} MB"


def figures(done, summary, stored):
    """By name, each figure of a negotiation and its format."""
    return {
        "Time": (done.seconds, "{:.1f} s"),
        "Memory": (done.together, "{:,.0f} MB"),
        "On the wire": (summary["bytes"] / 1e6, "{:,.0f} MB"),
        "Transcripts": (stored / 1e6, "{:,.0f} MB"),
        "Rounds": (summary["rounds"], "{}"),
        "Proven gap": (summary["gap"], "{:.1e}"),
    }


def against_release(before, today, users):
    old = figures(*before)
    rows = [
        [name, form.format(old[name][0]), form.format(new), f"{old[name][0] / new:.1f}"]
        for name, (new, form) in figures(*today).items()
    ]
    return table([f"`negotiate`, {users:,} users", f"Release {COMMIT}", "Today", "Ratio"], rows)


@patch.dict(os.environ, CACHEPACT_THREADS="1")
def agents_work(deal):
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
    users = len(deal.provider.agenda.users)
    rounds = {party: median(seconds[5:-1]) for party, seconds in spent.items()}
    return table(
        [f"Agent, {users:,} users", "A round", "One dot product", "Ratio"],
        [
            [party.upper(), f"{1e3 * s:.0f} ms", f"{1e3 * dot:.1f} ms", f"{s / dot:.0f}"]
            for party, s in rounds.items()
        ],
    )
