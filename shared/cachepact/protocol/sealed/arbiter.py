"""What an arbiter who is given all the last bids can prove. It needs no id and no price."""

import math
from collections.abc import Mapping

import numpy as np

from cachepact.arrays import Floats
from cachepact.errors import Refusal
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import Bid
from cachepact.protocol.sealed.book import Book, slices_of
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Terms


def true_gap(
    agenda: Agenda,
    shares: Floats,
    terms: Terms,
    bids: Mapping[str, Bid],
    policy: Sparse,
    discounts: tuple[float, ...],
) -> float:
    """Solve again, and return how far a policy's log Nash product is at most from the best.

    It is infinite if the policy or the discounts break the terms, or if a party gains nothing.
    The agenda, the bids and the policy are in the mediator's order.

    Raises:
        Refusal: A bid is missing or malformed.
    """
    slices = slices_of(agenda, shares, terms)
    if missing := [party for party in (CP, *slices) if party not in bids]:
        raise Refusal(f"the bid of {missing[0]} is missing")
    book = Book(agenda, slices, terms, {}).entered({p: bids[p] for p in (CP, *slices)})
    common, (low, high) = max(discounts) if terms.is_open else None, terms.common_range
    if discounts != terms.discounts(common) or not (common is None or low <= common <= high):
        return math.inf
    try:
        agenda.check_policy(policy)
    except Refusal:
        return math.inf
    gains = book.gains(policy, common)
    if gains.min() <= 0 or not book.meets_floors(policy):
        return math.inf
    return max(book.solve().log_bound - float(book.objective.power @ np.log(gains)), 0.0)
