"""The parties' bids side by side over the whole outline, and their Nash point."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.errors import Refusal
from cachepact.protocol.agenda import SLOT_TOLERANCE, Agenda, Slice
from cachepact.protocol.blocks import in_threads
from cachepact.protocol.central import stacks
from cachepact.protocol.central.discounts import search_range
from cachepact.protocol.central.frontier import ACCEPTABLE, NashPoint, Objective, nash_point
from cachepact.protocol.central.lists import Rows
from cachepact.protocol.messages import Bid
from cachepact.protocol.search import RESOLUTION
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Terms, assured_part, power_of

_LARGEST = 1e30
_RANGE_GAP = 1e-9
"""So small that the discount is the best to four decimals, whichever others were tried."""
_NEAR, _NEAR_GAP = 0.04, 3e-3


def slices_of(agenda: Agenda, shares: Floats, terms: Terms) -> dict[str, Slice]:
    pairs = zip(terms.offers, shares, strict=True)
    return {offer.name: Slice(agenda, share) for offer, share in pairs if offer.bargains}


@dataclass(frozen=True, eq=False)
class Book:
    """One checked bid of each party, the CP's first. A CDN's is 0 for the users of others."""

    agenda: Agenda
    slices: Mapping[str, Slice]
    terms: Terms
    bids: Mapping[str, Bid]

    def entered(self, bids: Mapping[str, Bid]) -> Self:
        """Return the book with these parties' new bids. Raises ``Refusal`` for a malformed one."""
        known = {**self.bids, **{party: self._checked(party, bid) for party, bid in bids.items()}}
        return replace(self, bids={party: known[party] for party in (CP, *self.slices)})

    def blended(self, other: "Book", weight: float) -> Self:
        """Return the book in which another's bids have this weight."""

        def blend(own: Bid, new: Bid) -> Bid:
            if own is new:
                return own
            coefficient = own.coefficient + weight * (new.coefficient - own.coefficient)
            constant = own.constant + weight * (new.constant - own.constant)
            return replace(own, coefficient=coefficient, constant=constant)

        return replace(self, bids={p: blend(bid, other.bids[p]) for p, bid in self.bids.items()})

    @property
    def objective(self) -> Objective:
        offers = self.terms.offers
        return Objective(
            power=np.array([power_of(party, offers) for party in self.bids]),
            negligible=np.ones(len(self.bids)),
            acceptable=np.array([ACCEPTABLE * assured_part(party, offers) for party in self.bids]),
        )

    def gains(self, policy: Sparse, common: float | None) -> Floats:
        """Return what a policy brings each party by its bid, at an open discount's value."""
        earned = (
            (_values(bid, common, policy.index) * policy.value).sum() + bid.constant
            for bid in self.bids.values()
        )
        return np.fromiter(earned, np.float64)

    def best_discount(self, policy: Sparse) -> float | None:
        """Return the open discount at which a policy has the highest merit, which is concave."""
        if not self.terms.is_open:
            return None
        (low, high), scale, merit = self.terms.common_range, 10**RESOLUTION, self.objective.merit
        inner = range(math.ceil(low * scale), math.floor(high * scale) + 1)
        grid = sorted({low, high, *(n / scale for n in inner if low < n / scale < high)})
        start = self.gains(policy, 0.0)
        slope = self.gains(policy, 1.0) - start

        def falls_after(at: int) -> bool:
            return merit(start + grid[at + 1] * slope) <= merit(start + grid[at] * slope)

        return grid[bisect_left(range(len(grid) - 1), True, key=falls_after)]

    def above_floors(self, policy: Sparse) -> Floats:
        """Return by how much each user's list exceeds its floor, in the bid's unit."""
        if (floor := self.bids[CP].floor) is None:
            return np.zeros(len(self.agenda.slots))
        return self.agenda.per_user(policy.index, floor[policy.index] * policy.value)

    def meets_floors(self, policy: Sparse) -> bool:
        return bool(np.all(self.above_floors(policy) >= -SLOT_TOLERANCE * self.agenda.slots))

    def solve(self, near: float | None = None) -> "Solution":
        """Find the Nash point, and an open discount: the best, or a good one ``near`` another."""
        if not self.terms.is_open:
            problem = Problem(self, None)
            point = nash_point(problem.vertex, problem.objective)
            return Solution(problem, point, point.log_product + (point.gap or 0.0))
        (low, high), gap = self.terms.common_range, _RANGE_GAP
        if near is not None:
            ends = (round(near + side, RESOLUTION) for side in (-_NEAR, _NEAR))
            (low, high), gap = [min(max(end, low), high) for end in ends], _NEAR_GAP
        curve, ceiling = search_range(partial(Problem, self), (low, high), gap)
        # Of equally good discounts the first one tried wins, so that no rounding decides.
        best = max(point.merit for point in curve.values())
        common = next(d for d, point in curve.items() if point.merit >= best - _RANGE_GAP)
        bound = max(ceiling, *(point.log_product + (point.gap or 0.0) for point in curve.values()))
        return Solution(Problem(self, common), curve[common], bound)

    def _checked(self, party: str, bid: Bid) -> Bid:
        part, name = self.slices.get(party), f"the bid of {party}"
        is_open = any(o.low < o.high for o in self.terms.offers if party in (CP, o.name))
        if (bid.slope is not None) != is_open:
            raise Refusal(f"{name} must have a slope if its discount is open, and only then")
        if (bid.floor is not None and party != CP) or (bid.is_tangent and party == CP):
            raise Refusal(f"{name} has a floor, which only the CP may, or is the CP's tangent")
        lengths = np.diff(self.agenda.offsets)
        pairs = int(lengths[part.users].sum() if part else lengths.sum())
        vectors = [each for each in (bid.coefficient, bid.slope, bid.floor) if each is not None]
        if any(vector.shape != (pairs,) or vector.dtype != np.float64 for vector in vectors):
            raise Refusal(f"{name} does not have one number for each pair")
        ends = [bid.constant, *(end for vector in vectors for end in (vector.min(), vector.max()))]
        if not all(abs(end) <= _LARGEST for end in ends):
            raise Refusal(f"{name} has a number that is not finite, or is out of range")
        if part is None or part.is_whole:
            return bid
        served, whole = np.repeat(part.share > 0, lengths), []
        for vector in vectors:
            whole.append(np.zeros(len(served)))
            whole[-1][served] = vector
        return replace(bid, coefficient=whole[0], slope=whole[1] if is_open else None)


