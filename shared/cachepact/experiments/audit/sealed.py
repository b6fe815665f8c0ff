"""The audit of one party of a negotiation by sealed bids.

The counterparty sees only policies. What those imply depends on its own numbers too, so given
every party's tables the audit plays the negotiation again to have them. Given one party's, it
supposes the counterparty whose numbers make every bracket narrowest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from cachepact.arrays import Bools, Floats, Ints, offsets_of
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import CpParty
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.experiments.audit.brackets import (
    EDGE,
    Choice,
    bracket_widths,
    gain_bracket,
    twins,
)
from cachepact.experiments.audit.placement import Guess, PlacementLeak, PlacementObserver
from cachepact.limits import MAX_CDNS, MAX_SHOWN
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import Bid, Setting
from cachepact.protocol.sealed.book import Problem
from cachepact.protocol.search import RESOLUTION
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Offer

_MOST_USERS = 1_000
_MATCH = 1e-3
"""A bracket this narrow, as a part of the fee, gives a margin away."""
_GAIN_MATCH = 0.02
"""A range this narrow, as a part of the gain, gives the gain away."""
_SAME = 1e-9


class Evidence(NamedTuple):
    """A policy over the sampled pairs, and their combined values in the party's money."""

    policy: Floats
    value: Floats


@dataclass(frozen=True)
class MarginBrackets:
    """What the policies imply about today's recommendations of the sampled users.

    Attributes:
        sampled: Those recommendations. ``bracketed`` of them have a margin that is bounded on both
            sides relative to another pair's, and for ``baseline`` of them that gives it away.
        median_width: Of those brackets, as a part of the request's fee.
        is_exact: False if the counterparty's tables were lacking, and the widths are the least.
        at_floor: The sampled users whose fractional list shows a ratio of two relevances.
        gain_range: Where the gain is known to lie, as multiples of itself; ``None`` is no limit.
        gain_hits: 1 if that gives away the gain in money.
    """

    policies: int
    sampled: int
    bracketed: int
    baseline: int
    median_width: float | None
    is_exact: bool
    users: int
    at_floor: int
    gain_range: tuple[float, float | None]
    gain_hits: int


@dataclass(frozen=True)
class BidLeak:
    """What the mediator works out from a bid.

    Attributes:
        recovered: Positions whose differences within their row it has, without a unit.
        floors: Positions whose relevance it has, relative to the floor and without a unit.
        titles: Those on the agenda. It could name ``nameable`` of them if it knew their sizes.
        gain_share_hits: 1 if it has the gain as a share of the discounted fees.
        cached: For a CDN, its guess at which positions a cache serves.
    """

    recovered: int
    floors: int
    titles: int
    nameable: int
    gain_share_hits: int
    cached: Guess | None


@dataclass(frozen=True)
class SealedAudit:
    party: str
    users: int
    pairs: int
    baseline: int
    margins: MarginBrackets
    placement: PlacementLeak | None
    by_position: BidLeak

    def summary(self) -> dict[str, Any]:
        """Return the figures, under the keys of ``Audit.summary`` where they mean the same."""
        figures = asdict(self)
        mediator = {"by_position": figures.pop("by_position")}
        seen = {key: value for key in ("margins", "placement") if (value := figures.pop(key))}
        flags = {"blind": True, "sealed": True}
        return figures | flags | seen | {"counterparty": seen, "mediator": mediator}


