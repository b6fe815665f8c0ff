"""The steps of a strategy for caches that fill themselves, on which the gains are not concave."""

import math
from dataclasses import replace

from cachepact.protocol import verdicts
from cachepact.protocol.state import Finding, Tasks, Trial
from cachepact.protocol.strategies.linear import ROUGH, no_deal_verdict, search_discount
from cachepact.protocol.terms import Terms
from cachepact.protocol.verdicts import Verdict

_OPENINGS = (
    ((1.3, 1.0, 0.8, 0.65), (0.7, 0.7, 0.7)),
    ((30.0, 15.0, 8.0, 5.0, 3.0, 2.0, 1.5, 1.2, 1.0), ()),
    ((), ()),
)
"""The guesses and lags of each start. The later ones are tried only while there is no deal.

A tangent alone values only the titles that are popular already, so a start first guesses that the
caches hold many, and drops the least requested in steps. Some of those that remain stay cached only
because they are recommended, and cost more than they save. A tangent that lags values each title
as if it had less demand, which drops those too. The figures were tuned on synthetic deals."""
_PENALTY_SCALE = 0.3
_START_ROUNDS = 16
"""The most rounds for one start, after its opening."""
_SURVEY_PLACEMENT_ROUNDS = 2
"""The survey's own round and the next, in which the CP proposes what the CDNs have found."""
_FINAL_ROUNDS = 20
"""The rounds of refinement for each power of ten by which the gap asked for is below 1e-3. The
iteration is not convex, so it need not reach that gap."""


def first_trial(check: Finding) -> Trial:
    """Return the trial from which each start is made."""
    return replace(ROUGH, penalty_scale=_PENALTY_SCALE, nonlinear=check.nonlinear)


def find_deal(terms: Terms, check: Finding, is_warm: bool) -> Tasks[bool]:
    """Look for a deal with today's static caches, and return whether one was found."""
    trial = first_trial(check)
    found = is_warm and check.status != "no_deal" and (yield from _continue_precedent(terms, trial))
    return found or (yield from try_starts(terms, check, trial))


def conclude(terms: Terms, gap: float, check: Finding, *, found: bool) -> Tasks[Verdict]:
    """Refine the best deal, if any. Only the check can prove that there is none."""
    if not found:
        return (
            no_deal_verdict(terms, check)
            if check.status == "no_deal"
            else verdicts.NOT_FOUND_ON_LRU
        )
    decades = max(1.0, -math.log10(gap) - 3)
    yield Trial((), gap, round(_FINAL_ROUNDS * decades), start="resume")
    return verdicts.LOCALLY_FAIR


def _continue_precedent(terms: Terms, trial: Trial) -> Tasks[bool]:
    """Go on from the local optimum that the last negotiation chose."""
    warm = replace(trial, discounts=terms.discounts(), start="precedent", max_rounds=_START_ROUNDS)
    return (yield warm).status == "agreed"


def surveying(trial: Trial, discounts: tuple[float, ...]) -> Trial:
    """Return a trial that starts from a survey, and refills the caches if ``trial`` does."""
    placement_rounds = min(trial.placement_rounds, _SURVEY_PLACEMENT_ROUNDS)
    return replace(
        trial,
        discounts=discounts,
        start="survey",
        placement_rounds=placement_rounds,
        penalty_scale=_PENALTY_SCALE,
        max_rounds=max(placement_rounds, 1) + _START_ROUNDS,
    )


def try_starts(terms: Terms, check: Finding, trial: Trial) -> Tasks[bool]:
    """Try one start after another until one finds a deal, and return whether any did."""

    def opening_with(guesses: tuple[float, ...], lags: tuple[float, ...]) -> Trial:
        start = replace(trial, discounts=discounts, guesses=guesses, lags=lags)
        return replace(start, max_rounds=start.opening_rounds + _START_ROUNDS)

    if check.status == "no_deal":
        return False
    discounts, found, openings = terms.discounts(), False, list(_OPENINGS)
    if check.span is not None:
        best = yield from search_discount(terms, check.span, opening_with(*openings.pop(0)))
        found, discounts = best is not None, terms.discounts(best or check.span[0])
    elif check.may_survey and len(terms.bargaining) > 1:
        # Several CDNs search apart, so what a survey finds is then only one more candidate.
        found = (yield opening_with(*openings.pop(0))).status == "agreed"
    # A static CDN has something to survey only if it may refill its caches.
    can_all_search = trial.placement_rounds or len(check.nonlinear) == len(terms.bargaining)
    if check.may_survey and can_all_search:
        found |= (yield surveying(trial, discounts)).status == "agreed"
    for opening in openings:
        found = found or (yield opening_with(*opening)).status == "agreed"
    return found
