"""One party's part of an agreement: what it states, and what two parts must state alike."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from cachepact.agreement.digests import canonical, digest
from cachepact.agreement.keys.signing import PUBLIC_KEY
from cachepact.agreement.tables import BILLING_TABLES
from cachepact.errors import InputError
from cachepact.limits import MAX_UNIT_LENGTH
from cachepact.protocol.terms import Conditions, check_ceilings
from cachepact.protocol.tiers import Tier

Digest = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Moment = Annotated[str, Field(pattern=r"^[0-9-]{10}T[0-9:]{8}(\.[0-9]{6})?Z$")]
PublicKey = Annotated[str, Field(pattern=f"^{PUBLIC_KEY}$")]
Unit = Annotated[str, Field(min_length=1, max_length=MAX_UNIT_LENGTH)]


class SignedModel(BaseModel):
    """A strict model whose ``content`` is exactly the keys that were given, as it is hashed."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def content(self, *without: str) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude=set(without))


class SignedTier(SignedModel):
    """A tier of prices. Its end in bytes is text, as RFC 8785 has no number above 9 PB."""

    up_to: Annotated[str, Field(pattern="^[1-9][0-9]{0,19}$")] | None
    price: float

    @classmethod
    def of(cls, tier: Tier) -> Self:
        return cls(up_to=str(tier.up_to) if tier.up_to else None, price=tier.price)

    def read(self) -> Tier:
        return Tier(int(self.up_to) if self.up_to else None, self.price)


class Term(SignedModel):
    """One CDN's price and agreed discount, which is 0 if it was left out.

    Its ``power``, as a multiple of the CP's, is stated only if it is not 1. From format 3 on it may
    state a ``rebate_cap`` and ``tiers``.
    """

    price: float
    discount: float
    power: Annotated[float, Field(gt=0)] = 1.0
    rebate_cap: float | None = None
    tiers: list[SignedTier] = []

    @property
    def graduated(self) -> tuple[Tier, ...]:
        return tuple(tier.read() for tier in self.tiers)

    @model_validator(mode="after")
    def _has_valid_ceilings(self) -> Self:
        try:
            check_ceilings(self.price, self.rebate_cap, self.graduated)
        except InputError as error:
            raise ValueError(str(error)) from None
        return self


class Clauses(SignedModel):
    """The conditions as they are signed.

    Attributes:
        follows: The digest of the agreement that this one renews.
        size_unit: From format 3 on, the unit of size that the price is for.
        handover: From format 3 on, in the part of a CDN that renews an agreement: the moment at
            which that one ends and this one takes over.
    """

    start: Moment | None
    end: Moment | None
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] | None
    follows: Digest | None
    size_unit: Unit | None = None
    handover: Moment | None = None

    @property
    def stated(self) -> dict[str, str]:
        return {key: value for key, value in self.content().items() if value}

    @property
    def conditions(self) -> Conditions:
        return Conditions(
            read_moment(self.start), read_moment(self.end), self.currency, self.size_unit
        )

    @property
    def billed_from(self) -> datetime | None:
        """The first moment that is billed under these clauses, if there is one."""
        return read_moment(self.handover or self.start)

    @model_validator(mode="after")
    def _is_a_period(self) -> Self:
        try:
            start, first = self.conditions.start, self.billed_from
        except InputError as error:
            raise ValueError(str(error)) from None
        if self.handover and (not self.follows or (start and first and first < start)):
            raise ValueError("a handover must be from another agreement, and not before the start")
        return self


def read_moment(text: str | None) -> datetime | None:
    """Read a signed time, if there is one."""
    return datetime.fromisoformat(text) if text else None


class Proof(SignedModel):
    """A party's regret at the policy, for the discounts of its part.

    Attributes:
        prices: The digest of the prices at which it holds.
        basis: The digest of the policy for which a CDN has re-placed its caches, if it has.
        linearised: The regret is that of the gain's tangent at the policy.
    """

    regret: Annotated[float, Field(ge=0, le=1e300)]
    prices: Digest
    basis: Digest | None
    linearised: bool


class Part(SignedModel):
    """What one party agrees to. docs/reference/protocol.md describes each key."""

    parties: dict[str, PublicKey]
    terms: dict[str, Term]
    agenda: Digest
    policy: Digest
    nonce: Digest
    clauses: Clauses | None = None
    tables: dict[str, Digest] | None = None
    proof: Proof | None = None

    @property
    def format(self) -> Literal[1, 2, 3]:
        """The format of the agreements that can hold this part."""
        if self.clauses is None:
            return 1
        return 2 if self.clauses.size_unit is None else 3

    def digest(self, party: str) -> str:
        return digest("part", party.encode(), canonical(self.content(), self.format))

    def commitment(self, party: str) -> str:
        """Return the digest of what a signature binds the party to, which leaves out the proof."""
        caches = [self.proof.basis.encode()] if self.proof and self.proof.basis else []
        return digest(
            "part", party.encode(), canonical(self.content("proof"), self.format), *caches
        )


def is_of_format(part: Part, agreement_format: int) -> bool:
    stated = {key for term in part.terms.values() for key in term.model_fields_set}
    if agreement_format < 3 and stated & {"rebate_cap", "tiers"}:
        return False
    if agreement_format == 1:
        is_weighted = any(term.power != 1 for term in part.terms.values())
        return (part.clauses, part.tables, part.proof) == (None, None, None) and not is_weighted
    added = {"size_unit", "handover"}
    return (
        part.format == agreement_format
        and part.clauses is not None
        and added & part.clauses.model_fields_set == (added if agreement_format > 2 else set())
        and set(part.tables or ()) == {table.name for table in BILLING_TABLES}
    )


def find_disagreement(cp: Part, cdns: Mapping[str, Part]) -> str | None:
    """Name something that the CP's part states otherwise than a CDN's, if there is any.

    With several CDNs their tables are slices of the CP's, which only the rows themselves can show.
    """
    if {name for name, term in cp.terms.items() if term.discount} != set(cdns):
        return "which CDNs give a discount"
    for name, cdn in cdns.items():
        subjects = {
            "the parties' keys": cdn.parties.items() <= cp.parties.items(),
            "the rebate cap or the tiers": all(
                getattr(cdn.terms[name], key) == getattr(cp.terms[name], key)
                for key in ("rebate_cap", "tiers")
            ),
            "the price, the discount or the power": cdn.terms[name] == cp.terms[name],
            "the policy": len(cp.terms) > 1 or cdn.policy == cp.policy,
            "the discounted pairs, users or sizes": len(cp.terms) > 1 or cdn.tables == cp.tables,
        }
        if cp.clauses and cdn.clauses:
            subjects |= {
                "the period, the currency or the unit of size": (
                    cdn.clauses.conditions == cp.clauses.conditions
                ),
                "the agreement that it follows": (
                    cdn.clauses.follows in (None, cp.clauses.follows) and not cp.clauses.handover
                ),
            }
        if not all(subjects.values()):
            return next(subject for subject, agrees in subjects.items() if not agrees)
    return None
