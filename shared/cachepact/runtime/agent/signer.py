"""An agent's side of the ratification. It trusts the mediator in nothing:

- It attests to and signs only parts that it has drawn up again from its own data, for a policy
  from which it gains. It signs only one for each negotiation, and the CP signs last.
- It signs only the period, currency, unit of size and predecessor of its config, in every part that
  it sees. A handover that depends on the time must agree with its own clock.
- The CP signs only if it still gains once each CDN's rebate is cut to its cap.
- Its regret is for the discounts and the caches that it signs, with any tangent taken at the
  policy itself. The mediator chooses only the prices, and any prices give a true bound.
- The CP takes minus the sum of the CDNs' attested prices as its own, so that they cancel. It
  drafts the agreement, whose gap is the sum of the attested regrets.
- A CDN signs only the gap to which the CP has attested, so it need not see its rivals' parts.
- An attestation binds nobody. With ``max_gap`` the agent signs no wider gap, and no unsigned one.
- After sealed bids it gives no regret. It signs only if a certified mediator has signed the gap for
  this party's own last bid and this very deal. Without bids it takes no such word for the gap.
"""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.digests import canonical
from cachepact.agreement.document import Agreement, agreed_terms, cp_prices_digest, parse_document
from cachepact.agreement.drafting import PartHeaders
from cachepact.agreement.keys.folder import AUTHORITY, read_certificate
from cachepact.agreement.keys.signing import is_signed, public_text
from cachepact.agreement.part import Clauses, Part, Proof
from cachepact.agreement.proof import attested_bytes, vector_digest
from cachepact.agreement.sealed import SignedBids
from cachepact.errors import Refusal
from cachepact.protocol.messages import Assess, ScalarReply, Setting
from cachepact.protocol.sparse import Sparse, total
from cachepact.protocol.terms import CP
from cachepact.runtime.agent.bidding import Bidding
from cachepact.runtime.agent.ceilings import vet_ceilings
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.opening import Opening
from cachepact.runtime.agent.role import Review, Role
from cachepact.runtime.agent.store import AgentStore
from cachepact.runtime.events import emit
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.wire.arrays import unpack_vector
from cachepact.runtime.wire.capabilities import FORMATS
from cachepact.runtime.wire.rounds import decode_setting, decode_tolerance
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

_PART, _DRAFT = "part", "draft"
_CLOCK_SLACK_SECONDS = 600
_NO_CAP = "the rebate has no cap, and `cachepact init --forecast` proposes one for the next deal"
_PART_FIELDS = {
    "parties": "other parties or keys",
    "terms": "other terms",
    "agenda": "another agenda",
    "policy": "another policy",
    "clauses": "another period, currency, unit of size or predecessor",
    "tables": "other discounted pairs, users or sizes",
    "nonce": "an earlier negotiation",
}


