"""What the CP and a CDN share in a negotiation: they check each request, then answer it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from math import log
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cachepact.arrays import Floats
from cachepact.bargaining.gain import Gain
from cachepact.bargaining.moves import without_titles
from cachepact.bargaining.party_outcome import Alone, PartyOutcome, TopTitles
from cachepact.bargaining.utility.view import UtilityFunction, UtilityView
from cachepact.errors import Refusal
from cachepact.protocol import messages
from cachepact.protocol.agenda import LARGEST, Agenda
from cachepact.protocol.central.frontier import ACCEPTABLE
from cachepact.protocol.messages import Ability, Proposal, Reply, Request, ScalarReply, Setting
from cachepact.protocol.modes import Mode, refills_caches
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Offer, assured_part, power_of

if TYPE_CHECKING:
    from cachepact.bargaining.utility.gain import OwnGain
    from cachepact.bargaining.utility.model import LinearUtility
    from cachepact.bargaining.utility.programs import Programs

TOP_TITLES = 5
_Question = messages.Probe | messages.Step | messages.Assess | messages.Separate | messages.Compare


class Party(ABC):
    """The CP or a CDN. Every reply depends only on the request and the party's data.

    With the power w, the party's objective is w·log g wherever a request speaks of log g. g is
    the linear gain, unless the party has adopted a utility of its own. It is counted from today's
    profit or, if the party ``holds_out``, from its outside option.
    """

    is_nonlinear = False
    holds_out = False
    mode: Mode = "dcr"

    def __init__(self, agenda: Agenda, offers: tuple[Offer, ...], name: str = CP) -> None:
        self.agenda, self._offers, self.name = agenda, offers, name
        self.power = power_of(name, offers)
        self.acceptable = ACCEPTABLE * assured_part(name, offers)
        self._latest: tuple[Setting, Gain] | None = None
        self._programs: Programs | None = None
        self._own: OwnGain | None = None

    def adopt(self, function: UtilityFunction) -> None:
        """Bargain for this function's utility. Raises ``InputError`` if it is not a valid one."""
        from cachepact.bargaining.utility.model import Utility  # cvxpy is slow to import.
        from cachepact.bargaining.utility.programs import Programs

        setting = Setting(tuple(offer.low for offer in self._offers))
        gain = self._checked_gain(setting)
        utility = Utility(function, self.name, self.agenda, gain.turnover, self.view)
        self._programs = Programs(utility, lambda at: self.gain(Setting(at)), len(self._offers))
        self._own = self._latest = None
        vars(self).pop("alone", None)
        self.ceiling(setting, any_placement=False)  # One solve, to fail now if it must.

    def hold_out(self) -> None:
        """Bargain only for the gain above what the party could have ``alone``."""
        self.holds_out, self._own, self._latest = True, None, None

    @cached_property
    def alone(self) -> Alone:
        """The outside option. A CDN cannot move the lists, but the mode may let it refill."""
        if not refills_caches(self.mode):
            return Alone(0.0, 0.0 if self._programs else None)
        today = self.agenda.baseline_policy
        refilled = self.gain(Setting((0.0,), basis=today))
        saved = self.exact(refilled, today)
        return Alone(saved if saved >= refilled.negligible else 0.0)

    @property
    def outside(self) -> float:
        """What the party's factor of the Nash product is counted from."""
        return self.alone.bargained if self.holds_out else 0.0

    @property
    @abstractmethod
    def joins_survey(self) -> bool:
        """Whether the party offers to take part in a survey."""

    def at_stake(self, gain: Gain) -> Gain:
        """Return the part of a linear gain for which the party bargains."""
        return gain if self._programs else gain.above(self.outside)

    def utility_fingerprint(self) -> bytes | None:
        """Return a hash of the party's own utility, if it has one. It is private too."""
        return self._programs.utility.fingerprint() if self._programs else None

    def linear_utility(self) -> "LinearUtility | None":
        """Return the party's own utility for a sealed bid. Raises ``InputError`` if not linear."""
        return self._programs.utility.linear() if self._programs else None

    def tendered(self, setting: Setting, *, is_ceiling: bool) -> Gain:
        """Return the gain in money that a sealed bid states."""
        return self.at_stake(self.gain(setting))

    def confirms(self, setting: Setting, policy: Sparse) -> bool:
        """Tell whether the party would sign a policy that it has bid a tangent at."""
        raise Refusal("this party's gain is linear, so its bid has the last word")

    def answer(self, request: Request) -> Reply:
        """Reply to the mediator, or raise ``Refusal``."""
        if isinstance(request, messages.Tender | messages.Confirm):
            raise Refusal("this negotiation takes no sealed bids")
        if isinstance(request, messages.Explore):
            raise Refusal("this party has not offered to search its caches in a survey")
        return self._reply(request)

    def _reply(self, request: _Question) -> Reply:
        linear, own = self._checked_gain(request.setting), self._own_gain(request.setting)
        gain = own or linear
        match request:
            case messages.Probe(setting, any_placement):
                best = self.ceiling(setting, any_placement=any_placement) - self.outside
                return Ability(best >= gain.negligible, self.is_nonlinear, self.joins_survey)
            case messages.Step():
                return self._step(request, linear, own)
            case messages.Assess(_, policy, prices, tolerance):
                self.agenda.check_policy(policy)
                self.agenda.check_vector(prices, "the price vector")
                prices *= 1 / self.power
                if own:
                    return self._weighted(own.regret(policy, prices, tolerance / self.power))
                return self._weighted(linear.regret(policy, prices))
            case messages.Separate(_, direction):
                self.agenda.check_vector(direction, "the direction")
                return ScalarReply(gain.separation(direction, self.agenda.baseline_policy))
            case messages.Compare(setting, policy, rival_setting, rival):
                self.agenda.check_policy(policy)
                self.agenda.check_policy(rival, "the rival policy")
                ours, theirs = self.worth(setting, policy), self.worth(rival_setting, rival)
                return self._weighted(
                    log(ours / theirs) if min(ours, theirs) > gain.least else None
                )

    def accept(self, setting: Setting, policy: Sparse) -> PartyOutcome:
        """Check a final policy on the party's data. Return its figures, or raise ``Refusal``."""
        self.agenda.check_policy(policy)
        if self.is_nonlinear:
            setting = replace(setting, linearised_at=policy, guess=0.0)
        gain = self._checked_gain(setting, is_final=True)
        party_outcome, own = self.outcome(gain, policy), self._own_gain(setting)
        if own and not own.admits(policy):
            raise Refusal("the policy breaks a limit of this party's")
        if own:
            party_outcome = replace(party_outcome, utility_gain=own.of(policy) + own.outside)
        if party_outcome.bargained <= (own or gain).least:
            raise Refusal("the policy brings this party no gain")
        return party_outcome

    def outcome(self, gain: Gain, policy: Sparse) -> PartyOutcome:
        """Return all the party's figures under a policy. A tangent should be taken there."""
        whole = gain.above(0.0)
        figures, added = self.appraise(whole, policy), whole.by_title(policy)
        top = np.argsort(-added, kind="stable")[:TOP_TITLES]
        top = top[added[top] > whole.least]
        titles = TopTitles(
            {self.agenda.items[item]: float(added[item]) for item in top.tolist()},
            self.exact(whole, without_titles(self.agenda, policy, top)),
        )
        return replace(figures, alone=self.alone, holds_out=self.holds_out, top_titles=titles)

    @abstractmethod
    def gain(self, setting: Setting) -> Gain:
        """Return the party's gain in a setting, as a linear function of the policy."""

    @abstractmethod
    def discounted_fees(self) -> Floats:
        """Return, by user, what a unit of discount on a unit of size adds to the gain."""

    @abstractmethod
    def appraise(self, gain: Gain, policy: Sparse) -> PartyOutcome:
        """Return the party's figures under a policy."""

    @abstractmethod
    def fingerprint(self) -> bytes:
        """Hash the private data. Guesses can be tested against the hash, so never send it."""

    @abstractmethod
    def view(self, gain: Any) -> UtilityView:
        """Return what the party's own utility is shown, with this expression as the linear gain."""

    def exact(self, gain: Gain, policy: Sparse) -> float:
        """Return the true gain from a policy, of which ``gain`` may be only a linearisation."""
        return gain.of(policy)

    def surplus(self, gain: Gain, policy: Sparse) -> float:
        """Return the ``exact`` gain, less the outside option if ``gain`` is counted from that."""
        return self.exact(gain.above(0.0), policy) - gain.outside

    def worth(self, setting: Setting, policy: Sparse) -> float:
        """Return the true gain from a policy in a setting. No request may ask for it."""
        own = self._own_gain(setting)
        return own.of(policy) if own else self.surplus(self._checked_gain(setting), policy)

    def ceiling(self, setting: Setting, *, any_placement: bool) -> float:
        """Bound the gain on today's profit, over all policies and perhaps all placements."""
        return (self._own_gain(setting) or self._checked_gain(setting)).best + self.outside

    def _own_gain(self, setting: Setting) -> "OwnGain | None":
        if self._programs is None:
            return None
        linear = self._checked_gain(setting)
        if self._own is None or self._own.linear is not linear:
            self._own = self._in_utility(linear, setting, self.outside)
        return self._own

    def _in_utility(self, linear: Gain, setting: Setting, outside: float = 0.0) -> "OwnGain":
        from cachepact.bargaining.utility.gain import OwnGain

        assert self._programs is not None
        proposes = self.name == CP
        return OwnGain(linear, setting.discounts, self._programs, outside, proposes=proposes)

    def _step(self, step: messages.Step, linear: Gain, own: "OwnGain | None") -> Proposal:
        self.agenda.check_vector(step.target, "the target")
        if step.penalty.shape != self.agenda.slots.shape:
            raise Refusal("the penalty does not have one value for each user")
        if not np.all((step.penalty >= 1 / LARGEST) & (step.penalty <= LARGEST)):
            raise Refusal("the penalty is not a finite positive number in range")
        review, penalty, regret = step.review, step.penalty / self.power, None
        tolerance = step.tolerance / self.power
        if review and review.anchor:
            self.agenda.check_probabilities(review.anchor, "the anchor")
        if own:
            policy = own.step(step.target, penalty, tolerance)
        elif review and review.policy and review.anchor:
            self.agenda.check_policy(review.policy)
            policy, bound = linear.reviewed_step(
                step.target, penalty, review.policy, review.anchor, tolerance
            )
            regret = self._weighted(bound)
        else:
            policy, bound = linear.proven_step(step.target, penalty, tolerance)
            if review and not (review.policy or review.anchor) and bound is not None:
                regret = self._weighted(bound)
        regret = regret or self._figure(step.assessment(self.agenda, policy))
        return Proposal(policy, regret, self._figure(step.separation()))

    def _figure(self, request: messages.Assess | messages.Separate | None) -> ScalarReply | None:
        return cast(ScalarReply, self._reply(request)) if request else None

    def _weighted(self, figure: float | None) -> ScalarReply:
        return ScalarReply(None if figure is None else self.power * figure)

    def _checked_gain(self, setting: Setting, *, is_final: bool = False) -> Gain:
        if len(setting.discounts) != len(self._offers):
            raise Refusal("the request does not have one discount for each CDN")
        # Before the end, the CP may be asked what would happen if one of several CDNs left.
        may_leave = len(self._offers) > 1 and not is_final
        for offer, discount in zip(self._offers, setting.discounts, strict=True):
            if not (offer.low <= discount <= offer.high or (may_leave and discount == 0)):
                raise Refusal("the discount is outside the terms")
        if self._latest is None or not self._latest[0].same_as(setting):
            self._latest = None  # Frees the old coefficients before the new are made.
            gain = self.at_stake(self.gain(setting))
            gain.least = self.acceptable * gain.negligible
            self._latest = setting, gain
        return self._latest[1]
