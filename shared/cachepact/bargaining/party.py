"""What the CP and a CDN share in a negotiation: they check each request, then answer it."""

from abc import ABC, abstractmethod
from math import log

import numpy as np

from cachepact.bargaining.gain import ACCEPTABLE, Gain
from cachepact.bargaining.settlement import Settlement
from cachepact.errors import Refusal
from cachepact.protocol import messages
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import LARGEST, Ability, Figure, Proposal, Reply, Request, Setting
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Offer, assured_part, power_of


class Party(ABC):
    """Every reply depends only on the request and the party's data.

    With the power w, the party's objective is w·log g wherever a request speaks of log g.
    """

    is_nonlinear = False

    def __init__(self, agenda: Agenda, offers: tuple[Offer, ...], name: str = CP) -> None:
        self.agenda, self._offers = agenda, offers
        self.power = power_of(name, offers)
        self.acceptable = ACCEPTABLE * assured_part(name, offers)
        self._latest: tuple[Setting, Gain] | None = None

    def answer(self, request: Request) -> Reply:
        """Reply to the mediator, or raise ``Refusal``."""
        gain = self._checked_gain(request.setting)
        match request:
            case messages.Probe(setting, any_placement):
                best = self.ceiling(setting, any_placement=any_placement)
                return Ability(best >= gain.negligible, self.is_nonlinear)
            case messages.Step(_, target, penalty):
                self.agenda.check_vector(target, "the target")
                if penalty.shape != self.agenda.slots.shape:
                    raise Refusal("the penalty does not have one value for each user")
                if not np.all((penalty >= 1 / LARGEST) & (penalty <= LARGEST)):
                    raise Refusal("the penalty is not a finite positive number in range")
                return Proposal(gain.step(target, penalty / self.power))
            case messages.Assess(_, policy, prices):
                self.agenda.check_policy(policy)
                self.agenda.check_vector(prices, "the price vector")
                return self._weighted(gain.regret(policy, prices * (1 / self.power)))
            case messages.Separate(_, direction):
                self.agenda.check_vector(direction, "the direction")
                return Figure(gain.separation(direction, self.agenda.baseline_policy))
            case messages.Compare(_, policy, rival_setting, rival):
                self.agenda.check_policy(policy)
                self.agenda.check_policy(rival, "the rival policy")
                ours = self.exact(gain, policy)
                theirs = self.exact(self._checked_gain(rival_setting), rival)
                return self._weighted(
                    log(ours / theirs) if min(ours, theirs) > gain.least else None
                )

    def settle(self, setting: Setting, policy: Sparse) -> Settlement:
        """Check a final policy against the party's own data, and say what it is worth."""
        self.agenda.check_policy(policy)
        gain = self._checked_gain(setting, is_final=True)
        settlement = self.appraise(gain, policy)
        if settlement.gain <= gain.least:
            raise Refusal("the policy brings this party no gain")
        return settlement

    @abstractmethod
    def gain(self, setting: Setting) -> Gain:
        """The party's gain in a setting, as a linear function of the policy."""

    @abstractmethod
    def appraise(self, gain: Gain, policy: Sparse) -> Settlement:
        """The party's figures under a policy."""

    @abstractmethod
    def fingerprint(self) -> bytes:
        """A hash of the private data. Guesses can be tested against it, so never send it as is."""

    def exact(self, gain: Gain, policy: Sparse) -> float:
        """The true gain from a policy, of which ``gain`` may be only a linearisation."""
        return gain.of(policy)

    def worth(self, setting: Setting, policy: Sparse) -> float:
        """The true gain from a policy in a setting. It is private, so no request asks for it."""
        return self.exact(self._checked_gain(setting), policy)

    def ceiling(self, setting: Setting, *, any_placement: bool) -> float:
        """An upper bound on the party's gain over all policies, and perhaps all placements."""
        return self._checked_gain(setting).best

    def _weighted(self, figure: float | None) -> Figure:
        return Figure(None if figure is None else self.power * figure)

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
            gain = self.gain(setting)
            gain.least = self.acceptable * gain.negligible
            self._latest = setting, gain
        return self._latest[1]
