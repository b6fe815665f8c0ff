"""MoSE: the greedy's speed

With one cache and one slot, the problem is facility location. Each library picks 90 of 9,000 items
by lazy greedy, on one thread. Set-up builds its structures from a matrix. apricot compiles on every
call. This needs the `bench` extra.
Times are the least processor time of several runs.
"""

import numpy as np

from benchmarks.harness import table
from benchmarks.planning import cpu_timed, movielens
from cachepact.arrays import owners
from cachepact.experiments.ratings.relevance import relevances
from cachepact.experiments.scenarios.mose import mose_scenario
from cachepact.inputs.plan.reader import read_problem
from cachepact.planning import methods
from cachepact.planning.core.graph import build
from cachepact.planning.core.greedy import greedy
from cachepact.planning.core.model import Files, Model, Routes

PICKS, SAMPLED, REPEATS = 90, 500, 15


def ours(matrix):
    def set_up():
        users, items = matrix.shape
        nothing = np.zeros(matrix.size)
        model = Model(
            files=Files.copies(np.ones(items), np.array([float(PICKS)])),
            routes=Routes(np.array([0, 1]), np.zeros(1, np.int32), np.ones(1)),
            slots=np.ones(users, np.int64),
            offsets=np.arange(users + 1) * items,
            item=np.tile(np.arange(items, dtype=np.int32), users),
            route=np.zeros(matrix.size, np.int32),
            base=nothing,
            prompted=matrix.ravel(),
            unprompted=nothing,
        )
        return build(model)[0]

    graph, set_up_seconds = cpu_timed(set_up, REPEATS)
    found, seconds = cpu_timed(lambda: greedy(graph), REPEATS)
    return np.flatnonzero(found.placed), set_up_seconds, seconds


def submodlib(matrix):
    from submodlib import FacilityLocationFunction

    users, items = matrix.shape
    function, set_up_seconds = cpu_timed(
        lambda: FacilityLocationFunction(items, "dense", True, n_rep=users, sijs=matrix), REPEATS
    )
    found, seconds = cpu_timed(
        lambda: function.maximize(PICKS, "LazyGreedy", show_progress=False), REPEATS
    )
    return [item for item, _ in found], set_up_seconds, seconds


def apricot(matrix):
    """Its lazy optimiser ends lower here than its naive one, which reaches the others' value."""
    from apricot import FacilityLocationSelection

    rows, set_up_seconds = cpu_timed(matrix.T.copy)
    selection = FacilityLocationSelection(PICKS, metric="ignore", optimizer="lazy", n_jobs=1)
    found, seconds = cpu_timed(lambda: selection.fit(rows), 2)
    return found.ranking, set_up_seconds, seconds


def facility_location():
    rng = np.random.default_rng(0)
    scores = relevances(movielens()[0], users=None, items=9000, rng=rng)
    matrix = scores.value.reshape(len(scores.users), len(scores.items))
    results = {
        "cachepact": ours(matrix),
        "submodlib": submodlib(matrix),
        "apricot": apricot(matrix),
    }
    _, our_set_up, our_seconds = results["cachepact"]
    rows = [
        [
            name,
            f"{matrix[:, picks].max(axis=1).sum():.4f}",
            f"{seconds:.3f} ({seconds / our_seconds:.1f}x)",
            f"{set_up + seconds:.3f} ({(set_up + seconds) / (our_set_up + our_seconds):.1f}x)",
        ]
        for name, (picks, set_up, seconds) in results.items()
    ]
    return table(["Library", "Value", "Greedy, s", "With set-up, s"], rows)


def literal():
    """Re-solve every user's list in NumPy for a sample of the (item, cache) candidates."""
    problem = read_problem(mose_scenario(movielens()[0], scenario=3), "mose")
    _, whole = cpu_timed(lambda: methods.run(problem), 2)
    audience, links = problem.audience, problem.links
    users, items, caches = len(audience.users), len(audience.items), len(problem.caches)
    slots = int(audience.slots[0])
    base, unprompted = (
        each.reshape(users, items) for each in (problem.base(), audience.unprompted())
    )
    link = np.tile(problem.origin, (caches, 1))
    link[links.option, owners(links.offsets)] += links.quality
    served = np.tile(problem.origin[:, None], items)

    def inner(item, cache):
        before = served[:, item].copy()
        served[:, item] = np.maximum(before, link[cache])
        value = audience.follow[:, None] / slots * served + base
        total = np.partition(value, -slots)[:, -slots:].sum() + np.vdot(unprompted, served)
        served[:, item] = before
        return total

    _, seconds = cpu_timed(lambda: max(inner(n % items, n % caches) for n in range(SAMPLED)))
    # The fewest that it could need: the caches fill one after the other.
    capacity = int(problem.capacity[0])
    candidates = sum(
        (caches - full) * items - held for full in range(caches) for held in range(capacity)
    )
    estimate = seconds / SAMPLED * candidates
    return (
        f"On Scenario 3, `mose` takes {whole:.2f} s. The thesis's Algorithm 2, taken literally, "
        f"would take {estimate:,.0f} s, by extrapolation from {SAMPLED} candidates."
    )


def run():
    return facility_location() + "\n\n" + literal()
