"""The survey, with which a small deal on changing caches finds its starting point.

With few users, the best titles to cache are compromises that nobody ranks first. ADMM sees only
the pairs that are near each user's list, so it ends in a poor local optimum. The survey looks
further, in one round:

1. The CP steps at a high penalty, from a target that is nearly empty. Its proposal is then spread
   over many pairs, and rises with the margin on each.
2. Each CDN is sent that proposal, less the target and in coarse steps, as prices. It searches
   for the fairest deal with a CP whose margins they are.
3. ADMM starts from the CDNs' answers, with duals at which the CP prefers them too.

It reveals more of the CP's margins than the other rounds do, so the CP must offer to take part.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cachepact.protocol.admm import CdnIterate
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.exchange import Exchange, ask
from cachepact.protocol.messages import Explore, Proposal, Request, Setting, Step
from cachepact.protocol.penalties import unit_penalty
from cachepact.protocol.sparse import Sparse, total
from cachepact.protocol.terms import CP

_PENALTY = 8.0
"""The CP's penalty, as a multiple of the unit penalty. A higher one spreads its proposal wider."""
_TODAY = 0.25
"""The target on today's lists, which keeps them in the proposal although they get no discount."""
_LEVELS = 32
"""Into how many steps the prices of an average user are cut."""


def is_survey(request: Request, agenda: Agenda) -> bool:
    """Tell whether a request is the CP's step in a survey."""
    if not isinstance(request, Step) or request.review:
        return False
    return request.target.same_as(agenda.baseline_policy * _TODAY)


def survey(
    agenda: Agenda,
    slices: Mapping[str, Slice],
    settings: Mapping[str, Setting],
    iterates: Mapping[str, CdnIterate],
    *,
    refills: bool,
) -> Exchange[dict[str, CdnIterate]]:
    """Run the survey, and return the ``iterates`` moved to what it has found."""
    penalty, target = _PENALTY * unit_penalty(agenda), agenda.baseline_policy * _TODAY
    proposal = (yield from ask({CP: Step(settings[CP], target, penalty)}, Proposal))[CP].policy
    agenda.check_policy(proposal, f"the proposal of {CP}")
    spread = proposal - target
    highest = np.maximum.reduceat(spread.value, np.searchsorted(spread.index, agenda.offsets[:-1]))
    grid = 2.0 ** round(math.log2(highest.mean() / _LEVELS))
    level = np.floor(spread.value / grid)

    def prices(name: str, levels: Sparse) -> Sparse:
        return agenda.scaled(levels, penalty * grid * slices[name].share).nonzero()

    middle = Sparse(spread.index, level + 0.5)
    requests: dict[str, Request] = {
        name: Explore(settings[name], slices[name].restrict(prices(name, middle)), refills)
        for name in iterates
    }
    found, duals = {}, {}
    for name, reply in (yield from ask(requests, Proposal)).items():
        slices[name].agenda.check_policy(reply.policy, f"the proposal of {name}")
        found[name] = slices[name].extend(reply.policy)
        # The CDN's choices cost the least that their level allows, and all other pairs the most.
        is_other = found[name].at(spread.index) == 0
        duals[name] = prices(name, Sparse(spread.index, level + is_other))

    # At the solution the duals are the CP's margins over its gain, so they value the change at 1.
    change = total(
        agenda.scaled(policy - agenda.baseline_policy, slices[name].share)
        for name, policy in found.items()
    )
    gain = float((agenda.scaled(middle, penalty * grid).at(change.index) * change.value).sum())
    return {
        name: replace(iterate, proposal=found[name], dual=duals[name] * (1 / gain))
        if gain > 0
        else iterate
        for name, iterate in iterates.items()
    }