class Signer:
    def __init__(
        self, config: AgentConfig, role: Role, key: Ed25519PrivateKey, store: AgentStore
    ) -> None:
        self._config, self._role, self._key, self._store = config, role, key, store
        self._keys = config.signing_keys | {role.name: public_text(key)}
        self._reviewed: tuple[object, Review] | None = None
        self.bidding: Bidding | None = None

    def attest(self, opening: Opening, message: pb.Attest) -> pb.Attestation:
        """Return a CDN's part of the agreement with its regret, and attest to it."""
        name = self._role.name
        review = self._review(opening, message, {}, self._accept_format(message))
        if not self._store.record.signed:
            self._role.vet(review)
        if self._config.sealed:
            self._check_commitment(part := review.parts[name], review)
        else:
            prices = _prices(opening, message, name)
            part = self._part_with_regret(review, message, prices, vector_digest("prices", prices))
            assert part.proof is not None
            self._check_gap(part.proof.regret, "the gap is at least this party's regret, and {} is")
        content = opening.encrypt(CP, _PART, canonical(part.content(), part.format))
        return pb.Attestation(part=content, signature=self._attestation(opening, part.digest(name)))

    def preview(self, opening: Opening, message: pb.Attest) -> None:
        """Do the slow part of ``draft`` while the CDNs attest, for which it needs none of them."""
        self._review(opening, message, {}, self._accept_format(message))

    def draft(self, opening: Opening, message: pb.Attest) -> pb.Draft:
        """Draft the agreement, as the CP, from the CDNs' attested parts and its own regret."""
        slices = self._role.slices()
        parts = {name: self._attested_part(opening, message, name) for name in slices}
        agreement_format = self._accept_format(message)
        review = self._review(opening, message, parts, agreement_format)
        _compare(parts, review.parts)
        if self._config.sealed:
            self._check_commitment(own := review.parts[CP], review)
            claim = _claim(message.claim)
        else:
            own, claim = self._part_of_cp(opening, message, review, parts), {}
        mode, parts = self._config.mode, {CP: own, **parts}
        try:
            whole = Agreement.draft(opening.negotiation, mode, message.transcript, parts, **claim)
        except ValueError:
            raise Refusal("the head of the mediator's transcript is malformed") from None
        if claim:
            whole.check(unsigned=parts)
            self._check_bids(whole, review)
        self._check_gap(whole.gap)
        draft = pb.Draft(signature=self._attestation(opening, whole.digest))
        draft.agreement = (whole.without_parts() if opening.order else whole).text()
        for name in parts if opening.order else ():
            draft.sealed[name] = opening.encrypt(name, _DRAFT, whole.copy_for(name).text().encode())
        return draft

    def sign(self, opening: Opening, message: pb.Ratify) -> pb.Signature:
        name, store = self._role.name, self._store
        agreement, review = self.accept(opening, message, unsigned={CP, name})
        if agreement.gap is not None:
            self._check_attestations(opening, message, agreement)
        if not store.record.signed:
            self._check_gap(agreement.gap)
            self._role.vet(review)
        store.amend(signed=self._commitment(agreement.parts[name], review))
        head = store.transcript.durable_head()
        seal = agreement.parts[name].digest(name) if agreement.format > 2 else None
        signature = self._key.sign(agreement.signed_bytes(name, head, seal))
        is_capped = all(offer.rebate_cap for offer in opening.offers if offer.bargains)
        advice = "" if is_capped else f"; {_NO_CAP}"
        emit("signed", f"checked the policy against this party's own data, and signed{advice}")
        return pb.Signature(transcript=head, value=signature.hex(), seal=seal or "")

    def accept(
        self, opening: Opening, message: pb.Ratify, unsigned: Collection[str]
    ) -> tuple[Agreement, Review]:
        """Check a copy that all but ``unsigned`` must have signed. Return it with its review."""
        name, agreement = self._role.name, Agreement.parse(message.agreement)
        if opening.order:
            drafted = Agreement.parse(opening.decrypt(CP, _DRAFT, message.sealed))
            if drafted.digest != agreement.digest:
                raise Refusal(
                    "the agreement is not the CP's sealed draft: its gap or seals were changed, or "
                    "the draft is replayed"
                )
            agreement = drafted.signed_by(agreement.signatures)
        if (agreement.negotiation, agreement.mode) != (opening.negotiation, self._config.mode):
            raise Refusal("the agreement is for another negotiation or mode")
        if agreement.format == 1 and (stated := self._config.clauses(name).stated):
            raise Refusal(f"the agreement leaves out this party's `{next(iter(stated))}`")
        if not {name, *_cdns(opening)} <= set(agreement.parts):
            raise Refusal("the agreement lacks a party's part")
        if name != CP and CP in agreement.parts and set(agreement.parts[CP].terms) != {name}:
            # Only the CP's part of a sole CDN's agreement can be compared with the CDN's own.
            raise Refusal("the agreement's part for 'cp' names other CDNs")
        self._check_format(agreement.format)
        review = self._review(opening, message, agreement.parts, agreement.format)
        _compare({party: agreement.parts[party] for party in review.parts}, review.parts)
        own = agreement.parts[name]
        if own.proof and own.proof.basis != _basis_digest(review):
            raise Refusal(f"the agreement's part for {name!r} names other caches")
        self._check_commitment(own, review)
        self._check_bids(agreement, review)
        if agreement.gap is not None and not message.gap >= agreement.gap:
            raise Refusal(
                f"the mediator understates the gap: it claims {message.gap:.3g}, and the "
                f"parties' regrets add up to {agreement.gap:.3g}"
            )
        agreement.check(unsigned=unsigned)
        return agreement, review

    def _accept_format(self, message: pb.Attest) -> int:
        """Return the format that is asked for, once the time that comes with it is on record."""
        agreement_format, record = message.format or 2, self._store.record
        if agreement_format not in FORMATS:
            raise Refusal(f"the agreement's format {agreement_format} is unknown to this party")
        self._check_format(agreement_format)
        if agreement_format > 2 and not record.signed and record.time != message.time:
            self._check_time(message.time)
            self._store.amend(time=message.time)
        return agreement_format

    def _check_format(self, agreement_format: int) -> None:
        if agreement_format < 3 and self._config.sealed:
            raise Refusal(f"an agreement of format {agreement_format} cannot name sealed bids")
        if agreement_format < 3 and not self._config.allow_older_peers:
            raise Refusal(
                f"the agreement is of format {agreement_format}, and `allow_older_peers` is false"
            )
        if agreement_format < 3 and any(o.has_ceilings for o in self._config.terms.offers):
            raise Refusal(
                f"an agreement of format {agreement_format} cannot sign `rebate_cap` or `tiers`; "
                "upgrade every process, and start afresh"
            )

    def _check_time(self, given: int) -> None:
        """Refuse the mediator's time if it gives another handover than this host's clock does."""
        for cdn in self._config.terms.names:
            times = (self._clauses(cdn, 3, t).billed_from for t in (given, int(time.time())))
            theirs, own = times
            if theirs and own and abs(theirs - own).total_seconds() > _CLOCK_SLACK_SECONDS:
                raise Refusal(
                    "the time at which the renewal is to take over does not agree with this "
                    "party's clock; set every host's clock, and start all processes again"
                )

    def _clauses(self, party: str, agreement_format: int, now: int) -> Clauses:
        if not 0 <= now < 1 << 37:
            raise Refusal("the mediator's time is out of range")
        moment = datetime.fromtimestamp(now, UTC)
        return self._config.signed_clauses(party, agreement_format, moment)

    def _review(
        self,
        opening: Opening,
        message: pb.Attest | pb.Ratify,
        parts: Mapping[str, Part],
        agreement_format: int,
    ) -> Review:
        """Check the policy against the party's own data, and build the parts that describe it.

        Of the given ``parts`` only the CDNs' nonces are used.
        """
        name, party, cdns = self._role.name, opening.party, _cdns(opening)
        nonces = dict.fromkeys((name, *cdns), self._store.record.nonce)
        nonces |= {n: parts[n].nonce for n in cdns if n != name and parts}
        sent = (message.setting.SerializeToString(), message.policy.SerializeToString())
        now = self._store.record.time
        asked = (sent, agreement_format, now, opening.commitment, opening.offers)
        if self._reviewed is not None and self._reviewed[0] == asked:
            review = self._reviewed[1]
            salted = {n: p.model_copy(update={"nonce": nonces[n]}) for n, p in review.parts.items()}
            return replace(review, parts=salted)
        given = decode_setting(message.setting, party.agenda)
        # The party checks its config's range. The negotiation's, checked here, may be narrower.
        if len(given.discounts) != len(opening.offers) or not all(
            o.low <= d <= o.high for o, d in zip(opening.offers, given.discounts, strict=True)
        ):
            raise Refusal("the final discount is outside the terms")
        policy = unpack_vector(message.policy, "the policy", party.agenda.pairs)
        if self.bidding:
            self.bidding.consider(policy, given.basis)
        policy = opening.unshuffle(policy)
        tangent = policy if party.is_nonlinear else None
        setting = Setting(given.discounts, opening.unshuffle(given.basis), tangent)
        keys = {signer: self._keys[signer] for signer in (CP, *cdns)}
        terms = agreed_terms(opening.offers, setting.discounts)
        clauses = {signer: self._clauses(signer, agreement_format, now) for signer in keys}
        headers = PartHeaders(agreement_format, terms, keys, nonces, clauses)
        party.agenda.check_policy(policy)
        with ThreadPoolExecutor(1) as beside:  # The check's kernels leave Python to the digests.
            drawing = beside.submit(self._role.parts, policy, headers)
            party_outcome, drawn = party.accept(setting, policy), drawing.result()
        bid = self.bidding.last_bid(setting, policy, self._role.shares()) if self.bidding else None
        review = Review(party, setting, policy, party_outcome, drawn, bid)
        vet_ceilings(self._config, opening.offers, self._role.slices(), review)
        self._reviewed = asked, review
        return review

    def _part_of_cp(
        self, opening: Opening, message: pb.Attest, review: Review, parts: Mapping[str, Part]
    ) -> Part:
        """Return the CP's part, with its regret at minus the sum of the CDNs' attested prices."""
        paid, digests = [], {}
        for name, own in self._role.slices().items():
            prices = own.restrict(_prices(opening, message, name))
            paid.append(own.extend(prices))
            digests[name], proof = vector_digest("prices", prices), parts[name].proof
            if proof is None or proof.prices != digests[name]:
                raise Refusal(
                    f"the prices do not cancel: {name!r} has proven its regret at other prices "
                    "than those given to the CP"
                )
        own_digest = cp_prices_digest(digests, review.parts[CP].format)
        return self._part_with_regret(review, message, total(paid) * -1, own_digest)

    def _part_with_regret(
        self, review: Review, message: pb.Attest, prices: Sparse, prices_digest: str
    ) -> Part:
        """Return this party's own part, with its regret at these prices."""
        tolerance = decode_tolerance(message.tolerance)
        release_if_large()
        reply = review.party.answer(Assess(review.setting, review.policy, prices, tolerance))
        if not isinstance(reply, ScalarReply) or reply.value is None:
            raise Refusal("the policy brings this party no gain")
        proof = Proof(
            regret=float(reply.value),
            prices=prices_digest,
            basis=_basis_digest(review),
            linearised=review.party.is_nonlinear,
        )
        part = review.parts[self._role.name].model_copy(update={"proof": proof})
        self._check_commitment(part, review)
        return part

    def _attested_part(self, opening: Opening, message: pb.Attest, cdn: str) -> Part:
        if cdn not in message.attestations:
            raise Refusal(f"the regret of {cdn!r} is missing")
        attestation = message.attestations[cdn]
        part = parse_document(Part, opening.decrypt(cdn, _PART, attestation.part), "part")
        if not self._is_attested(opening, cdn, part.digest(cdn), attestation.signature):
            raise Refusal(f"the regret of {cdn!r} is not one that it has signed for this deal")
        return part

    def _check_attestations(
        self, opening: Opening, message: pb.Ratify, agreement: Agreement
    ) -> None:
        name = self._role.name
        own, given = agreement.parts[name].digest(name), message.attestations
        if name != CP and not self._is_attested(opening, name, own, given.get(name, "")):
            raise Refusal("the agreement states another regret than this party has attested to")
        if not self._is_attested(opening, CP, agreement.digest, given.get(CP, "")):
            raise Refusal("the CP has not attested to the gap that the agreement states")

    def _attestation(self, opening: Opening, subject: str) -> str:
        return self._key.sign(attested_bytes(opening.negotiation, self._role.name, subject)).hex()

    def _is_attested(self, opening: Opening, party: str, subject: str, signature: str) -> bool:
        signed = attested_bytes(opening.negotiation, party, subject)
        return is_signed(self._keys[party], signature, signed)

    def _check_bids(self, agreement: Agreement, review: Review) -> None:
        if review.bid is None and "bids" not in agreement.model_fields_set:
            return
        if review.bid is None:
            raise Refusal("the agreement rests on sealed bids, and this party gave none")
        if agreement.bids is None or review.bid.digest not in agreement.bids.digests:
            raise Refusal("the mediator's gap is not for this party's last bid and this deal")
        if review.party.is_nonlinear and not agreement.linearised:
            raise Refusal("the agreement does not say that its gap is for a tangent")
        agreement.bids.check_signer(read_certificate(self._config.keys / AUTHORITY))

    def _commitment(self, own: Part, review: Review) -> str:
        """Name what a signature binds the party to. A bid's digest covers the caches too."""
        return own.commitment(self._role.name) + (review.bid.digest if review.bid else "")

    def _check_commitment(self, own: Part, review: Review) -> None:
        if self._store.record.signed not in (None, self._commitment(own, review)):
            raise Refusal("this party has already signed another policy or other terms")

    def _check_gap(self, gap: float | None, subject: str = "the gap of {} is") -> None:
        """Refuse a gap above ``max_gap``, unless the party has signed this policy already."""
        if self._config.max_gap is None or self._store.record.signed:
            return
        if gap is None:
            raise Refusal(
                "this party has a `max_gap`, and an agreement of format 1 leaves the gap unsigned; "
                "upgrade every process and start afresh, or remove `max_gap`"
            )
        if gap > self._config.max_gap:
            raise Refusal(f"{subject.format(f'{gap:.2g}')} above this party's `max_gap`")


def _cdns(opening: Opening) -> list[str]:
    return [offer.name for offer in opening.offers if offer.bargains]


def _prices(opening: Opening, message: pb.Attest, cdn: str) -> Sparse:
    if cdn not in message.prices:
        raise Refusal(f"the prices of {cdn!r} are missing")
    pairs = opening.party.agenda.pairs
    return opening.unshuffle(unpack_vector(message.prices[cdn], "the price vector", pairs))


def _claim(message: pb.Claim) -> dict[str, Any]:
    """Return the keys of the agreement that are the mediator's word."""
    if not 0 <= message.gap < 1e300:
        raise Refusal("the mediator's gap is out of range")
    bids = parse_document(SignedBids, message.bids, "mediator's claim")
    return {"gap": message.gap, "linearised": message.linearised, "bids": bids}


def _basis_digest(review: Review) -> str | None:
    basis = review.setting.basis
    return None if basis is None else vector_digest("basis", basis)


def _compare(parts: Mapping[str, Part], expected: Mapping[str, Part]) -> None:
    for key, other in _PART_FIELDS.items():
        for party, part in parts.items():
            if getattr(part, key) != getattr(expected[party], key):
                raise Refusal(f"the agreement's part for {party!r} names {other}")
