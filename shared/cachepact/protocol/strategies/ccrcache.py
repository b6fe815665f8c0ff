"""CCRCache: the parties bargain over the recommendations, and the CDNs refill static caches."""

from dataclasses import replace

from cachepact.protocol import verdicts
from cachepact.protocol.state import FeasibilityCheck, Tasks, Trial
from cachepact.protocol.strategies import linear, nonlinear
from cachepact.protocol.terms import Terms
from cachepact.protocol.verdicts import Verdict

_PLACEMENT_ROUNDS = 7
_PENALTY_SCALES, _LAST_RESORT = (0.28, 0.1), 1.0
"""The penalty scale of each start that refills the caches. Low penalties suit low discounts. The
last resort is tried only if the others find no deal."""


def decide(terms: Terms, gap: float, is_warm: bool) -> Tasks[Verdict]:
    """Bargain with today's placement first, so that refilling can only improve on the result."""
    check = yield FeasibilityCheck(any_placement=False)
    if check.nonlinear:
        found = yield from nonlinear.find_deal(terms, check, is_warm)
        trial = replace(nonlinear.first_trial(check), placement_rounds=_PLACEMENT_ROUNDS)
        check = yield FeasibilityCheck(any_placement=True)
        found |= yield from nonlinear.try_starts(terms, check, trial)
        return (yield from nonlinear.conclude(terms, gap, check, found=found))
    verdict = yield from linear.with_fixed_caches(terms, gap, check, is_warm, explain=False)
    discounts, found = terms.discounts(), verdict.status == "agreed"
    if terms.is_open or not found:
        check = yield FeasibilityCheck(any_placement=True)
        if check.status == "no_deal":
            return linear.no_deal_verdict(terms, check)
    if check.span is not None:
        best = yield from linear.search_discount(terms, check.span, _refilling(_PENALTY_SCALES[0]))
        found |= best is not None
        discounts = terms.discounts(best or check.span[0])
    is_surveyed = False
    if check.may_survey:
        trial = replace(linear.ROUGH, placement_rounds=_PLACEMENT_ROUNDS)
        is_surveyed = (yield nonlinear.surveying(trial, discounts)).status == "agreed"
    found |= is_surveyed
    # Several CDNs search apart, so what a survey finds is then only one more candidate.
    is_settled = is_surveyed and len(terms.bargaining) == 1
    for penalty_scale in () if is_settled else _PENALTY_SCALES[terms.is_open :]:
        finding = yield replace(_refilling(penalty_scale), discounts=discounts)
        found |= finding.status == "agreed"
    if not found:
        finding = yield replace(_refilling(_LAST_RESORT), discounts=discounts)
        if finding.status != "agreed":
            return verdicts.NOT_FOUND_WITH_CACHES
    yield Trial((), gap, start="resume")
    return verdicts.FAIR


def _refilling(penalty_scale: float) -> Trial:
    return replace(
        linear.ROUGH,
        max_rounds=_PLACEMENT_ROUNDS + linear.ROUGH_ROUNDS,
        placement_rounds=_PLACEMENT_ROUNDS,
        penalty_scale=penalty_scale,
    )
