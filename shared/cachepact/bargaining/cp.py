"""The CP's private model: its gain, and its answers to the mediator.

With w = weight · α / N, today's lists y^b, the revenue R, the size σ, CDN k's share s_k, and its
fee Λ_k = λ_k (1 − ρ_k (1 − y^b)) of (3.5), the gain from the policy y is

    g = Σ w (y − y^b)(R − σ Σ_k s_k Λ_k)
"""

import hashlib
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from cachepact.arrays import Codes, Floats, Ints
from cachepact.bargaining.deal import Provider
from cachepact.bargaining.gain import Gain
from cachepact.bargaining.kernels import Rows, best_lists
from cachepact.bargaining.party import Party
from cachepact.bargaining.party_outcome import Alone, Billing, PartyOutcome
from cachepact.bargaining.responses import LeanShardGain, ShardGain
from cachepact.bargaining.shards import LocalShards, ShardBounds, Shards
from cachepact.bargaining.utility.view import UtilityView
from cachepact.compiled import kernel
from cachepact.errors import InputError, Refusal
from cachepact.limits import SURVEY_USERS
from cachepact.protocol.agenda import SLOT_TOLERANCE, Agenda
from cachepact.protocol.messages import Setting
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Terms


class CpGain(Gain):
    """The CP's gain at each CDN's price and discount."""

    prices: Floats
    discounts: Floats


class CpParty(Party):
    """The content provider. ``shards`` hold its scores, split at ``bounds``.

    Attributes:
        is_lean: Whether it computes a shard's coefficients at each use, to save 8 bytes a pair.
    """

    is_lean = False

    allows_survey = True

    def __init__(
        self,
        agenda: Agenda,
        shares: Floats,
        terms: Terms,
        shards: Shards[Provider],
        bounds: ShardBounds,
    ) -> None:
        super().__init__(agenda, terms.offers)
        self.shares, self.shards, self.bounds = shares, shards, bounds

    def gain(self, setting: Setting) -> CpGain:
        if setting.basis is not None or setting.linearised_at is not None:
            raise Refusal("the CP has no caches to re-place")
        prices = np.array([offer.price for offer in self._offers])
        discounts = np.array(setting.discounts)
        of_shard = partial(_shard_gain, prices=prices, discounts=discounts, is_lean=self.is_lean)
        gain = CpGain(self.shards.derive(of_shard), self.bounds)
        gain.prices, gain.discounts = prices, discounts
        return gain

    @property
    def joins_survey(self) -> bool:
        """A step shows the margins only if no floor or utility of the CP's own bends it."""
        is_small = len(self.agenda.slots) <= SURVEY_USERS
        if not (self.allows_survey and is_small) or self._programs:
            return False
        return not any(self.shards.collect(_has_floors))

    def discounted_fees(self) -> Floats:
        fees: Floats = (
            np.array([o.price if o.bargains else 0.0 for o in self._offers]) @ self.shares
        )
        return fees

    @cached_property
    def alone(self) -> Alone:
        """The CP's best lists at the full price, under its floors and limits, or else today's."""
        setting = Setting((0.0,) * len(self._offers))
        linear = self.gain(setting)
        if self._programs is None:
            return Alone(linear.best if linear.best >= linear.negligible else 0.0)
        own = self._in_utility(linear, setting)
        with suppress(InputError):  # Without the discount, no lists meet its floors and limits.
            if own.best >= own.negligible:
                return Alone(linear.of(own.ideal), own.best)
        return Alone(0.0, 0.0)

    def appraise(self, gain: Gain, policy: Sparse) -> PartyOutcome:
        assert isinstance(gain, CpGain)
        pieces = self.shards.collect(_relevance, self.bounds.split(policy))
        worst, best, before, after, need = np.concatenate(pieces, axis=1)
        if np.any(after < need - SLOT_TOLERANCE * self.agenda.slots):
            raise Refusal("the policy breaks a relevance floor")
        # Quality runs from 0, or from the user's worst list if that is lower, up to the best list.
        span, old, new = np.array([best, before, after]) - np.minimum(worst, 0)
        ideal, *totals = (np.array([span, old, new]) * self.agenda.slot_weight).sum(axis=1)
        overall = _part(np.array(totals), ideal).tolist()
        return PartyOutcome(
            profit_before=gain.before,
            gain=gain.of(policy),
            billing=Billing.of(self.agenda, policy, gain.prices, gain.discounts, self.shares),
            user_gain=gain.by_user(policy),
            quality=(overall[0], overall[1]),
            user_quality=(_part(old, span), _part(new, span)),
        )

    def view(self, gain: Any) -> UtilityView:
        relevance, revenue = (
            np.concatenate(self.shards.collect(attrgetter(name)))
            for name in ("relevance", "revenue")
        )
        return UtilityView(self.agenda, gain, scores=(relevance, revenue))

    def fingerprint(self) -> bytes:
        return hashlib.sha256(b"".join(self.shards.collect(user_digests))).digest()


