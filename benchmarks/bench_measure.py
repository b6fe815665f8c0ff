"""Measuring the saving with a switchback

Each run simulates a new service, plans a switchback and measures it. The truth is the same service
with steering always on, against always off. The bias is the mean error, as a share of what steering
saves. An interval should cover the truth in 95 of 100 runs. The blocks of 6 hours were forced by a
false `--eviction-age`.
The second table compares a plan's promised chance of seeing the saving with how often it was seen.
"""

from dataclasses import dataclass, field, replace

import numpy as np

import cachepact
from benchmarks.harness import table
from benchmarks.switchback_world import DAY, HOUR, START, Service, World, access_log, missed

RUNS, HASTY_RUNS = 100, 20

NEWS = Service(
    views=(45_000, 30_000, 15_000), titles=1500, capacity=60, step=600, memory=6 * HOUR,
    warm_up=2 * HOUR,
)  # fmt: skip
ONE_REGION = replace(NEWS, views=(12_000,), boost=0.15)
VIDEO = Service(
    views=(200, 160, 130, 130, 100, 100), titles=1200, capacity=70, step=3 * HOUR, memory=10 * DAY,
    warm_up=4 * DAY, segments=4, boost=0.15,
)  # fmt: skip


@dataclass(frozen=True)
class Case:
    """A service, the seconds of its past log, and the arguments of ``plan_switchback``.

    The runs share so many ``plans``, each from a past of its own. Every run has its own coins.
    """

    service: Service
    past: int
    wishes: dict = field(default_factory=dict)
    plans: int = 10


CASES = {
    "News by the feed, 3 regions": Case(NEWS, DAY),
    "A table, 1 region, for a week": Case(ONE_REGION, 2 * DAY, {"length": "7d"}),
    "A weak table, 1 region": Case(replace(ONE_REGION, boost=0.09), 3 * DAY, plans=RUNS),
    "Video by a table, 6 regions": Case(VIDEO, 42 * DAY),
}
LABELS = {"steered": "", "none": ", no steering", "hasty": ", forced into blocks of 6 hours"}


def true_saving(world):
    off = world.log(False)
    return 1 - missed(world.log(True)) / missed(off), off


def plans(case):
    """Plan tests that are to see just the saving which steering has on average."""
    worlds = (World(case.service, case.past, (1, at)) for at in range(min(case.plans, RUNS)))
    savings, logs = zip(*map(true_saving, worlds), strict=True)
    wishes = {"saving": float(np.mean(savings)), "begin": str(START)} | case.wishes
    return [cachepact.plan_switchback(access_log(log), **wishes) for log in logs]


def trial(log, schedule, truth, off, **options):
    """Measure a log. Return the truth and the interval of the saving, and of that in the test."""
    try:
        summary = cachepact.measure(access_log(log), schedule, **options).summary
    except cachepact.InputError:
        return np.full((2, 4), np.nan)
    during = (missed(off) - missed(log)) * len(log) / 1e9
    return [[truth, *summary["saving"].values()], [during, *summary["during_test"]["gb"].values()]]


def judged(trials, scale):
    """Return the bias, and how many intervals cover. A refusal counts as one that does not."""
    truth, estimate, low, high = trials.T
    error = (estimate - truth)[~np.isnan(truth)] / scale
    bias = f"{error.mean():+.1%} ± {error.std() / len(error) ** 0.5:.1%}"
    return [bias, f"{np.sum((low <= truth) & (truth <= high))} of {len(truth)}"]


def run_case(case):
    planned, found = plans(case), {"steered": [], "none": [], "hasty": []}
    for at in range(RUNS):
        schedule = replace(planned[at % len(planned)].schedule, seed=str(at))
        world = World(case.service, schedule.end - START, (2, at))
        truth, off = true_saving(world)
        found["steered"].append(trial(world.log(schedule), schedule, truth, off))
        found["none"].append(trial(off, schedule, 0, off))
        if case.service is VIDEO and at < HASTY_RUNS:
            blocks = (schedule.end - START) // (6 * HOUR)
            hasty = replace(schedule, block_seconds=6 * HOUR, blocks=blocks, washout_seconds=0)
            log = world.log(hasty)
            found["hasty"].append(trial(log, hasty, truth, off, eviction_age="1s"))
    return [plan.summary for plan in planned], {k: np.array(v) for k, v in found.items() if v}


def run():
    designs, rows = [], []
    for name, case in CASES.items():
        planned, found = run_case(case)
        scale = np.nanmean(found["steered"][:, :, 0], axis=0)
        for kind, trials in found.items():
            truth, _, low, high = trials[:, 0].T
            figures = f"{np.nanmean(truth):.1%}", f"±{50 * np.nanmean(high - low):.1f}"
            steady, during = (judged(trials[:, at], scale[at]) for at in range(2))
            rows.append([name + LABELS[kind], *figures, *steady, *during, np.isnan(low).sum()])
        hours = (
            f"{np.median([own[key] for own in planned]) / HOUR:.3g} h"
            for key in ("eviction_age_seconds", "washout_seconds", "block_seconds")
        )
        days = np.median([own["length_seconds"] for own in planned]) / DAY
        promised = np.mean([own["power"] for own in planned])
        seen = np.mean(found["steered"][:, 0, 2] > 0)
        designs.append([name, *hours, f"{days:.0f}", f"{promised:.0%}", f"{seen:.0%}"])
    header = ["Case", "True saving", "Interval, points", "Bias", "Covered"]
    header += ["Bias of GB in the test", "Covered", "Refused"]
    design = ["Median plan", "Eviction age", "Wash-out", "Block", "Days", "Power promised", "Seen"]
    return f"{table(header, rows)}\n\n{table(design, designs)}"
