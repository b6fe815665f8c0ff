"""From a policy that all accept to an agreement that all have signed.

From format 2 on each CDN attests to its regret, and the CP drafts the agreement from those and its
own. After sealed bids they attest to their parts alone, and the CP adds the mediator's claim. In
format 1 the mediator drafts it. Then the CDNs sign, and last the CP.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from cachepact.agreement.document import Agreement, Signature, agreed_terms
from cachepact.agreement.drafting import PartHeaders, build_parts
from cachepact.agreement.keys.folder import Credentials
from cachepact.agreement.sealed import SignedBids
from cachepact.errors import Refusal
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.state import Outcome
from cachepact.protocol.terms import CP
from cachepact.runtime.events import emit
from cachepact.runtime.wire.arrays import pack_vector
from cachepact.runtime.wire.rounds import encode_setting
from cachepact.runtime.wire.stream import DRAFT_BYTES
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator.link import ProtocolViolation
from cachepact_mediator.session import Session, run_for_all


@dataclass(frozen=True)
class SigningBundle:
    """An agreement on its way to being signed, with what the parties need to check it.

    Attributes:
        agreement: In blind mode, without its parts.
        sealed: In blind mode, by party, its copy as the CP has drafted and sealed it.
        attestations: By party, its signature of its regret or, for the CP, of the draft.
    """

    agreement: Agreement
    sealed: Mapping[str, bytes] = field(default_factory=dict)
    attestations: Mapping[str, str] = field(default_factory=dict)


async def draft(
    session: Session, outcome: Outcome, head: str, now: int, claim: pb.Claim | None = None
) -> SigningBundle:
    """Have the agreement drafted at the time ``now``, with the mediator's transcript ``head``."""
    links = await run_for_all({party: session.opened_link(party) for party in session.parties})
    keys = {party: link.signing_key for party, link in links.items()}
    if session.agreement_format > 1:
        by_plane = all(link.reads_planes for link in links.values())
        return await _drafted_by_cp(session, outcome, head, now, keys, by_plane, claim)
    assert outcome.policy is not None
    terms = agreed_terms(session.terms.offers, outcome.discounts)
    headers = PartHeaders(1, terms, keys, {party: link.nonce for party, link in links.items()}, {})
    slices = session.engine.slices
    parts = await asyncio.to_thread(build_parts, session.agenda, slices, outcome.policy, headers)
    return SigningBundle(Agreement.draft(session.id, session.engine.options.mode, head, parts))


async def collect_signatures(
    session: Session, outcome: Outcome, bundle: SigningBundle
) -> SigningBundle:
    emit("ratifying", "asking every party to check the policy and sign")

    async def sign(party: str) -> Signature:
        request = pb.MediatorMessage(ratify=deal_for(party, session, outcome, bundle))
        answer = (await session.ask(party, request, "signature")).signature
        try:
            seal = {"seal": answer.seal} if answer.seal else {}
            signature = Signature(transcript=answer.transcript, **seal, value=answer.value)
            bundle.agreement.signed_by({party: signature}).check(unsigned=session.parties)
        except (ValueError, Refusal):
            raise ProtocolViolation(party, f"the signature of {party} is not valid") from None
        return signature

    # The CP's gain rests on every discount, so it signs only after all the CDNs have.
    for signers in (session.engine.slices, [CP]):
        signed = bundle.agreement.signed_by(await run_for_all({p: sign(p) for p in signers}))
        bundle = replace(bundle, agreement=signed)
    return bundle


def deal_for(party: str, session: Session, outcome: Outcome, bundle: SigningBundle) -> pb.Ratify:
    agreement = bundle.agreement
    return pb.Ratify(
        setting=encode_setting(outcome.settings[party]),
        policy=pack_vector(_policy_for(party, session, outcome)),
        agreement=agreement.copy_for(party).text(),
        gap=outcome.gap if agreement.gap is None else agreement.gap,
        attestations={p: value for p, value in bundle.attestations.items() if p in (CP, party)},
        sealed=bundle.sealed.get(party, b""),
    )


