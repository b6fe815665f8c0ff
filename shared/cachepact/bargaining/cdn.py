"""A CDN's private model: its gain, and its answers to the mediator.

With w = weight · α / N for its share of the requests, today's lists y^b and placement X^b, the size
σ, the fee Λ = λ (1 − ρ (1 − y^b)) of (3.5) and the delivery cost K of (3.2), the gain from the
policy y and the placement X is

    g̃ = Σ w σ [y (Λ − K(X)) − y^b (λ − K(X^b))] + what X saves on unprompted requests

With reactive caches X follows from y. The gain is then neither linear nor concave, so the CDN
bargains on its tangent at a policy, and judges a policy by the exact gain. Where the caches' model
is out of its range, a final policy must also gain on simulated caches. Where the demand is a log's
count of plays, it must gain at the low end of the forecast's interval.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cachepact.arrays import Bools, Floats
from cachepact.bargaining.caches import DEFAULT, USUAL_REACTIVE
from cachepact.bargaining.deal import Network, fees, reactive_label
from cachepact.bargaining.earnings import shard_gain, shard_today, side_by_side
from cachepact.bargaining.gain import Gain
from cachepact.bargaining.interval import Interval, gain_interval
from cachepact.bargaining.party import Party
from cachepact.bargaining.party_outcome import Billing, PartyOutcome
from cachepact.bargaining.placement import Caches, fill_cache
from cachepact.bargaining.reactive import Margin, ReactiveCaches
from cachepact.bargaining.shards import LocalShards, ShardBounds, Shards
from cachepact.bargaining.simulation import REQUESTS, Simulation, simulate
from cachepact.bargaining.utility.view import UtilityView
from cachepact.errors import InputError, Refusal
from cachepact.limits import SURVEY_CELLS, SURVEY_USERS
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.blocks import in_threads
from cachepact.protocol.messages import (
    Assess,
    Explore,
    Proposal,
    Reply,
    Request,
    ScalarReply,
    Setting,
)
from cachepact.protocol.modes import Mode, refills_caches
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Offer

_NO_EXTERNALITY = np.empty((0, 0))
_LARGEST_GUESS = 100.0
_Checks = tuple[Simulation | None, Interval | None]


class CdnGain(Gain):
    """A CDN's gain at a ``discount``, with its static caches filled as in ``placement``."""

    discount: float
    placement: Floats


