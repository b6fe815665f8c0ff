"""``agreement.json``: one part for each party, bound together by the signatures.

A *part* states what one party agrees to: with whom, on what terms, and for which agenda and
policy. The agreement lists the parts' digests under ``seals``, and everyone signs the digest of
that list. So a CDN's copy can leave out the parts about other CDNs' users and terms, and still be
the same agreement. Each part holds a random nonce, so that nobody can guess what a digest is of.

Format 2 adds ``clauses``, ``tables`` and a ``proof`` to each part, and the ``gap``. Format 3 hashes
JSON as in RFC 8785, adds the unit of size and the handover to the clauses and a cap and tiers to
the terms, and has each signature name the signer's own part. A key that is absent is in no digest,
so old digests hold when a model gains an optional field. A blind mediator's copy has no parts, and
lists the ``signers`` instead.

After sealed bids, which need format 3, the parts have no ``proof``. The gap is then the one that
the mediator has signed in ``bids``.
"""

import json
import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from cachepact.agreement.digests import canonical, digest
from cachepact.agreement.keys.signing import is_signed
from cachepact.agreement.part import (
    Digest,
    Part,
    PublicKey,
    SignedModel,
    SignedTier,
    Term,
    find_disagreement,
    is_of_format,
)
from cachepact.agreement.sealed import SignedBids
from cachepact.errors import Refusal
from cachepact.protocol.modes import Mode, check_mode
from cachepact.protocol.terms import CP, Conditions, Offer

_Model = TypeVar("_Model", bound=BaseModel)


class Signature(SignedModel):
    """One party's signature.

    Attributes:
        transcript: The head of the signer's own transcript.
        seal: From format 3 on, the digest of the signer's own part. A CDN cannot see the parts
            behind the other digests, so without this any of them could later be shown as its own.
    """

    transcript: Digest
    seal: Digest | None = None
    value: Annotated[str, Field(pattern="^[0-9a-f]{128}$")]


class Agreement(SignedModel):
    """One copy of an agreement. ``check`` says whether it is whole and signed."""

    format: Literal[1, 2, 3]
    negotiation: str
    mode: Annotated[Mode, AfterValidator(check_mode)]
    transcript: Digest
    """The head of the mediator's transcript."""
    seals: list[Digest]
    gap: Annotated[float, Field(ge=0)] | None = None
    """The sum of all the parties' regrets or, after sealed bids, the mediator's word."""
    linearised: bool | None = None
    """Whether any party's regret is for its gain's tangent, not for the exact gain."""
    bids: SignedBids | None = None
    signers: dict[str, PublicKey] | None = None
    parts: dict[str, Part]
    signatures: dict[str, Signature]

    @classmethod
    def draft(
        cls, negotiation: str, mode: Mode, transcript: str, parts: dict[str, Part], **claim: Any
    ) -> Self:
        """Draft it. After sealed bids ``claim`` has the ``gap``, ``linearised`` and ``bids``."""
        return cls(
            **(claim or _summed(parts)),
            format=max(part.format for part in parts.values()),
            negotiation=negotiation,
            mode=mode,
            transcript=transcript,
            seals=sorted(part.digest(party) for party, part in parts.items()),
            parts=parts,
            signatures={},
        )

    @classmethod
    def parse(cls, text: str | bytes) -> Self:
        return parse_document(cls, text, "agreement")

    def text(self) -> str:
        return json.dumps(self.content(), indent=2) + "\n"

    @property
    def digest(self) -> str:
        """The digest that all copies share, and that names the agreement."""
        shared = self.content("signers", "parts", "signatures")
        return digest("statement", canonical(shared, self.format))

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
    def cdn_parts(self) -> dict[str, Part]:
        """The parts of the CDNs that signed, as far as this copy shows them."""
        return {party: part for party, part in self.parts.items() if party != CP}

    @property
    def conditions(self) -> Conditions:
        """The period, currency and unit. ``check`` ensures that all parts state the same."""
        clauses = self.parts[self.holder].clauses if self.parts else None
        return clauses.conditions if clauses else Conditions()

    @property
    def follows(self) -> str | None:
        """The agreement that this one renews. The CP's word for that counts only with a CDN's."""
        named = (part.clauses.follows for part in self.cdn_parts.values() if part.clauses)
        return next(filter(None, named), None)

    def billed_from(self, cdn: str) -> datetime | None:
        """Return the first moment that ``cdn`` bills under this agreement, if there is one."""
        clauses = self.parts[cdn].clauses
        return clauses.billed_from if clauses else None

    def without_parts(self) -> Self:
        return self.model_copy(update={"signers": self.parties, "parts": {}})

    def signed_bytes(self, party: str, transcript: str, seal: str | None) -> bytes:
        fields = filter(None, (self.digest, party, transcript, seal))
        return digest("signature", *(field.encode() for field in fields)).encode()

    def signed_by(self, signatures: Mapping[str, Signature]) -> Self:
        return self.model_copy(update={"signatures": {**self.signatures, **signatures}})

    def copy_for(self, party: str) -> Self:
        """Return the copy that ``party`` may see. A sole CDN may see it all."""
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
        if "bids" in self.model_fields_set:
            self._check_bids()
        if "signers" not in self.model_fields_set:
            self._check_parts()
        elif self.parts or self.format == 1 or len(self.seals) != len(keys):
            raise Refusal("the agreement does not have one seal for each signer, and no parts")
        if missing := sorted(set(keys) - set(self.signatures) - set(unsigned)):
            raise Refusal(f"the signature of {missing[0]!r} is missing")
        for party, signature in self.signatures.items():
            self._check_signature(party, keys.get(party, ""), signature)
        return keys

    def _check_bids(self) -> None:
        if self.format < 3 or self.bids is None or self.gap is None:
            raise Refusal(f"the agreement is not of format {self.format}")
        if not len(self.bids.digests) == len(set(self.bids.digests)) == len(self.seals):
            raise Refusal("the agreement does not have one bid for each party")
        self.bids.check(self.negotiation, self.gap, bool(self.linearised))

    def _check_signature(self, party: str, key: str, signature: Signature) -> None:
        message = self.signed_bytes(party, signature.transcript, signature.seal)
        if self.format < 3:
            is_well_formed = "seal" not in signature.model_fields_set
        else:
            is_well_formed = signature.seal in self.seals
        if not (is_well_formed and is_signed(key, signature.value, message)):
            raise Refusal(f"the signature of {party!r} is not valid")
        if (
            signature.seal
            and party in self.parts
            and signature.seal != self.parts[party].digest(party)
        ):
            raise Refusal(f"the part of {party!r} is not the one that it signed")

    def _check_parts(self) -> None:
        own, has_proofs = self.parts[self.holder], self.format > 1 and self.bids is None
        for party, part in self.parts.items():
            if part.digest(party) not in self.seals:
                raise Refusal(f"the part of {party!r} is not the one that was sealed")
            if not is_of_format(part, self.format) or (part.proof is not None) != has_proofs:
                raise Refusal(f"the part of {party!r} is not of format {self.format}")
        is_whole = self.holder == CP
        if set(self.parts) != (set(own.parties) if is_whole else {self.holder}) or (
            is_whole and len(self.seals) != len(self.parts)
        ):
            raise Refusal("the agreement does not have one part for each party")
        for cdn, part in self.cdn_parts.items():
            if set(part.parties) != {CP, cdn} or set(part.terms) != {cdn}:
                raise Refusal(f"the part of {cdn!r} is not about that CDN and the CP alone")
        if is_whole and (subject := find_disagreement(own, self.cdn_parts)):
            raise Refusal(f"the agreement's parts disagree about {subject}")
        if self.gap is not None and has_proofs:
            proven = _summed(self.parts)
            if self.gap < proven["gap"] or (proven["linearised"] and not self.linearised):
                raise Refusal("the agreement understates the gap that follows from the regrets")
            if is_whole and proven != {"gap": self.gap, "linearised": self.linearised}:
                raise Refusal("the agreement's gap is not the one that follows from the regrets")
            cdns = {p: part.proof.prices for p, part in self.parts.items() if part.proof}
            if is_whole and cdns.pop(CP) != cp_prices_digest(cdns, self.format):
                raise Refusal("the agreement's regrets are at prices that do not cancel")


