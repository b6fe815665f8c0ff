"""A replay of drawn requests, for a result in memory or in a folder."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from cachepact.api import stored
from cachepact.api.bargain import Bargain
from cachepact.bargaining.caches import DEFAULT, USUAL_REACTIVE, label_of, reactive_among
from cachepact.bargaining.deal import Deal
from cachepact.errors import InputError
from cachepact.experiments.replay import reactive
from cachepact.experiments.replay.deals import deal_traces
from cachepact.experiments.replay.estimates import Comparison, compare
from cachepact.experiments.replay.trace import Trace
from cachepact.formats.paths import path_of
from cachepact.inputs.deal.source import DealSource, is_deal
from cachepact.inputs.plan.reader import PlanSource, read_problem
from cachepact.outputs.notices import warn_user
from cachepact.planning.names import METHODS
from cachepact.planning.plan import Plan
from cachepact.planning.problem import Decision, Problem

ReplaySource: TypeAlias = "Bargain | Plan | DealSource | PlanSource"
IN_MEMORY = Bargain, Plan, Deal
"""What only a replay of drawn requests takes."""
_Traces: TypeAlias = tuple[Trace, Trace, str]


def replay_drawn(
    source: ReplaySource,
    results: Path | None,
    requests: int,
    caches: Collection[str],
    baseline: str | None,
    seed: int,
) -> tuple[list[Comparison], list[str], str]:
    """Replay drawn requests. Return the comparisons, their caveats and the baseline's name."""
    others, warm_up = other_kinds(caches), requests // 2
    if results is None:
        before, after, baseline = _in_memory(source, baseline, warm_up + requests, seed)
    else:
        before, after, baseline = _stored(source, results, baseline, warm_up + requests, seed)
    kinds = list(dict.fromkeys([reactive.declared_kind(before.topology), *others]))
    comparisons, caveats = compare(before, after, kinds, warm_up)
    warn_about_if_not_static(caches, comparisons)
    return comparisons, caveats, baseline


def other_kinds(caches: Collection[str]) -> list[str]:
    """Return the kinds to try beside the declared: those asked for, or else LRU and S3-FIFO."""
    wanted = caches or (USUAL_REACTIVE, reactive.S3FIFO)
    others = [kind for kind in (*reactive_among(), reactive.S3FIFO) if kind in wanted]
    if reactive.S3FIFO in others and not reactive.is_available():
        if caches:
            raise InputError(reactive.MISSING)
        warn_user(f"Replaying without S3-FIFO. {reactive.MISSING}")
        others.pop()
    return others


def warn_about_if_not_static(caches: Collection[str], comparisons: Sequence[Comparison]) -> None:
    if DEFAULT in caches and (own := label_of(reactive_among(comparisons[0].declared))):
        warn_user(f"--caches static: {own} caches have no placement, so they are replayed as {own}")


def replay_rows(comparisons: Sequence[Comparison]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{"caches": c.caches, "figure": c.figure} for c in comparisons]
    for row, comparison in zip(rows, comparisons, strict=True):
        for side in ("before", "after", "change"):
            value, margin, expected = getattr(comparison, side)
            row |= {
                side: value,
                f"{side}_low": value - margin,
                f"{side}_high": value + margin,
                f"{side}_expected": expected,
            }
    return rows


def deal_behind(source: DealSource, results: Path, summary: dict[str, Any]) -> Deal:
    """Return the deal as the owner of ``results`` knows it."""
    if summary.get("party", "cp") != "cp":
        return stored.read_cdn_deal(path_of(source, "the input of one CDN's results"), results)
    return stored.read_whole_deal(source, results)


def _in_memory(result: object, baseline: str | None, requests: int, seed: int) -> _Traces:
    if isinstance(result, Plan):
        return _plan_traces(result.problem, result.decision, baseline, requests, seed)
    if not isinstance(result, Bargain):
        raise InputError(
            "replay takes a Bargain or a Plan, or else an input and the folder of its results; "
            f"not {type(result).__name__} alone"
        )
    _refuse_baseline(baseline)
    deal, agreed = result.agreed_policy()
    return *deal_traces(deal, agreed, requests, seed), "today"


def _stored(source: Any, results: Path, baseline: str | None, requests: int, seed: int) -> _Traces:
    folder, summary = stored.read_summary(results)
    is_cdn, is_path = summary.get("party", "cp") != "cp", isinstance(source, str | os.PathLike)
    if is_cdn or (stored.is_deal_folder(Path(source)) if is_path else is_deal(source)):
        _refuse_baseline(baseline)
        deal = deal_behind(source, results, summary)
        agreed = stored.read_agreed_policy(deal, results)
        return *deal_traces(deal, agreed, requests, seed, with_cp=not is_cdn), "today"
    if summary["method"] not in METHODS:
        raise InputError(
            f"{results} holds the results of {summary['method']}, not one plan, and "
            + (f"{source} is no deal folder" if is_path else f"{type(source).__name__} is no deal")
        )
    problem = read_problem(source, summary["method"])
    return _plan_traces(problem, stored.read_decision(problem, folder), baseline, requests, seed)


def _plan_traces(
    problem: Problem, decision: Decision, baseline: str | None, requests: int, seed: int
) -> _Traces:
    from cachepact.experiments.replay.plans import plan_trace
    from cachepact.planning.methods import run
    from cachepact.reports.plans import USUAL_BASELINES

    rival = run(problem, baseline or USUAL_BASELINES[problem.name][0])
    before, after = (plan_trace(problem, d, requests, seed) for d in (rival.decision, decision))
    return before, after, rival.method


def _refuse_baseline(baseline: str | None) -> None:
    if baseline is not None:
        raise InputError("--baseline is for plans; a deal's baseline is today's lists")
