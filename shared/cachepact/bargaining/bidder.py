"""A party's side of a negotiation by sealed bids: its gain, masked, in the mediator's order.

- Shift. A list has a fixed length, so a row is sent less its mean over today's list. That hides
  its level as well as any random shift could, and leaves no sum of levels in the constant.
- Scale. The unit is the party's negligible gain, times a secret factor from 1 to ``BLUR``. So the
  bid is the same in any currency and at any volume of traffic.
- Floors. A row is sent less its floor, and divided by its largest entry. A floor that every list
  meets is not sent.
- Last digits. Each row is rounded to 44 bits, below which the level that it had would show.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats, Ints
from cachepact.bargaining.gain import Gain
from cachepact.bargaining.order import Columns, Order
from cachepact.bargaining.party import Party
from cachepact.compiled import kernel
from cachepact.errors import Refusal
from cachepact.limits import MAX_SHOWN
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.blocks import in_threads
from cachepact.protocol.central.lists import Rows, best_lists
from cachepact.protocol.messages import Ability, Bid, Confirm, Reply, Request, Tender
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Offer

BLUR = 16.0
_STAY = 1e-20
"""What today's list is worth to a user who brings the party nothing, so that a tie keeps it."""


class _Piece(NamedTuple):
    """One shard of a vector, with what to take off each row and what to multiply it by."""

    values: Floats
    shift: Floats
    scale: Floats


class Bidder:
    """Answers tenders for a party. Requests and replies are in the mediator's order.

    Args:
        offers: The negotiation's terms, as far as the party may see them.
        seed: The party's secret for this negotiation. The same seed gives the same bids.
        order: From the party's order to the mediator's, or None if they are the same.

    Attributes:
        scale: What a unit of the party's gain is in its bids, once it has made one. It is private.

    Raises:
        InputError: The party has a utility of its own that is not linear.
    """

    def __init__(
        self, party: Party, offers: Sequence[Offer], seed: bytes, order: Order | None = None
    ) -> None:
        self._party, self._utility = party, party.linear_utility()
        self._is_open = any(offer.low < offer.high for offer in offers)
        self._discounts = tuple(0.0 if self._is_open else offer.low for offer in offers)
        draw = int.from_bytes(hashlib.sha256(b"scale" + seed).digest()) / 2**256
        self._blur, self._order = BLUR**draw, order or Order.unchanged(party.agenda.offsets)
        self._shown: set[bytes] = set()
        self.scale = 0.0

    def answer(self, request: Request) -> Reply:
        """Reply to the mediator, or raise ``Refusal``."""
        if not isinstance(request, Tender | Confirm):
            raise Refusal("a negotiation by sealed bids has no such request")
        setting = request.setting
        setting = replace(
            setting,
            basis=self._seen(setting.basis),
            linearised_at=self._seen(setting.linearised_at),
        )
        if isinstance(request, Confirm):
            policy = self._seen(request.policy)
            assert policy is not None
            return Ability(self._party.confirms(setting, policy))
        if setting.discounts:
            raise Refusal("a tender states no discount")
        setting = replace(setting, discounts=self._discounts)
        return self._bid(self._party.tendered(setting, is_ceiling=request.is_ceiling))

    def _seen(self, policy: Sparse | None) -> Sparse | None:
        """Check and count a policy, and return it in the party's order."""
        if policy is None:
            return None
        self._party.agenda.check_vector(policy, "the policy")
        digest = hashlib.sha256(policy.index.tobytes() + policy.value.tobytes()).digest()
        if len(self._shown | {digest}) > MAX_SHOWN:
            raise Refusal(f"this party bids at no more than {MAX_SHOWN} policies")
        self._shown.add(digest)
        return self._order.inverse.move(policy)

    def _bid(self, gain: Gain) -> Bid:
        party, own, today = self._party, self._utility, self._party.agenda.baseline_policy
        money = own.money if own else 1.0
        self.scale = scale = 1 / (self._blur * (own.negligible if own else gain.negligible))
        shards, pairs = gain.bounds.split_agenda(party.agenda), gain.bounds.pair_ranges()
        coefficients = gain.shards.collect(attrgetter("coefficient"))

        def centred(shard: int) -> _Piece:
            agenda, values = shards[shard], coefficients[shard]
            values = money * values + own.pairs[pairs[shard]] if own else values
            mean = agenda.per_user(agenda.baseline, values[agenda.baseline]) / agenda.slots
            return _Piece(values, mean, np.full(len(mean), scale))

        coefficient, slope = self._masked(gain, centred), None
        if self._is_open:
            fees = gain.bounds.split_users(party.discounted_fees() * money * scale)
            slope = self._masked(gain, lambda shard: _slope(shards[shard], fees[shard]))
        if not party.agenda.slot_weight.all():
            self._keep_idle_lists(coefficient)
        constant = money * (float(gain.by_user(today).sum()) + gain.bonus)
        constant -= party.outside if own else 0.0
        return Bid(coefficient, scale * constant, slope, self._floor(gain), party.is_nonlinear)

    def _floor(self, gain: Gain) -> Floats | None:
        if not gain.has_floors:
            return None
        rows = gain.shards.collect(attrgetter("rows"))
        floor = self._masked(gain, lambda shard: _above_floor(rows[shard]))
        return floor if floor.any() else None

    def _keep_idle_lists(self, coefficient: Floats) -> None:
        agenda = self._party.agenda
        idle = agenda.baseline_policy.where(np.repeat(agenda.slot_weight == 0, agenda.slots))
        coefficient[self._order.move(idle).index] += _STAY

    def _masked(self, gain: Gain, piece: Callable[[int], _Piece]) -> Floats:
        """Write the shards' pieces into one vector in the mediator's order."""
        order, result = self._order, np.empty(self._party.agenda.pairs)
        starts = order.inverse.offsets[order.row]

        def write(shard: int, users: slice, pairs: slice) -> None:
            offsets = order.offsets[users.start : users.stop + 1] - pairs.start
            _mask(offsets, *piece(shard), starts[users], order.column[pairs], result)

        users = gain.bounds.user_ranges()
        in_threads(write, range(len(users)), users, gain.bounds.pair_ranges())
        return result


