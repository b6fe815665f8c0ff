"""What the mediator may ask of a party, and what comes back.

A reply is a pure function of the request and the party's data, so asking twice is harmless and
an agent has nothing to recover after a crash. Vectors are over the party's own agenda: the whole
for the CP, its slice for a CDN. No reply is an amount of money.
"""

from dataclasses import dataclass
from typing import TypeAlias

from cachepact.arrays import Floats
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.sparse import Sparse

TOLERANCE = 5e-5
"""The tolerance of a request that states none: half of the default gap, as for two parties."""


@dataclass(frozen=True, eq=False)
class Setting:
    """The circumstances under which a party values a policy.

    Attributes:
        discounts: For the CP, one for each CDN in the order of the terms. For a CDN, its own.
        basis: For a CDN in ``ccrcache`` mode, the policy for whose demand it re-places its
            caches, in private. ``None`` means today's placement.
        linearised_at: For a CDN whose gain is not linear, the policy at which it takes the tangent
            for ``Step``, ``Assess`` and ``Separate``. ``None`` means today's lists.
        guess: If above 0, it takes no tangent. It supposes that each reactive cache keeps the items
            most requested under that policy, up to this multiple of what the cache can hold.
    """

    discounts: tuple[float, ...]
    basis: Sparse | None = None
    linearised_at: Sparse | None = None
    guess: float = 0.0

    def same_as(self, other: "Setting") -> bool:
        pairs = (self.basis, other.basis), (self.linearised_at, other.linearised_at)
        return (self.discounts, self.guess) == (other.discounts, other.guess) and all(
            a is b or (a is not None and b is not None and a.same_as(b)) for a, b in pairs
        )


@dataclass(frozen=True, eq=False)
class Probe:
    """Could you gain from any policy at all (and any placement, if ``any_placement``)?"""

    setting: Setting
    any_placement: bool = False


@dataclass(frozen=True, eq=False)
class Review:
    """Within a ``Step``: assess ``policy`` at the prices penalty · (``anchor`` − target).

    ``None`` stands for the proposal that the step gives.
    """

    policy: Sparse | None = None
    anchor: Sparse | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """Minimise −log g(ψ) + Σ_u (penalty_u / 2) ‖ψ_u − target_u‖², (3.21) and (3.22).

    ``tolerance`` is the party's part of the gap that is sought. A party may spend it on a less
    exact step, or to stay a little inside constraints of its own.

    ``review`` and ``direction`` ask for an ``Assess`` and a ``Separate`` in the same round trip.
    """

    setting: Setting
    target: Sparse
    penalty: Floats
    tolerance: float = TOLERANCE
    review: Review | None = None
    direction: Sparse | None = None

    def assessment(self, agenda: Agenda, proposal: Sparse) -> "Assess | None":
        if self.review is None:
            return None
        prices = agenda.scaled((self.review.anchor or proposal) - self.target, self.penalty)
        return Assess(self.setting, self.review.policy or proposal, prices, self.tolerance)

    def separation(self) -> "Separate | None":
        return Separate(self.setting, self.direction) if self.direction else None


@dataclass(frozen=True, eq=False)
class Assess:
    """Bound your regret, max_ψ [log g(ψ) − prices·ψ] − [log g(policy) − prices·policy].

    A bound that is well below ``tolerance`` need not be tight.
    """

    setting: Setting
    policy: Sparse
    prices: Sparse
    tolerance: float = TOLERANCE


@dataclass(frozen=True, eq=False)
class Separate:
    """Bound direction·(ψ − baseline) from below over the policies ψ from which you gain."""

    setting: Setting
    direction: Sparse


@dataclass(frozen=True, eq=False)
class Compare:
    """Give log(your gain from ``policy`` / your gain from ``rival``), each in its own setting.

    The gains are exact, never linearised.
    """

    setting: Setting
    policy: Sparse
    rival_setting: Setting
    rival: Sparse


@dataclass(frozen=True, eq=False)
class Explore:
    """To a CDN, in a survey: propose the fairest deal with a CP whose margins are these prices.

    Only pairs that have a price or are in today's lists may be proposed. With ``refills`` the CDN
    also chooses what its static caches hold.
    """

    setting: Setting
    prices: Sparse
    refills: bool = False


@dataclass(frozen=True, eq=False)
class Tender:
    """In a sealed negotiation: bid your gain in this setting.

    The setting has no discounts, since a bid covers all that the negotiation's terms allow.

    Attributes:
        is_ceiling: Bid an upper bound on your gain, whatever your caches come to hold.
    """

    setting: Setting
    is_ceiling: bool = False


def final_tender(setting: Setting) -> Tender:
    """Return the tender for a party's last bid, from the setting in which it signs."""
    return Tender(Setting((), setting.basis, setting.linearised_at))


@dataclass(frozen=True, eq=False)
class Confirm:
    """In a sealed negotiation: would you sign this policy? It follows a bid of a tangent."""

    setting: Setting
    policy: Sparse


@dataclass(frozen=True, eq=False, repr=False)
class Bid:
    """The reply to ``Tender``: the gain from a policy y is (coefficient + ρ·slope)·y + constant.

    Its unit is the party's secret, and a gain below 1 is negligible.

    Attributes:
        slope: Given if the discount ρ is open. Otherwise ``coefficient`` is at the fixed discount.
        floor: Given by a CP with floors: each user's list must have floor·y ≥ 0.
        is_tangent: The gain is not linear. The bid is exact only at the tender's policy.
    """

    coefficient: Floats
    constant: float
    slope: Floats | None = None
    floor: Floats | None = None
    is_tangent: bool = False


@dataclass(frozen=True)
class Ability:
    """The reply to ``Probe`` and ``Confirm``.

    Attributes:
        can_gain: False only if it is proven that the party cannot.
        is_nonlinear: The party's gain must be linearised, as that of a CDN with reactive caches.
        joins_survey: The party offers to take part in a survey.
    """

    can_gain: bool
    is_nonlinear: bool = False
    joins_survey: bool = False


@dataclass(frozen=True)
class ScalarReply:
    """The reply to ``Assess``, ``Separate`` and ``Compare``: a number without a unit.

    ``None`` says only that the party would not gain from a policy in question.
    """

    value: float | None


@dataclass(frozen=True, eq=False)
class Proposal:
    """The reply to ``Explore``, or to a ``Step`` and its ``review`` and ``direction``."""

    policy: Sparse
    regret: ScalarReply | None = None
    distance: ScalarReply | None = None


Request: TypeAlias = Probe | Step | Assess | Separate | Compare | Explore | Tender | Confirm
Reply: TypeAlias = Ability | Proposal | ScalarReply | Bid