def cp_prices_digest(cdns: Mapping[str, str], agreement_format: int) -> str:
    """Return the digest of the CP's prices, which are minus the sum of the CDNs'."""
    return digest("cp prices", canonical(cdns, agreement_format))


def _summed(parts: Mapping[str, Part]) -> dict[str, Any]:
    proofs = [part.proof for part in parts.values() if part.proof]
    gap, linearised = math.fsum(p.regret for p in proofs), any(p.linearised for p in proofs)
    return {"gap": gap, "linearised": linearised} if proofs else {}


def agreed_terms(offers: Iterable[Offer], discounts: Iterable[float]) -> dict[str, Term]:
    def term(offer: Offer, discount: float) -> Term:
        optional: dict[str, Any] = {
            "power": None if offer.power == 1 else offer.power,
            "rebate_cap": offer.rebate_cap,
            "tiers": list(map(SignedTier.of, offer.tiers)),
        }
        stated = {key: value for key, value in optional.items() if value}
        return Term(price=offer.price, discount=discount, **stated)

    return {o.name: term(o, discount) for o, discount in zip(offers, discounts, strict=True)}


def parse_document(model: type[_Model], text: str | bytes, noun: str) -> _Model:
    """Read a signed JSON document, or raise a ``Refusal`` that says what is malformed."""
    try:
        hook = partial(_without_repeats, noun)
        content = json.loads(text, object_pairs_hook=hook)
        json.dumps(content, ensure_ascii=False).encode()  # Half a surrogate pair has no digest.
        return model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        if place == "format":
            raise Refusal(f"the {noun}'s format is unknown to this version") from None
        raise Refusal(f"the {noun} is malformed at {place!r}: {first['msg']}") from None
    except (ValueError, RecursionError):
        raise Refusal(f"the {noun} is not JSON") from None


def _without_repeats(noun: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated key, which would show a reader one value and the parser another."""
    if len(dict(pairs)) < len(pairs):
        raise Refusal(f"the {noun} has a key twice")
    return dict(pairs)
