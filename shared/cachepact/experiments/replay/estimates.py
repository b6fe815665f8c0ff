"""Realised figures with confidence intervals, by the method of batch means.

A reactive cache makes neighbouring requests depend on each other, but long batches of them are
nearly independent. A rate is a ratio of two sums, and its error is that of the linearised ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cachepact.arrays import Floats
from cachepact.bargaining.caches import distinct
from cachepact.experiments.replay import reactive
from cachepact.experiments.replay.trace import Tally, Trace

CONFIDENCE = 0.95
BATCHES = 40


class Estimate(NamedTuple):
    """The interval ``value ± margin``, and the model's ``expected`` figure if it has one."""

    value: float
    margin: float
    expected: float | None


@dataclass(frozen=True)
class Comparison:
    """One figure on one kind of cache. ``declared`` has the kinds in the CDNs' own tables."""

    caches: str
    declared: tuple[str, ...]
    figure: str
    is_rate: bool
    before: Estimate
    after: Estimate
    change: Estimate


def compare(
    before: Trace, after: Trace, kinds: Sequence[str], warm_up: int
) -> tuple[list[Comparison], list[str]]:
    """Estimate every figure on each kind of cache after the warm-up, and list the caveats."""
    comparisons, caveats, declared = [], [], tuple(distinct(before.topology.policies))
    for kind in kinds:
        tallies = []
        for trace in (before, after):
            service = reactive.serve(trace, kind, warm_up)
            caveats += service.caveats
            tallies.append(trace.tally(service.served))
        for figure, tally in tallies[0].items():
            (old, old_error), (new, new_error) = (batches(t[figure], warm_up) for t in tallies)
            expected: Sequence[float | None] = None, None, None
            if kind == reactive.declared_kind(before.topology):
                model = before.expected[figure], after.expected[figure]
                expected = *model, model[1] - model[0]
            estimates = map(
                Estimate,
                (old, new, new - old),
                map(margin_of, (old_error, new_error, new_error - old_error)),
                expected,
            )
            is_rate = tally.counted is not None
            comparisons.append(Comparison(kind, declared, figure, is_rate, *estimates))
    return comparisons, list(dict.fromkeys(caveats))


def batches(tally: Tally, warm_up: int) -> tuple[float, Floats]:
    """Return the figure, and each batch's deviation from it."""
    value = tally.value[warm_up:]
    counted = np.ones(len(value)) if tally.counted is None else 1.0 * tally.counted[warm_up:]
    starts = np.arange(BATCHES) * len(value) // BATCHES
    sums, counts = np.add.reduceat(value, starts), np.add.reduceat(counted, starts)
    ratio = float(sums.sum() / (counts.sum() or 1))
    return ratio, (sums - ratio * counts) / (counts.mean() or 1)


def margin_of(deviations: Floats) -> float:
    quantile = stdtrit(BATCHES - 1, (1 + CONFIDENCE) / 2)
    return float(quantile * deviations.std(ddof=1) / np.sqrt(BATCHES))
