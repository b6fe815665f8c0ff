"""One party's audit: its requests and replies, against its own data."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cachepact.analysis.audit.margins import MarginLeak, MarginObserver
from cachepact.analysis.audit.placement import PlacementLeak, PlacementObserver
from cachepact.arrays import Floats
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import CpParty
from cachepact.bargaining.gain import Gain
from cachepact.errors import InputError
from cachepact.protocol.messages import Proposal, Reply, Request, Setting, Step
from cachepact.protocol.sparse import Sparse, align
from cachepact.protocol.terms import CP, Offer


@dataclass(frozen=True)
class Audit:
    """
    Attributes:
        placement: For a CDN, the leak of today's placement.
        new_placement: That of the placement agreed in ``ccrcache`` mode.
    """

    party: str
    users: int
    pairs: int
    baseline: int
    margins: MarginLeak
    placement: PlacementLeak | None = None
    new_placement: PlacementLeak | None = None

    def summary(self) -> dict[str, Any]:
        figures = {key: value for key, value in asdict(self).items() if value is not None}
        return figures | {"recoverable_share": self.margins.recovered / self.pairs}


def audit_party(
    party: CpParty | CdnParty,
    offers: tuple[Offer, ...],
    exchanges: Iterable[tuple[Request, Reply]],
    final: Setting | None = None,
) -> Audit:
    """``final`` is the setting in which the party signed, if it did."""
    agenda, basis = party.agenda, final.basis if final else None
    margins = MarginObserver(agenda)
    today, agreed = PlacementObserver(agenda), PlacementObserver(agenda)
    latest, coefficient = None, np.empty(0)
    for request, reply in exchanges:
        if not (isinstance(request, Step) and isinstance(reply, Proposal)):
            continue
        request = replace(request, penalty=request.penalty / party.power)  # The power is public.
        setting, proposal = request.setting, reply.policy
        if latest is None or not latest.same_as(setting):
            latest, own = setting, party.gain(setting)
            own.least = party.acceptable * own.negligible
            _check_data(own, request, proposal)
            coefficient = own.coefficients()
        gain = max(own.of(proposal), own.least)
        margins.see(request, proposal, _rebate(party, offers, setting), coefficient, gain)
        if setting.basis is None:
            today.see(request, proposal)
        elif basis is not None and setting.basis.same_as(basis):
            agreed.see(request, proposal)
    counts = len(agenda.users), agenda.pairs, len(agenda.baseline), margins.leak()
    if isinstance(party, CpParty):
        return Audit(CP, *counts)
    network, placed = party.network, None
    held = party.caches.held_today  # An LRU cache counts as holding what it holds half the time.
    held = held * (~network.is_lru | (held >= 0.5))
    if basis is not None:
        agreed.know(basis)
        placed = agreed.leak(network, party.caches.place(basis))
    return Audit(party.offer.name, *counts, today.leak(network, held), placed)


def _rebate(party: CpParty | CdnParty, offers: tuple[Offer, ...], setting: Setting) -> Floats:
    off = np.array([offer.price for offer in offers]) * setting.discounts
    if isinstance(party, CpParty):
        return np.asarray(off @ party.shares)
    return np.full(len(party.agenda.users), -off[0])


def _check_data(gain: Gain, step: Step, proposal: Sparse) -> None:
    """A reply depends only on the request and the data, so the same data gives it again."""
    _, (then, now) = align(proposal, gain.step(step.target, step.penalty))
    if np.abs(then - now).max() > 1e-3:
        raise InputError(
            "this data does not give the proposals in the transcript; name the folder as it was "
            "during the negotiation"
        )
