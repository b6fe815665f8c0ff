"""``agreement.json``: one part for each party, bound together by the signatures.

A *part* states what one party agrees to: with whom, on what terms, and for which agenda and
policy. Its *seal* is its digest. Everyone signs the same *statement*, which lists all the seals.
So a CDN's copy can leave out the parts about other CDNs' users and terms, and still be the same
agreement. Each part holds a random nonce, so that a seal cannot be matched against guesses.

Format 2 adds ``clauses``, ``tables`` and a ``proof`` to each part, and the ``gap`` to the
statement. A key that is absent is in no digest, so the digests of an agreement stay as they are
when the models gain an optional field. A blind mediator's copy has no parts, and lists the
``signers`` instead.
"""

import json
import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cachepact.errors import InputError, Refusal
from cachepact.network.agreement.digests import canonical, digest
from cachepact.network.agreement.tables import BILLING_TABLES
from cachepact.network.identity.signing import PUBLIC_KEY, is_signed
from cachepact.protocol.terms import CP, Conditions, Mode, Offer

Digest = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Moment = Annotated[str, Field(pattern=r"^[0-9-]{10}T[0-9:]{8}(\.[0-9]{6})?Z$")]
PublicKey = Annotated[str, Field(pattern=f"^{PUBLIC_KEY}$")]
_Model = TypeVar("_Model", bound=BaseModel)


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def content(self, *without: str) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude=set(without))


class Term(_Strict):
    """One CDN's price and agreed discount, which is 0 if it was left out.

    Its ``power``, as a multiple of the CP's, is stated only if it is not 1.
    """

    price: float
    discount: float
    power: Annotated[float, Field(gt=0)] = 1.0


class Clauses(_Strict):
    """The conditions as they are signed, and the statement of the agreement that this follows."""

    start: Moment | None
    end: Moment | None
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] | None
    follows: Digest | None

    @property
    def stated(self) -> dict[str, str]:
        return {key: value for key, value in self.content().items() if value}

    @property
    def conditions(self) -> Conditions:
        start, end = (datetime.fromisoformat(t) if t else None for t in (self.start, self.end))
        return Conditions(start, end, self.currency)

    @model_validator(mode="after")
    def _is_a_period(self) -> Self:
        try:
            _ = self.conditions
        except InputError as error:
            raise ValueError(str(error)) from None
        return self


class Proof(_Strict):
    """A party's regret at the policy, for the discounts of its part.

    Attributes:
        prices: The digest of the prices at which it holds.
        basis: That of the policy for which a CDN has re-placed its caches, if it has.
        linearised: The regret is that of the gain's tangent at the policy.
    """

    regret: Annotated[float, Field(ge=0, le=1e300)]
    prices: Digest
    basis: Digest | None
    linearised: bool


class Part(_Strict):
    parties: dict[str, PublicKey]
    terms: dict[str, Term]
    agenda: Digest
    policy: Digest
    nonce: Digest
    clauses: Clauses | None = None
    tables: dict[str, Digest] | None = None
    proof: Proof | None = None

    def seal(self, party: str) -> str:
        return digest("part", party.encode(), canonical(self.content()))

    def pledge(self, party: str) -> str:
        """The digest of what a signature binds the party to, however that is proven fair."""
        caches = [self.proof.basis.encode()] if self.proof and self.proof.basis else []
        return digest("part", party.encode(), canonical(self.content("proof")), *caches)


class Signature(_Strict):
    transcript: Digest
    """The head of the signer's own transcript."""
    value: Annotated[str, Field(pattern="^[0-9a-f]{128}$")]