def sign_claim(
    own: Credentials, negotiation: str, outcome: Outcome, digests: Iterable[str]
) -> pb.Claim:
    """Sign the gap of a sealed deal, for the bids of these digests."""
    assert outcome.gap is not None
    gap, linearised = outcome.gap, outcome.gap_covers is not None
    bids = SignedBids.sign(own, negotiation, digests, gap, linearised)
    return pb.Claim(gap=gap, linearised=linearised, bids=bids.model_dump_json())


def _claim_in(agreement: Agreement) -> pb.Claim | None:
    if agreement.bids is None or agreement.gap is None:
        return None
    bids = agreement.bids.model_dump_json()
    return pb.Claim(gap=agreement.gap, linearised=bool(agreement.linearised), bids=bids)


def _policy_for(party: str, session: Session, outcome: Outcome) -> Sparse:
    assert outcome.policy is not None
    return outcome.policy if party == CP else session.engine.slices[party].restrict(outcome.policy)


async def _drafted_by_cp(
    session: Session,
    outcome: Outcome,
    head: str,
    now: int,
    keys: Mapping[str, str],
    by_plane: bool,
    claim: pb.Claim | None,
) -> SigningBundle:
    slices, pack = session.engine.slices, partial(pack_vector, by_plane=by_plane)
    priced = {} if claim else slices
    packed = await asyncio.to_thread(lambda: {n: pack(outcome.prices[n]) for n in priced})

    def request(party: str, prices: Mapping[str, pb.Vector]) -> pb.MediatorMessage:
        setting, policy = outcome.settings[party], _policy_for(party, session, outcome)
        attest = pb.Attest(
            setting=encode_setting(setting),
            policy=pack_vector(policy),
            prices=prices,
            claim=claim if party == CP else None,
            tolerance=0.0 if claim else session.engine.tolerance(len(session.parties)),
            format=session.agreement_format,
            time=now,
        )
        return pb.MediatorMessage(attest=attest)

    def over_whole_agenda() -> dict[str, pb.Vector]:
        return {
            name: packed[name] if own.is_whole else pack(own.extend(outcome.prices[name]))
            for name, own in priced.items()
        }

    emit("attesting", f"asking every party to {'check the deal' if claim else 'prove its regret'}")
    jobs = {
        name: session.ask(
            name, request(name, {n: packed[n] for n in priced if n == name}), "attestation"
        )
        for name in slices
    }
    if claim:
        (preview := request(CP, {})).attest.is_preview = True
        jobs[CP] = session.ask(CP, preview, "receipt")
    answers = {name: answer for name, answer in (await run_for_all(jobs)).items() if name != CP}
    message = request(CP, await asyncio.to_thread(over_whole_agenda))
    message.attest.transcript = head
    for name, answer in answers.items():
        message.attest.attestations[name].CopyFrom(answer.attestation)
    drafted = (await session.ask(CP, message, "draft", DRAFT_BYTES)).draft
    try:
        agreement = Agreement.parse(drafted.agreement)
        is_ours = (agreement.negotiation, agreement.transcript) == (session.id, head)
        is_whole = (
            agreement.format == session.agreement_format
            and agreement.is_withheld == session.is_blind
        )
        if _claim_in(agreement) != claim:
            raise Refusal("the draft does not have the mediator's own gap and bids")
        if agreement.check(unsigned=keys) != keys or not (is_ours and is_whole):
            raise Refusal("the draft is for another negotiation, format or parties")
    except Refusal as error:
        raise ProtocolViolation.rejected(CP, str(error)) from None
    attestations = {name: answer.attestation.signature for name, answer in answers.items()}
    return SigningBundle(agreement, dict(drafted.sealed), attestations | {CP: drafted.signature})
