"""The round that asks who could gain at all and, if the discount is open, at which discounts."""

from collections.abc import Mapping
from dataclasses import replace

from cachepact.limits import REQUESTS_PER_ROUND
from cachepact.protocol.exchange import Exchange, ask
from cachepact.protocol.messages import Ability, Probe, Request, Setting
from cachepact.protocol.result import Status
from cachepact.protocol.state import FeasibilityCheck, Finding
from cachepact.protocol.terms import CP, Terms


def check_feasibility(task: FeasibilityCheck, terms: Terms) -> Exchange[Finding]:
    """Ask each party at its best discount: the highest for the CP, the lowest for a CDN."""
    low, high = terms.common_range if terms.is_open else (None, None)
    cdns = [offer.name for offer in terms.bargaining]
    able = yield from _probe(task, terms, {CP: high, **dict.fromkeys(cdns, low)})
    nonlinear = tuple(name for name in cdns if able[name].is_nonlinear)
    if unable := tuple(party for party, reply in able.items() if not reply.can_gain):
        return Finding(task, "no_deal", unable=unable, nonlinear=nonlinear)
    may_survey = all(reply.joins_survey for reply in able.values())
    found = Finding(task, "undecided", nonlinear=nonlinear, may_survey=may_survey)
    if low is None or high is None:
        return found

    # Bisect for the discount below which the CP cannot gain, and above which each CDN cannot.
    good = {CP: high, **dict.fromkeys(cdns, low)}
    bad = {CP: low, **dict.fromkeys(cdns, high)}
    for _ in range(REQUESTS_PER_ROUND - 2):
        middle = {party: (good[party] + bad[party]) / 2 for party in good}
        for party, reply in (yield from _probe(task, terms, middle)).items():
            (good if reply.can_gain else bad)[party] = middle[party]
    span = bad.pop(CP), min(bad.values())
    status: Status = "no_deal" if span[0] > span[1] else "undecided"
    return replace(found, status=status, span=span, ceilings=bad)


def _probe(
    task: FeasibilityCheck, terms: Terms, at: Mapping[str, float | None]
) -> Exchange[dict[str, Ability]]:
    requests: dict[str, Request] = {}
    for party, discount in at.items():
        discounts = terms.discounts(discount)
        own = discounts if party == CP else (discounts[terms.names.index(party)],)
        requests[party] = Probe(Setting(own), task.any_placement)
    return (yield from ask(requests, Ability))