class Problem:
    """A book's linear gains at one discount. ``common`` is None if the discounts are fixed."""

    def __init__(self, book: Book, common: float | None) -> None:
        self.book, self.common, self.objective = book, common, book.objective
        self._constants = np.array([bid.constant for bid in book.bids.values()])
        cuts = book.agenda.block_cuts()
        self._starts = book.agenda.offsets[cuts[:-1]].tolist()
        self._stacks = in_threads(self._stack, list(pairwise(cuts.tolist())))

    def vertex(self, prices: Floats) -> Floats:
        """Return the gains of the policy that maximises prices·gains."""
        totals = in_threads(partial(stacks.totals, prices=prices), self._stacks)
        gains: Floats = np.sum(totals, axis=0) + self._constants
        return gains

    def policy(self, prices: Floats, weights: Floats) -> Sparse:
        """Return the mixture, by ``weights``, of the vertices at several rows of prices."""
        pieces = in_threads(partial(stacks.mixture, prices=prices, weights=weights), self._stacks)
        index = [piece.index + start for piece, start in zip(pieces, self._starts, strict=True)]
        return Sparse(np.concatenate(index), np.concatenate([piece.value for piece in pieces]))

    def coefficients(self, index: Ints | slice) -> list[Floats]:
        """Return each party's coefficients of some pairs."""
        return [_values(bid, self.common, index) for bid in self.book.bids.values()]

    def _stack(self, users: tuple[int, int]) -> stacks.Stack:
        agenda, (first, last), floor = self.book.agenda, users, self.book.bids[CP].floor
        offsets = agenda.offsets[first : last + 1]
        pairs = slice(offsets[0], offsets[-1])
        # A user without a floor has a row of zeros, which every list meets.
        need = np.full(last - first, -math.inf if floor is None else 0.0)
        relevance = np.empty(0) if floor is None else floor[pairs]
        rows = Rows(offsets - offsets[0], agenda.slots[first:last], relevance, need)
        return rows, tuple(self.coefficients(pairs))


class Solution(NamedTuple):
    """A book's Nash point, and a proven bound on its log Nash product: −inf if there is no deal."""

    problem: Problem
    point: NashPoint
    log_bound: float


def _values(bid: Bid, common: float | None, at: Ints | slice) -> Floats:
    if bid.slope is None or common is None:
        return bid.coefficient[at]
    return bid.coefficient[at] + common * bid.slope[at]