def open_cp(provider: Provider, terms: Terms) -> CpParty:
    """Return the CP as a party whose shards stay in this process."""
    bounds = ShardBounds.of(provider.agenda)
    shards = LocalShards(
        Provider(
            agenda,
            provider.shares[:, users],
            provider.relevance[pairs],
            provider.revenue[pairs],
            provider.floor[users],
        )
        for agenda, users, pairs in zip(
            bounds.split_agenda(provider.agenda),
            bounds.user_ranges(),
            bounds.pair_ranges(),
            strict=True,
        )
    )
    return CpParty(provider.agenda, provider.shares, terms, shards, bounds)


def user_digests(provider: Provider) -> bytes:
    """Join the SHA-256 of each user's private numbers, however the users are sharded."""
    relevance, revenue, floor = map(
        np.ascontiguousarray, (provider.relevance, provider.revenue, provider.floor)
    )
    rows = enumerate(pairwise(provider.agenda.offsets.tolist()))
    return b"".join(
        hashlib.sha256(
            b"".join((relevance[a:b].data, revenue[a:b].data, floor[u : u + 1].data))
        ).digest()
        for u, (a, b) in rows
    )


def _shard_gain(provider: Provider, prices: Floats, discounts: Floats, is_lean: bool) -> ShardGain:
    agenda = provider.agenda
    full = (prices[:, None] * provider.shares).sum(axis=0)
    reduced = ((prices * (1 - discounts))[:, None] * provider.shares).sum(axis=0)
    user = agenda.user_of(agenda.baseline)
    fee = agenda.slot_weight[user] * agenda.size[agenda.item[agenda.baseline]] * full[user]
    revenue = agenda.slot_weight[user] * provider.revenue[agenda.baseline]
    coefficients = partial(_coefficients, provider, reduced, revenue - fee)
    shard = ShardGain(
        agenda,
        Rows(agenda.offsets, agenda.slots, provider.relevance, provider.floor * agenda.slots),
        coefficients(),
        before=agenda.per_user(agenda.baseline, revenue - fee),
        turnover=float(np.abs(revenue).sum() + fee.sum()),
    )
    return LeanShardGain(shard, coefficients) if is_lean else shard


def _coefficients(provider: Provider, fee: Floats, listed: Floats) -> Floats:
    """Return each pair's margin at its user's ``fee``, but ``listed`` for today's lists."""
    agenda, result = provider.agenda, np.empty(provider.agenda.pairs)
    _margins(
        agenda.offsets, agenda.item, agenda.size, agenda.slot_weight, provider.revenue, fee, result
    )
    result[agenda.baseline] = listed
    return result


def _has_floors(provider: Provider) -> bool:
    return bool(np.isfinite(provider.floor).any())


def _relevance(provider: Provider, policy: Sparse) -> Floats:
    """Sum each user's relevance in five rows: worst list, best, today's, the policy's, floor."""
    agenda, relevance = provider.agenda, provider.relevance
    free = Rows(agenda.offsets, agenda.slots, relevance, np.full(len(agenda.slots), -np.inf))
    ends = (np.sort(best_lists(free, (relevance,), np.array([sign]))[0]) for sign in (-1.0, 1.0))
    return np.array(
        [
            *(agenda.per_user(end, relevance[end]) for end in ends),
            agenda.per_user(agenda.baseline, relevance[agenda.baseline]),
            agenda.per_user(policy.index, relevance[policy.index] * policy.value),
            provider.floor * agenda.slots,
        ]
    )


def _part(part: Floats, whole: Floats) -> Floats:
    """Return part / whole, and 1 where all lists are alike."""
    return np.divide(part, whole, out=np.ones(len(part)), where=whole > 0).clip(0, 1)


@kernel
def _margins(
    offsets: Ints,
    item: Codes,
    size: Floats,
    weight: Floats,
    revenue: Floats,
    fee: Floats,
    result: Floats,
) -> None:
    """Write w (R − σ · fee) for each pair. NumPy makes ``result``, as it asks for huge pages."""
    for user in range(len(weight)):
        pairs = slice(offsets[user], offsets[user + 1])
        out, items, earned = result[pairs], item[pairs], revenue[pairs]
        w, unit_fee = weight[user], fee[user]
        for j in range(len(out)):
            out[j] = w * (earned[j] - size[np.uint32(items[j])] * unit_fee)
