"""An arbiter's check of a sealed deal: the gap that follows from all the parties' bids."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cachepact.agreement.bid_file import KeptBid, read_bid
from cachepact.agreement.document import Agreement
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.outputs.manifest import BID, file_digest
from cachepact.protocol.agenda import Slice
from cachepact.protocol.sealed.arbiter import true_gap
from cachepact.protocol.terms import CP, Terms


def arbitrate(agreement: Agreement, paths: Sequence[Path]) -> float:
    """Solve again from the bids that a verified agreement names, and return the true gap.

    Args:
        paths: Each party's file ``bid``, or the folder that holds it, in any order.

    Raises:
        InputError: The deal was not sealed, or a bid is missing or cannot be read.
        CachepactError: A bid is not one that was signed, or the signed gap is understated.
    """
    if agreement.bids is None or agreement.gap is None:
        raise InputError("the agreement was not reached by sealed bids, so leave out the bids")
    signed, kept = agreement.bids.digests, dict[str, KeptBid]()
    for path in (path / BID if path.is_dir() else path for path in paths):
        own = read_bid(path)
        if file_digest(path) not in signed:
            raise CachepactError(
                f"{path} is not a bid that this agreement names: it was changed, or is from "
                "another negotiation"
            )
        if kept.setdefault(own.party, own) is not own:
            raise InputError(f"the bid of {own.party!r} is given twice")
    if len(kept) < len(signed) or CP not in kept:
        raise InputError(
            f"the gap follows from the bids of all {len(signed)} parties, and "
            + (f"only those of {', '.join(kept)} are given" if kept else "none is given")
        )
    cp = kept[CP]
    terms, bids = Terms(cp.deal.offers), {party: own.bid for party, own in kept.items()}
    _check_one_deal(kept, terms)
    try:
        shares = np.stack(cp.deal.shares)
        gap = true_gap(cp.outline, shares, terms, bids, cp.deal.policy, cp.deal.discounts)
    except Refusal as error:
        raise CachepactError(f"the mediator has signed a gap for unsound bids: {error}") from None
    if not gap <= agreement.gap:
        raise CachepactError(
            f"the mediator has understated the gap: it signed {agreement.gap:.3g}, and the true "
            f"gap, from the bids, is {gap:.3g}"
        )
    return gap


def _check_one_deal(kept: dict[str, KeptBid], terms: Terms) -> None:
    """Refuse bids unless each CDN's is for its slice of the deal that the CP's is for."""
    whole = kept[CP].deal
    if set(kept) != {CP, *(offer.name for offer in terms.bargaining)}:
        raise CachepactError("the bids are not those of the parties that bargained")
    for offer, discount, share in zip(whole.offers, whole.discounts, whole.shares, strict=True):
        if not offer.bargains:
            continue
        own, served = kept[offer.name].deal, Slice(kept[CP].outline, share)
        if not (
            (own.offers, own.discounts) == ((offer,), (discount,))
            and np.array_equal(own.offsets, served.agenda.offsets)
            and own.policy.same_as(served.restrict(whole.policy))
        ):
            raise CachepactError(
                f"the mediator gave {offer.name!r} other terms or another policy than the CP"
            )