class Agreement(_Strict):
    format: Literal[1, 2]
    negotiation: str
    mode: Mode
    transcript: Digest
    """The head of the mediator's transcript."""
    seals: list[Digest]
    gap: Annotated[float, Field(ge=0)] | None = None
    """The sum of all the parties' regrets."""
    linearised: bool | None = None
    """Whether any of them is that of a tangent."""
    signers: dict[str, PublicKey] | None = None
    parts: dict[str, Part]
    signatures: dict[str, Signature]

    @classmethod
    def draft(cls, negotiation: str, mode: Mode, transcript: str, parts: dict[str, Part]) -> Self:
        return cls(
            **_summed(parts),
            format=2 if any(part.clauses for part in parts.values()) else 1,
            negotiation=negotiation,
            mode=mode,
            transcript=transcript,
            seals=sorted(part.seal(party) for party, part in parts.items()),
            parts=parts,
            signatures={},
        )

    @classmethod
    def parse(cls, text: str | bytes) -> Self:
        return parse_document(cls, text, "agreement")

    def text(self) -> str:
        return json.dumps(self.content(), indent=2) + "\n"

    @property
    def statement(self) -> str:
        """The digest that all copies share, and that names the agreement."""
        return digest("statement", canonical(self.content("signers", "parts", "signatures")))

    @property
    def holder(self) -> str:
        """The party whose part describes the policy that goes with this copy."""
        return CP if CP in self.parts else next(iter(self.parts), CP)

    @property
    def is_withheld(self) -> bool:
        """Whether this is a blind mediator's copy, which has no parts."""
        return self.signers is not None

    @property
    def parties(self) -> dict[str, str]:
        """The keys of the signers that this copy names."""
        own = self.parts.get(self.holder)
        return dict(own.parties if own else self.signers or {})

    @property
    def clauses(self) -> Clauses | None:
        return self.parts[self.holder].clauses if self.parts else None

    @property
    def conditions(self) -> Conditions:
        return self.clauses.conditions if self.clauses else Conditions()

    def without_parts(self) -> Self:
        return self.model_copy(update={"signers": self.parties, "parts": {}})

    def signed_bytes(self, party: str, transcript: str) -> bytes:
        fields = (self.statement, party, transcript)
        return digest("signature", *(field.encode() for field in fields)).encode()

    def signed_by(self, signatures: Mapping[str, Signature]) -> Self:
        return self.model_copy(update={"signatures": {**self.signatures, **signatures}})

    def copy_for(self, party: str) -> Self:
        """What ``party`` may see. From the only CDN of a deal there is nothing to keep."""
        if party == CP or (not self.is_withheld and len(self.parts[CP].terms) == 1):
            return self
        keys = {name: key for name, key in self.parties.items() if name in (CP, party)}
        signatures = {name: s for name, s in self.signatures.items() if name in keys}
        own = {"signers": keys} if self.is_withheld else {"parts": {party: self.parts[party]}}
        return self.model_copy(update={**own, "signatures": signatures})

    def check(self, *, unsigned: Iterable[str] = ()) -> dict[str, str]:
        """Refuse a copy that is not whole, or not signed by all its parties but ``unsigned``.

        Returns:
            The parties' keys. Whether they are the right ones is for the caller to know.
        """
        keys = self.parties
        if len(keys) < 2 or not {CP, self.holder} <= set(keys):
            raise Refusal("the agreement does not name both a CP and a CDN")
        if (self.gap is None or self.linearised is None) == (self.format > 1):
            raise Refusal(f"the agreement is not of format {self.format}")
        if "signers" not in self.model_fields_set:
            self._check_parts()
        elif self.parts or self.format == 1 or len(self.seals) != len(keys):
            raise Refusal("the agreement does not have one seal for each signer, and no parts")
        if missing := sorted(set(keys) - set(self.signatures) - set(unsigned)):
            raise Refusal(f"the signature of {missing[0]!r} is missing")
        for party, signature in self.signatures.items():
            message = self.signed_bytes(party, signature.transcript)
            if not is_signed(keys.get(party, ""), signature.value, message):
                raise Refusal(f"the signature of {party!r} is not valid")
        return keys

    def _check_parts(self) -> None:
        own = self.parts[self.holder]
        for party, part in self.parts.items():
            if part.seal(party) not in self.seals:
                raise Refusal(f"the part of {party!r} is not the one that was sealed")
            tables = {table.name for table in BILLING_TABLES} if self.format > 1 else set()
            is_weighted = any(term.power != 1 for term in part.terms.values())
            if (
                set(part.tables or ()) != tables
                or (part.clauses is None) == bool(tables)
                or (part.proof is None) == bool(tables)
                or (is_weighted and self.format == 1)
            ):
                raise Refusal(f"the part of {party!r} is not of format {self.format}")
        is_whole = self.holder == CP
        if set(self.parts) != (set(own.parties) if is_whole else {self.holder}) or (
            is_whole and len(self.seals) != len(self.parts)
        ):
            raise Refusal("the agreement does not have one part for each party")
        if any(not part.parties.items() <= own.parties.items() for part in self.parts.values()):
            raise Refusal("the agreement's parts disagree about the parties' keys")
        if self.gap is not None:
            proven = _summed(self.parts)
            if self.gap < proven["gap"] or (proven["linearised"] and not self.linearised):
                raise Refusal("the agreement understates the gap that follows from the regrets")
            cdns = {p: part.proof.prices for p, part in self.parts.items() if part.proof}
            if is_whole and cdns.pop(CP) != cp_prices_digest(cdns):
                raise Refusal("the agreement's regrets are at prices that do not cancel")


def cp_prices_digest(cdns: Mapping[str, str]) -> str:
    """The CP's prices are minus the sum of the CDNs', so the CDNs' digests define them."""
    return digest("cp prices", canonical(cdns))


def _summed(parts: Mapping[str, Part]) -> dict[str, Any]:
    proofs = [part.proof for part in parts.values() if part.proof]
    gap, linearised = math.fsum(p.regret for p in proofs), any(p.linearised for p in proofs)
    return {"gap": gap, "linearised": linearised} if proofs else {}


def agreed_terms(offers: Iterable[Offer], discounts: Iterable[float]) -> dict[str, Term]:
    return {
        offer.name: Term(
            price=offer.price,
            discount=discount,
            **({} if offer.power == 1 else {"power": offer.power}),
        )
        for offer, discount in zip(offers, discounts, strict=True)
    }


def parse_document(model: type[_Model], text: str | bytes, noun: str) -> _Model:
    try:
        hook = partial(_without_repeats, noun)
        return model.model_validate(json.loads(text, object_pairs_hook=hook))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        if place == "format":
            raise Refusal(f"the {noun}'s format is unknown to this version") from None
        raise Refusal(f"the {noun} is malformed at {place!r}: {first['msg']}") from None
    except (ValueError, RecursionError):
        raise Refusal(f"the {noun} is not JSON") from None


def _without_repeats(noun: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated key would show a reader one value and the parser another."""
    if len(dict(pairs)) < len(pairs):
        raise Refusal(f"the {noun} has a key twice")
    return dict(pairs)