def _slope(agenda: Agenda, fees: Floats) -> _Piece:
    """Return what a unit of discount adds to each pair. It has no shift: today's are known as 0."""
    sizes = agenda.size[agenda.item]
    sizes[agenda.baseline] = 0.0
    return _Piece(sizes, np.zeros(len(fees)), agenda.slot_weight * fees)


def _above_floor(rows: Rows) -> _Piece:
    offsets, slots, relevance, need = rows
    free = rows._replace(need=np.full(len(slots), -np.inf))
    worst = best_lists(free, (relevance,), np.array([-1.0]))[0]
    can_bind = np.add.reduceat(relevance[worst], np.cumsum(slots) - slots) < need
    floor = np.where(can_bind, need / slots, 0.0)
    low, high = (ends.reduceat(relevance, offsets[:-1]) for ends in (np.minimum, np.maximum))
    largest = np.maximum(high - floor, floor - low)
    is_sent = can_bind & (high > low)
    return _Piece(relevance, floor, np.divide(1, largest, out=0 * floor, where=is_sent))


@kernel
def _mask(
    offsets: Ints,
    values: Floats,
    shift: Floats,
    scale: Floats,
    starts: Ints,
    column: Columns,
    result: Floats,
) -> None:
    """Shift, scale, round and shuffle each row. Adding a large number is what rounds it."""
    for user in range(len(shift)):
        pairs = slice(offsets[user], offsets[user + 1])
        row, places, level, unit = values[pairs], column[pairs], shift[user], scale[user]
        out, largest = result[starts[user] : starts[user] + len(row)], 0.0
        for j in range(len(row)):
            distance = abs(row[j] - level)
            largest = distance if distance > largest else largest
        large = 384 * largest * abs(unit)
        for j in range(len(row)):
            out[places[j]] = ((row[j] - level) * unit + large) - large
