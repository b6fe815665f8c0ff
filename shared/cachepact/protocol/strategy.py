"""The order of a negotiation's tasks: which discounts and placements to try, and when to stop.

The strategy is a generator that yields a task and is sent its finding. The engine replays it over
the findings so far, so it has no state of its own to store.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias, TypeVar

import numpy as np

from cachepact.protocol import reasons
from cachepact.protocol.search import next_discount
from cachepact.protocol.state import Finding, Screen, Status, Trial
from cachepact.protocol.terms import CP, Mode, Terms

_ROUGH_GAP = 4e-3
"""Enough to tell candidates apart."""
_ROUGH_PATIENCE = 25
_PROOF_PATIENCE = 400
_REPLACING = 10
_STARTS = (0.35, 0.1, 1.0)
"""The tightness of each start with re-placing. Loose ones suit low discounts."""

_T = TypeVar("_T")
Tasks: TypeAlias = Generator[Screen | Trial, Finding, _T]


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str
    blockers: tuple[str, ...] = ()


_AGREED = Verdict("agreed", reasons.FAIR)


def strategy(terms: Terms, mode: Mode, gap: float) -> Tasks[Verdict]:
    """With today's placement first, so that re-placing the caches can only improve on it."""
    verdict = yield from _with_fixed_caches(terms, gap, explain=mode == "dcr")
    if mode == "dcr":
        return verdict
    screen = yield Screen(any_placement=True)
    if screen.status == "no_deal":
        return _unable(terms, screen)
    discounts, found = terms.discounts(), verdict.status == "agreed"
    if screen.span is not None:
        best = yield from _search(terms, screen.span, _REPLACING)
        found |= best is not None
        discounts = terms.discounts(best or screen.span[0])
    for tightness in _STARTS[terms.is_open :]:
        patience = _REPLACING + _ROUGH_PATIENCE
        finding = yield Trial(
            discounts, _ROUGH_GAP, patience, replacing=_REPLACING, tightness=tightness
        )
        found |= finding.status == "agreed"
    if not found:
        return Verdict("undecided", reasons.NOT_FOUND_WITH_CACHES)
    yield Trial((), gap, start="resume")
    return _AGREED


def _with_fixed_caches(terms: Terms, gap: float, explain: bool) -> Tasks[Verdict]:
    screen = yield Screen(any_placement=False)
    if screen.status == "no_deal":
        return _unable(terms, screen)
    if screen.span is None:
        patience = None if explain else _PROOF_PATIENCE
        if (yield Trial(terms.discounts(), gap, patience)).status == "agreed":
            return _AGREED
    elif (yield from _search(terms, screen.span, replacing=0)) is not None:
        yield Trial((), gap, start="resume")
        return _AGREED
    elif not (explain and (yield from _none_in(terms, screen.span))):
        return Verdict("undecided", reasons.NOT_FOUND_IN_RANGE)
    blockers = (yield from _blockers(terms, screen.span)) if explain else ()
    return Verdict("no_deal", reasons.not_together(blockers), blockers)


def _unable(terms: Terms, screen: Finding) -> Verdict:
    cdns = len(terms.bargaining)
    if not screen.unable:
        return Verdict("no_deal", reasons.not_together())
    blockers = screen.unable if cdns > 1 and CP not in screen.unable else ()
    return Verdict("no_deal", reasons.cannot_gain(screen.unable, cdns), blockers)


def _search(terms: Terms, span: tuple[float, float], replacing: int) -> Tasks[float | None]:
    """Try discounts, each warm from its neighbour, and return the best."""
    scores: dict[float, float] = {}
    best = None
    while True:
        top = max(scores.values(), default=0.0)
        products = {d: math.exp(s - top) if s > -math.inf else 0.0 for d, s in scores.items()}
        discount = next_discount(products, span, terms.common_range)
        if discount is None:
            return best
        is_next = best is not None and discount > max(scores) and products[max(scores)] > 0
        finding = yield Trial(
            terms.discounts(discount),
            _ROUGH_GAP,
            replacing + _ROUGH_PATIENCE,
            start="baseline" if best is None or replacing else "last" if is_next else "best",
            replacing=replacing,
            tightness=_STARTS[0] if replacing else 1.0,
        )
        scores[discount] = -math.inf if finding.score is None else finding.score
        if finding.score is not None and (best is None or finding.score > top):
            best = discount


def _none_in(terms: Terms, span: tuple[float, float]) -> Tasks[bool]:
    """Prove no deal piece by piece: there is none even with each party at its favourite end."""
    pieces, budget = [span], 16
    while pieces and budget:
        low, high = pieces.pop()
        finding = yield Trial(
            terms.discounts(low),
            math.inf,
            _PROOF_PATIENCE,
            cp_discounts=terms.discounts(high),
            counts=False,
        )
        if finding.status != "no_deal":
            pieces += pairwise(np.linspace(low, high, 3).tolist())
        budget -= 1
    return not pieces


def _blockers(terms: Terms, span: tuple[float, float] | None) -> Tasks[tuple[str, ...]]:
    """The CDNs without any one of which the others have a deal."""
    names = [offer.name for offer in terms.bargaining]
    blockers = []
    for name in names if len(names) > 1 else ():
        discounts = terms.without([name]).discounts(span and (span[0] + span[1]) / 2)
        if (yield Trial(discounts, math.inf, _PROOF_PATIENCE, counts=False)).status == "agreed":
            blockers.append(name)
    return tuple(blockers)