class CdnParty(Party):
    """One CDN, for the users of ``agenda``. ``keep`` puts its shards where they are worked on.

    Attributes:
        on_decline: Is called with its ``objection`` when it declines a policy.
    """

    def __init__(
        self,
        network: Network,
        agenda: Agenda,
        offer: Offer,
        mode: Mode = "dcr",
        bounds: ShardBounds | None = None,
        keep: Callable[[Iterable[Any]], Shards[Any]] = LocalShards,
    ) -> None:
        super().__init__(agenda, (offer,), offer.name)
        self.network, self.offer, self.mode = network, offer, mode
        self.is_nonlinear = bool(network.fills_itself.any())
        self.caches = (ReactiveCaches if self.is_nonlinear else Caches)(network, agenda)
        self.bounds = bounds or ShardBounds.of(agenda)
        self._placed: tuple[Sparse, Floats] | None = None
        self._checked: tuple[float, Sparse, Floats, _Checks] | None = None
        self.on_decline: Callable[[str], object] | None = None
        links = map(self.caches.links.of_users, self.bounds.user_ranges())
        self._shards = keep(zip(self.bounds.split_agenda(agenda), links, strict=True))

    @property
    def counts_unprompted(self) -> bool:
        """Whether a deal can change what unprompted requests cost, so that its profit has them."""
        return refills_caches(self.mode) or self.is_nonlinear

    @property
    def joins_survey(self) -> bool:
        cells = len(self.caches.agenda.size) * self.caches.windows.sum()
        is_small = len(self.agenda.slots) <= SURVEY_USERS and cells <= SURVEY_CELLS
        return bool(self.counts_unprompted and is_small)

    def answer(self, request: Request) -> Reply:
        """Reply to the mediator, denying a final gain to which there is an objection.

        An ``Assess`` that comes alone, outside a step, is about a final policy.
        """
        if isinstance(request, Explore) and self.joins_survey:
            return self._explore(request)
        reply = super().answer(request)
        if isinstance(request, Assess) and reply != ScalarReply(None):
            objection = self.objection(self._checked_gain(request.setting), request.policy)
            if objection:
                if self.on_decline:
                    self.on_decline(objection)
                return ScalarReply(None)
        return reply

    def _explore(self, request: Explore) -> Proposal:
        from cachepact.bargaining.central.surrogate import explore  # It imports this module.

        self._checked_gain(request.setting)
        self.agenda.check_vector(request.prices, "the price vector")
        if not (refills_caches(self.mode) if request.refills else self.is_nonlinear):
            raise Refusal("the terms and the caches leave nothing of that kind to search")
        (discount,) = request.setting.discounts
        return Proposal(explore(self, discount, request.prices, refills=request.refills))

    def tendered(self, setting: Setting, *, is_ceiling: bool) -> Gain:
        """With a guess, static caches that can be refilled are taken to be larger as well."""
        discount = setting.discounts[0]
        if is_ceiling and (can_change := self._can_change(any_placement=True)).any():
            gain, bonus = self._if_all_held(discount, can_change)
            gain.bonus = bonus
            return self.at_stake(gain)
        gain = self.gain(setting)
        if setting.guess and refills_caches(self.mode) and not self.is_nonlinear:
            larger = replace(self.network, capacity=self.network.capacity * setting.guess)
            held = Caches(larger, self.agenda).place(setting.basis or self.agenda.baseline_policy)
            real, gain = gain, self.recommended_only(discount, np.maximum(held, gain.placement))
            gain.bonus = real.bonus
        return self.at_stake(gain)

    def confirms(self, setting: Setting, policy: Sparse) -> bool:
        self.agenda.check_policy(policy)
        gain = self._checked_gain(replace(setting, linearised_at=policy, guess=0.0))
        if self.surplus(gain, policy) <= gain.least:
            return False
        if (objection := self.objection(gain, policy)) and self.on_decline:
            self.on_decline(objection)
        return not objection

    def discounted_fees(self) -> Floats:
        return np.full(len(self.agenda.slots), -self.offer.price)

    def objection(self, gain: Gain, policy: Sparse) -> str | None:
        """Say why the CDN would not sign a policy that gains in its model. The text is private."""
        found, interval = self._checks(gain, policy)
        if found and not found.confirms:
            return found.explanation()
        return interval.explanation() if interval and interval.low <= 0 else None

    def simulation(self, gain: Gain, policy: Sparse) -> Simulation | None:
        """Give a policy's gain on simulated caches, or ``None`` if the model needs no check."""
        return self._checks(gain, policy)[0]

    def _checks(self, gain: Gain, policy: Sparse) -> _Checks:
        """Simulate a policy and find its interval, unless it was the last one to be checked."""
        assert isinstance(gain, CdnGain)
        if not isinstance(caches := self.caches, ReactiveCaches):
            return None, None
        last, placement = self._checked, gain.placement
        if not (
            last
            and last[0] == gain.discount
            and last[1].same_as(policy)
            and np.array_equal(last[2], placement)
        ):
            price, exact = self.offer.price, self.exact(gain, policy)
            paid = price, price * (1 - gain.discount)
            found = simulate(caches, policy, placement, exact)
            interval = gain_interval(caches, policy, placement, paid, exact)
            last = self._checked = gain.discount, policy, placement, (found, interval)
        return last[3]

    def gain(self, setting: Setting) -> CdnGain:
        placement = self.network.placement
        if setting.basis is not None:
            if not refills_caches(self.mode):
                raise Refusal("the terms do not let the caches be re-placed")
            self.agenda.check_policy(setting.basis, "the basis")
            if self._placed is None or not self._placed[0].same_as(setting.basis):
                self._placed = setting.basis, self.caches.place(setting.basis)
            placement = self._placed[1]
        if setting.linearised_at is not None:
            self.agenda.check_policy(setting.linearised_at, "the point of linearisation")
        if not 0 <= setting.guess <= _LARGEST_GUESS:
            raise Refusal("the guess is out of range")
        return self.linearised(
            setting.discounts[0], placement, setting.linearised_at, setting.guess
        )

    def linearised(
        self, discount: float, placement: Floats, at: Sparse | None = None, guess: float = 0.0
    ) -> CdnGain:
        """Return the gain's tangent at a policy, or the gain under a ``Setting.guess``."""
        caches, at = self.caches, at or self.agenda.baseline_policy
        if not isinstance(caches, ReactiveCaches):
            return self.holding(discount, placement)
        if guess:
            return self.recommended_only(discount, caches.most_demanded(at, placement, guess))
        state = caches.equilibrium(at, placement)
        gain = self._linear(discount, state.listed, state.steered)
        gain.placement = placement
        gain.bonus = self._extra_fees(discount, at) + caches.today.cost - state.cost - gain.of(at)
        return gain

    def recommended_only(self, discount: float, held: Floats) -> CdnGain:
        """Return the gain on recommended requests alone, if the caches held these shares."""
        margin = Margin(held, _NO_EXTERNALITY)
        return self._linear(discount, margin, margin)

    def holding(self, discount: float, held: Floats) -> CdnGain:
        """Return the gain if the caches held these shares, whatever the policy.

        A shield is taken to serve all that it could, so with one this is a bound.
        """
        gain, caches = self.recommended_only(discount, held), self.caches
        if held is not caches.held_today:
            gain.bonus = caches.unprompted_today - caches.unprompted_cost(held)
        gain.bonus += caches.most_from_shields
        return gain

    def exact(self, gain: Gain, policy: Sparse) -> float:
        assert isinstance(gain, CdnGain)
        if not isinstance(self.caches, ReactiveCaches):
            return gain.of(policy)
        return self._exact(self.caches, gain.discount, policy, gain.placement)

    def appraise(self, gain: Gain, policy: Sparse) -> PartyOutcome:
        assert isinstance(gain, CdnGain)
        simulation, interval = self._checks(gain, policy)
        outcome, on_lru = self.forecast(gain, policy), self._on_lru(gain, policy)
        ends = (interval.low, interval.high) if interval else None
        return replace(outcome, on_lru=on_lru, simulation=simulation, interval=ends)

    def forecast(self, gain: Gain, policy: Sparse) -> PartyOutcome:
        """Return the figures of the model alone, without the slow ones that need a simulation."""
        assert isinstance(gain, CdnGain)
        caches, held, earned = self.caches, gain.placement, self.exact(gain, policy)
        shielded = np.zeros(2)
        if isinstance(caches, ReactiveCaches):
            state = caches.equilibrium(policy, gain.placement)
            held, shielded = state.held, np.array([caches.today.shielded, state.shielded])
            gain = self.recommended_only(gain.discount, held)
        before = gain.before
        if self.counts_unprompted:
            before += caches.unprompted_fees(self.offer.price) - caches.unprompted_today
        if isinstance(caches, ReactiveCaches):
            before += caches.today.shield_saving
        price, discount = np.array([[self.offer.price], [gain.discount]])
        volume, missed = np.transpose(
            [
                self._traffic(self.agenda.baseline_policy, caches.held_today),
                self._traffic(policy, held),
            ]
        )
        volume = np.maximum(volume, 1e-300)
        return PartyOutcome(
            profit_before=before,
            gain=earned,
            billing=Billing.of(self.agenda, policy, price, discount, np.ones((1, 1))),
            user_gain=gain.by_user(policy),
            hit_rate=(
                caches.hit_rate(self.agenda.baseline_policy, caches.held_today),
                caches.hit_rate(policy, held),
            ),
            origin=tuple((missed - shielded).tolist()),
            byte_hit_rate=tuple((1 - missed / volume).tolist()) if self.is_nonlinear else None,
            shield_hit_rate=tuple((shielded / volume).tolist()) if self.network.shields else None,
            counts_unprompted=self.counts_unprompted,
            placement=gain.placement if refills_caches(self.mode) else None,
        )

    def view(self, gain: Any) -> UtilityView:
        require_fixed_caches(self.name, self.mode, reactive_label(self.network))
        return UtilityView(self.agenda, gain, network=self.network)

    def fingerprint(self) -> bytes:
        network, caches = self.network, self.caches
        digest = hashlib.sha256(repr(network.caches).encode())
        policies = (network.fills_itself, network.eviction_age) if self.is_nonlinear else ()
        if not set(network.policies) <= {DEFAULT, USUAL_REACTIVE}:  # Stored hashes name no kinds.
            digest.update(repr(network.policies).encode())
        load: list[Any] = []
        if network.background:
            digest.update(repr(network.background).encode())
            load.append(network.background_size)
        if network.regions and network.observed is not None:
            load += [*network.regions.links, network.observed]
        for cache, timing in network.timing.items():
            load += [np.array([cache]), *timing]
        load += [*(network.pieces or ()), *(part for own in network.shields for part in own)]
        if network.pieces and network.pieces.repeats:
            load.append(np.array(network.pieces.repeats))
        for array in (
            network.capacity,
            *caches.links,
            network.placement,
            caches.popularity,
            *policies,
            *load,
        ):
            digest.update(np.ascontiguousarray(array).ravel().data)
        return digest.digest()

    def ceiling(self, setting: Setting, *, any_placement: bool) -> float:
        if not (can_change := self._can_change(any_placement=any_placement)).any():
            return super().ceiling(setting, any_placement=False)
        full, bonus = self._if_all_held(setting.discounts[0], can_change)
        return full.best - full.bonus + bonus

    def _can_change(self, *, any_placement: bool) -> Bools:
        return self.network.fills_itself | (any_placement and refills_caches(self.mode))

    def _if_all_held(self, discount: float, can_change: Bools) -> tuple[CdnGain, float]:
        """Bound the gain as if every cache that can change held all that is recommended.

        The second result is a tighter bonus: on unprompted requests, those caches save the most
        that they could if they did not overlap.
        """
        caches, fixed = self.caches, self.network.placement * ~can_change
        size = caches.agenda.size
        full = self.holding(discount, fixed + can_change * (caches.room > 0))
        alone = caches.savings_if_alone()
        saved = sum(
            float(saving @ fill_cache(saving / size, size, room, np.zeros(len(size))))
            for saving, room in zip(alone.T[can_change], caches.room[can_change], strict=True)
        )
        saved -= caches.unprompted_cost(fixed) - caches.unprompted_today - caches.most_from_shields
        return full, min(saved, full.bonus)

    def _linear(self, discount: float, listed: Margin, steered: Margin) -> CdnGain:
        table = side_by_side(listed)
        of_shard = partial(
            shard_gain,
            price=self.offer.price,
            discount=discount,
            listed=table,
            steered=table if steered is listed else side_by_side(steered),
        )
        gain = CdnGain(self._shards.derive(of_shard, self._today), self.bounds)
        gain.discount = discount
        gain.placement = (
            listed.held * ~self.network.fills_itself if self.is_nonlinear else listed.held
        )
        return gain

    @cached_property
    def _today(self) -> Shards[tuple[Floats, float]]:
        today = side_by_side(Margin(self.caches.held_today, _NO_EXTERNALITY))
        return self._shards.derive(partial(shard_today, price=self.offer.price, today=today))

    def _exact(
        self, caches: ReactiveCaches, discount: float, policy: Sparse, placement: Floats
    ) -> float:
        saved = caches.today.cost - caches.cost(policy, placement)
        return self._extra_fees(discount, policy) + saved

    def _extra_fees(self, discount: float, policy: Sparse) -> float:
        """Return what the CP pays under a policy, less what it pays today."""
        return fees(self.agenda, self.offer.price, policy, discount) - self._fees_today

    @cached_property
    def _fees_today(self) -> float:
        return fees(self.agenda, self.offer.price)

    def _traffic(self, policy: Sparse, held: Floats) -> tuple[float, float]:
        """Return the volume of the requests that the profit covers, and what misses the links."""
        caches, size = self.caches, self.caches.agenda.size
        if self.counts_unprompted:
            return caches.traffic(policy, held, size)
        starts, item, requests = caches.demand(policy)
        volume = requests * size[item]
        return float(volume.sum()), float((volume * caches.missed(starts, item, held)).sum())

    def _on_lru(self, gain: CdnGain, policy: Sparse) -> tuple[float, float] | None:
        """Return the profit before and the gain if the static caches were LRU, if that is known.

        The gain is the model's, unless a short simulation clearly contradicts that.
        """
        if self.network.popularity is None or self.network.fills_itself.all():
            return None
        caches, price = (
            ReactiveCaches(self.network.static_as(USUAL_REACTIVE), self.agenda),
            self.offer.price,
        )
        empty, policies = caches.network.placement, [self.agenda.baseline_policy, policy]
        today, after = in_threads(partial(caches.cost, placement=empty), policies)
        before = self._fees_today + caches.unprompted_fees(price) - today
        promised = self._extra_fees(gain.discount, policy) + (today - after)
        found = simulate(caches, policy, empty, promised, REQUESTS[:1])
        return before, found.gain if found and found.contradicts else promised


def require_fixed_caches(name: str, mode: Mode, label: str) -> None:
    """Refuse a CDN's own utility, by ``InputError``, if its caches' content can change."""
    if label or refills_caches(mode):
        cause = f"with {label} caches" if label else f"in {mode} mode"
        raise InputError(
            f"the CDN {name!r} cannot have a utility of its own {cause}: the caches would "
            "change with the policy, and its gain would not be concave"
        )