def sampled_pairs(agenda: Agenda) -> tuple[Ints, Ints]:
    """Return evenly spaced users who bring any traffic, and all their pairs."""
    active = np.flatnonzero(agenda.slot_weight > 0)
    users = active[:: -(-len(active) // _MOST_USERS) or 1]
    ranges = (np.arange(agenda.offsets[u], agenda.offsets[u + 1]) for u in users.tolist())
    return users, np.concatenate([np.empty(0, np.int64), *ranges])


def rehearse(negotiation: InMemorySealed) -> dict[str, list[Evidence]]:
    """Play a negotiation, and return by party the evidence that its counterparty gets.

    A CDN is credited with every solution behind the policies that it bids at. The CP gets the last.
    """
    engine, index = negotiation.engine, {}
    found: dict[str, list[Evidence]] = {party: [] for party in negotiation.parties}
    for name, party in negotiation.parties.items():
        own = sampled_pairs(party.agenda)[1]
        part = engine.slices.get(name)
        index[name] = part.extend(Sparse(own, np.ones(len(own)))).index if part else own

    def watch(problem: Problem, prices: Floats, policy: Sparse) -> None:
        for price, party in zip(prices, problem.book.bids, strict=True):
            value = prices @ np.array(problem.coefficients(index[party]))
            value /= price * negotiation.bidders[party].scale
            found[party].append(Evidence(policy.at(index[party]), value))

    engine.watch = watch
    is_agreed = negotiation.run().policy is not None
    return {p: own if p == CP else own[-1:] if is_agreed else [] for p, own in found.items()}


def audit_sealed(
    party: CpParty | CdnParty,
    offers: Sequence[Offer],
    bid: Bid,
    deal: tuple[Setting, Sparse] | None,
    evidence: Sequence[Evidence] | None = None,
) -> SealedAudit:
    """Return what the counterparty and the mediator could infer. All is in the party's order.

    Args:
        bid: The party's last.
        deal: The setting and the policy that it signed, if any.
        evidence: From ``rehearse``, if the other parties' tables are at hand.
    """
    agenda, placement, cached = party.agenda, None, None
    if isinstance(party, CdnParty):
        setting, policy = deal or (Setting(()), agenda.baseline_policy)
        placed = party.caches.place(setting.basis) if setting.basis else party.network.placement
        held = party.caches.held(policy, placed)
        held = held * (~party.network.fills_itself | (held >= 0.5))
        is_new = agenda.baseline_policy.at(policy.index) == 0
        placement = _guessed(party, policy.where(is_new), held)
        cached = _guessed(party, _valued_highly(agenda, bid), held).pairs
    titles = np.unique(agenda.item)
    by_position = BidLeak(
        recovered=int(np.diff(agenda.offsets)[agenda.slot_weight > 0].sum()),
        floors=0 if bid.floor is None else int(np.count_nonzero(bid.floor)),
        titles=len(titles),
        nameable=int(has_own_size(agenda.size)[titles].sum()),
        gain_share_hits=int(bid.slope is not None),
        cached=cached,
    )
    counts = len(agenda.users), agenda.pairs, len(agenda.baseline)
    margins = _brackets(party, offers, deal, evidence)
    return SealedAudit(party.name, *counts, margins, placement, by_position)


def has_own_size(size: Floats) -> Bools:
    """Mark the titles whose size no other has.

    A bid's slope is proportional to the sizes, and a CDN's row is affine in them wherever the
    cost is the same. So a mediator that knows the catalogue can match any size that is unique.
    """
    order = np.argsort(size)
    is_apart = np.diff(size[order]) > _SAME * size[order][1:]
    is_own = np.zeros(len(size), np.bool_)
    is_own[order] = np.append(True, is_apart) & np.append(is_apart, True)
    return is_own


def _guessed(party: CdnParty, pairs: Sparse, held: Floats) -> PlacementLeak:
    observer = PlacementObserver(party.agenda)
    observer.assume_cached(pairs)
    return observer.leak(party.network, held)


def _valued_highly(agenda: Agenda, bid: Bid) -> Sparse:
    """Guess that a cache serves each new pair in the upper half of its row's range of values."""
    value = bid.coefficient.copy()
    value[agenda.baseline] = np.nan
    least, most = (
        np.repeat(end.reduceat(value, agenda.offsets[:-1]), np.diff(agenda.offsets))
        for end in (np.fmin, np.fmax)
    )
    return Sparse.of(1.0 * (value > (least + most) / 2))


def _brackets(
    party: CpParty | CdnParty,
    offers: Sequence[Offer],
    deal: tuple[Setting, Sparse] | None,
    evidence: Sequence[Evidence] | None,
) -> MarginBrackets:
    agenda, (users, pairs), is_exact = (
        party.agenda,
        sampled_pairs(party.agenda),
        evidence is not None,
    )
    setting, policy = deal or (Setting(tuple(o.low for o in offers)), agenda.baseline_policy)
    plain, gain = party.gain(replace(setting, discounts=(0.0,) * len(offers))), party.gain(setting)
    margin, today = plain.coefficients()[pairs], agenda.baseline_policy.at(pairs)
    rebate, final = gain.coefficients()[pairs] - margin, policy.at(pairs)
    offsets = offsets_of(np.diff(agenda.offsets)[users])
    fee = np.abs(party.discounted_fees() * agenda.slot_weight)[agenda.user_of(pairs)]
    fee *= agenda.size[agenda.item[pairs]]
    _, slots, relevance, need = plain.rows()
    if evidence is None:
        evidence = [Evidence(final, 0 * final)] if deal else []

    def is_at_floor(user: int, row: slice, own: Floats) -> bool:
        has_floor = need[user] > -np.inf
        return bool(
            has_floor and relevance[pairs[row]] @ own[row] <= need[user] + 1e-6 * slots[user]
        )

    widths, equations, at_floor, limits = [np.empty(0)], [], 0, [(0.0, np.inf)]
    for user, row in zip(users.tolist(), starmap(slice, pairwise(offsets.tolist())), strict=True):
        listed, is_split = np.flatnonzero(today[row]), np.abs(final[row] - 0.5) < 0.5 - EDGE
        tolerance = _SAME * float(np.abs(margin[row]).max() + fee[row].max()) or 1.0
        kind = twins(margin[row], tolerance)
        # A floor's price is unknown, so a row at its floor says nothing sure about margins.
        choices = [
            Choice(y[row], value[row]) for y, value in evidence if not is_at_floor(user, row, y)
        ]
        choices = [choice for choice in choices if choice.is_best(100 * tolerance)]
        if is_at_floor(user, row, final):
            at_floor += int(is_split.any())
        elif deal and choices:
            known = is_split | is_exact
            last = Choice(*(values[known] for values in choices[-1]))
            limits.append(gain_bracket(last, kind[known], rebate[row][known]))
            equations += [int(is_split[listed].sum())] if is_split.any() else []
        # A CDN supposes that today's lists are the CP's best at the full price.
        if party.name == CP and (own := Choice(today[row], margin[row])).is_best(tolerance):
            choices.append(own)
        if choices:
            widths.append(bracket_widths(choices, kind, listed) / fee[row][listed].clip(1e-300))
    width = np.concatenate(widths)
    width = width[np.isfinite(width)]
    # An optimum splits at most one list for each CDN. More are a mixture's, and no equations.
    recovered = sum(equations) if len(equations) <= MAX_CDNS else 0
    if deal:
        rebates = abs(gain.of(policy) - plain.of(policy)) / party.worth(setting, policy)
        limits += _from_the_discount(party, offers, setting, rebates)
    lowest, highest = max(low for low, _ in limits), min(high for _, high in limits)
    return MarginBrackets(
        policies=min(len({own.policy.tobytes() for own in evidence}), MAX_SHOWN),
        sampled=int(today.sum()),
        bracketed=len(width) if is_exact else max(len(width), recovered),
        baseline=int((width <= _MATCH).sum()) if is_exact else recovered,
        median_width=round(float(np.median(width)), 6) if len(width) else None,
        is_exact=is_exact,
        users=len(users),
        at_floor=at_floor,
        gain_range=(1 / highest, 1 / lowest if lowest > 0 else None),
        gain_hits=int(highest - lowest <= _GAIN_MATCH),
    )


def _from_the_discount(
    party: CpParty | CdnParty, offers: Sequence[Offer], setting: Setting, rebates: float
) -> Iterator[tuple[float, float]]:
    """Yield bounds as ``gain_bracket`` does. The ``rebates`` are a multiple of the gain."""
    if party.name == CP and rebates > 1:
        yield 1 / rebates, np.inf  # If today's lists are its best, it gains only by the rebates.
    bargaining = [(o, d) for o, d in zip(offers, setting.discounts, strict=True) if o.bargains]
    (offer, discount), *rivals = bargaining
    if not rivals and offer.low < discount < offer.high:
        # At the best discount the two gains stand as the powers do, to within its last decimal.
        error = min(10.0**-RESOLUTION * rebates / discount, 1.0)
        yield 1 - error, 1 + error
