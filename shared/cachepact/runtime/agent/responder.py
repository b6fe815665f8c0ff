"""An agent's side of the protocol, with no network and no files. It trusts the mediator in nothing:

- A request carries the next sequence number of its stream, and no earlier round than the last.
- From its first round on, the agent serves one negotiation, with one set of data and terms.
- It answers at most ``max_requests`` messages, restarts included.
- The terms lie within those of its config, and the others' keys are the ones pinned there.
- It signs only the period, currency and predecessor of its config. With any of them it signs no
  agreement of format 1, which cannot state them.
- It uses the users' regions only if the CP has signed them for this negotiation and agenda.
- It signs only parts that it has drawn up again from its own data, for a policy from which it
  gains, and only one for each negotiation. The CP signs last.
- With ``max_gap`` it signs only if the mediator reports a gap that is no wider.
- A finished negotiation's result stands only for the data and terms that led to it.
- Only the text of a ``Refusal`` is ever sent. Any other error stays in the agent's own log.
"""

import hmac
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.bargaining.migration import first_fingerprint
from cachepact.bargaining.party import Party
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.limits import MAX_ROUNDS
from cachepact.network.agreement.digests import agenda_digest, canonical, digest, regions_digest
from cachepact.network.agreement.document import Agreement, agreed_terms
from cachepact.network.agreement.parts import Heads
from cachepact.network.identity.signing import is_signed, public_text
from cachepact.network.wire.arrays import unpack_vector
from cachepact.network.wire.capabilities import REGIONS, require
from cachepact.network.wire.opening import decode_agenda, decode_disclosure, decode_offers
from cachepact.network.wire.rounds import REQUESTS, decode_request, decode_setting, encode_reply
from cachepact.network.wire.stream import agenda_limit, parse, request_limit
from cachepact.network.wire.v1 import negotiation_pb2 as pb
from cachepact.outputs.notices import announce
from cachepact.protocol.terms import CP, Offer, reported_discount
from cachepact.runtime.agent.role import Role
from cachepact.runtime.agent.store import AgentStore, PastOpening, Review
from cachepact.runtime.config import AgentConfig
from cachepact.runtime.events import emit, quote
from cachepact.runtime.summary import read_public_summary
from cachepact.runtime.workspace import START_ANEW

_MEDIATOR = "mediator"
_PART_FIELDS = {
    "parties": "other parties or keys",
    "terms": "other terms",
    "agenda": "another agenda",
    "policy": "another policy",
    "clauses": "another period, currency or predecessor",
    "tables": "other discounted pairs, users or sizes",
    "nonce": "an earlier negotiation",
}


@dataclass(frozen=True)
class _Opening:
    negotiation: str
    party: Party
    offers: tuple[Offer, ...]
    commitment: str


class Responder:
    """Applies the rules above. All that must outlast the process it hands to ``store``."""

    def __init__(
        self, config: AgentConfig, role: Role, key: Ed25519PrivateKey, store: AgentStore
    ) -> None:
        self._config, self._role, self._key, self.store = config, role, key, store
        self._reviewed: tuple[object, Review] | None = None
        self.start_stream()

    def start_stream(self) -> None:
        self._previous = pb.Header()
        self._opening: _Opening | None = None

    @property
    def limit(self) -> int:
        """The most bytes that the next message may have."""
        if self._opening is None or self.store.record.negotiation is None:
            return agenda_limit(self._config.max_pairs)
        return request_limit(self._opening.party.agenda.pairs)

    def respond(self, data: bytes) -> bytes:
        if self.store.transcript.received >= self._config.max_requests:
            raise CachepactError(
                f"the mediator has sent {self._config.max_requests:,} requests, the most that this "
                "party answers; to go on, raise `max_requests` and start again"
            )
        message = parse(pb.MediatorMessage, data)
        self.store.transcript.append(_MEDIATOR, data, sent=False)
        self._check_header(message.header)
        if not self.store.record.finished:
            self.store.summary = None  # An undecided run is going on after all.
        answer = self._answer(message)
        answer.header.CopyFrom(message.header)
        encoded = answer.SerializeToString()
        self.store.transcript.append(_MEDIATOR, encoded, sent=True)
        return encoded

    def check_finished(self) -> None:
        """Refuse to show a stored result as that of other data or terms."""
        record, folder = self.store.record, self.store.folder
        past = self.store.past_opening()
        if past is None and self._role.name == CP and record.negotiation and record.commitment:
            past = PastOpening(record.negotiation, record.commitment, pb.Agenda(), None)
        if past is None:
            announce(
                f"{folder} has lost the start of its transcript, so its result cannot be checked "
                f"against today's data and terms; if they have changed, {START_ANEW}"
            )
            return
        outdated = (
            f"{folder} holds a finished negotiation, and this party's data, terms or signing key "
            f"have changed since; {START_ANEW}"
        )
        try:
            party = self._role.open(past.agenda)
        except InputError as error:  # Today's tables do not fit the agenda of that day.
            raise InputError([outdated, *error.problems]) from None
        if self._commitment(past.negotiation, party).hex() != past.commitment:
            raise InputError(outdated)
        if past.disclosure is not None:  # The shares are public, and not in the commitment.
            both, names = (past.disclosure, self._role.disclose()), self._config.terms.names
            then, now = (decode_disclosure(each, names)[1] for each in both)
            if not np.array_equal(then, now):
                raise InputError(outdated)

    def _check_header(self, header: pb.Header) -> None:
        if header.sequence != self._previous.sequence + 1:
            raise Refusal("a message is replayed or out of sequence")
        if not self._previous.round <= header.round <= MAX_ROUNDS:
            raise Refusal(f"a message is replayed or out of range: it is for round {header.round}")
        if self._opening and header.negotiation != self._opening.negotiation:
            raise Refusal("a message is replayed from another negotiation")
        if self.store.record.negotiation not in (None, header.negotiation):
            raise InputError(
                f"{self.store.folder} holds another negotiation than the mediator's; "
                "name another --out, or pass --force to move it aside"
            )
        self._previous = pb.Header(round=header.round, sequence=header.sequence)
        if header.round != self.store.meters.round:
            self.store.meters.round = header.round
            emit("round", f"round {header.round}", round=header.round)

    def _answer(self, message: pb.MediatorMessage) -> pb.AgentMessage:
        match message.WhichOneof("body"):
            case "disclose":
                return pb.AgentMessage(disclosure=self._disclose(message.header.negotiation))
            case "open":
                return pb.AgentMessage(ready=self._open(message.open, message.header.negotiation))
            case "close":
                self._close(message.close)
                return pb.AgentMessage(receipt=pb.Receipt())
            case "ratify":
                return pb.AgentMessage(signature=self._sign(message.ratify))
            case kind if kind in REQUESTS and not self.store.record.signed:
                party = self._commit_opening().party
                return encode_reply(party.answer(decode_request(message, party.agenda)))
            case kind:
                raise Refusal(f"a message of kind {kind} is out of place")

    def _disclose(self, negotiation: str) -> pb.Disclosure:
        disclosure = self._role.disclose()
        if disclosure.agenda.HasField("regions"):
            for cdn, served in self._role.served().items():
                signed = regions_digest(negotiation, cdn, served).encode()
                disclosure.region_signatures[cdn] = self._key.sign(signed).hex()
        return disclosure

    def _open(self, message: pb.Open, negotiation: str) -> pb.Ready:
        check_mediator(self._config, self._role, message.capabilities)
        own, offers = self._config.terms.offers, decode_offers(message.offers)
        if len(offers) != len(own) or not all(map(_allows, own, offers)):
            raise Refusal("the mediator's terms are not within those of this party's config")
        check_pins(self._config, message.signing_keys)
        if REGIONS in self._role.needs and message.agenda.HasField("regions"):
            self._check_regions(message, negotiation)
        party = self._role.open(message.agenda)
        commitment = self._commitment(negotiation, party)
        if self.store.record.commitment not in (None, commitment.hex()):
            raise InputError(
                "this party's data, terms or agenda have changed since the negotiation began; "
                "restore them, or have every party start afresh with --force"
            )
        self._opening = _Opening(negotiation, party, offers, commitment.hex())
        emit("opened", f"the agenda has {party.agenda.pairs:,} pairs", pairs=party.agenda.pairs)
        return pb.Ready(
            commitment=commitment, nonce=self.store.record.nonce, max_gap=self._config.max_gap
        )

    def _check_regions(self, message: pb.Open, negotiation: str) -> None:
        agenda = decode_agenda(message.agenda, self._config.max_pairs)
        signed = regions_digest(negotiation, self._role.name, agenda).encode()
        if not is_signed(self._config.signing_keys[CP], message.region_signature, signed):
            raise Refusal("the users' regions or the agenda are not those that the CP has signed")

    def _commitment(self, negotiation: str, party: Party) -> bytes:
        own = [(o.name, o.price, o.low, o.high) for o in self._config.terms.offers]
        clauses = self._config.clauses(self._role.name).stated
        # The first release ignored the regions, and a CDN's fingerprint has what it made of them.
        is_cp = self._role.name == CP and self.store.record.format != 1
        regions = [canonical(party.agenda.region)] if is_cp and party.agenda.region else []
        facts = digest(
            "commitment",
            negotiation.encode(),
            first_fingerprint(party) if self.store.record.format == 1 else party.fingerprint(),
            agenda_digest(party.agenda).encode(),
            canonical([self._config.mode, own]),
            *([canonical(clauses)] if clauses else []),
            *regions,
            *([utility] if (utility := party.utility_fingerprint()) else []),
            *([canonical(power)] if (power := self._config.terms.power) else []),
        )
        return hmac.digest(self._key.private_bytes_raw(), facts.encode(), "sha256")

    def _commit_opening(self) -> _Opening:
        """The opening, which from now on cannot change."""
        if (opening := self._opening) is None:
            raise Refusal("a request came before the terms and the agenda")
        if self.store.record.negotiation is None:
            self.store.amend(negotiation=opening.negotiation, commitment=opening.commitment)
        return opening

    def _sign(self, message: pb.Ratify) -> pb.Signature:
        name = self._role.name
        agreement, review = self._accept(message, unsigned={CP, name})
        if not self.store.record.signed:
            self._role.vet(review.discounts, review.policy, review.settlement)
        if self._config.max_gap is not None and not self.store.record.signed:
            _check_gap(message, self._config.max_gap)
        self.store.amend(signed=agreement.parts[name].seal(name))
        head = self.store.transcript.durable_head()
        signature = self._key.sign(agreement.signed_bytes(name, head))
        emit("signed", "checked the policy against this party's own data, and signed")
        return pb.Signature(transcript=head, value=signature.hex())

    def _accept(self, message: pb.Ratify, unsigned: set[str]) -> tuple[Agreement, Review]:
        opening, name = self._commit_opening(), self._role.name
        agreement = Agreement.parse(message.agreement)
        if (agreement.negotiation, agreement.mode) != (opening.negotiation, self._config.mode):
            raise Refusal("the agreement is for another negotiation or mode")
        if agreement.format == 1 and (stated := self._config.clauses(name).stated):
            raise Refusal(f"the agreement leaves out this party's `{next(iter(stated))}`")
        review = self._review(message, agreement, opening)
        for key, other in _PART_FIELDS.items():
            for party, expected in review.parts.items():
                if getattr(agreement.parts[party], key) != getattr(expected, key):
                    raise Refusal(f"the agreement's part for {party!r} names {other}")
        if self.store.record.signed not in (None, review.parts[name].seal(name)):
            raise Refusal("this party has already signed another policy or other terms")
        agreement.check(unsigned=unsigned)
        return agreement, review

    def _review(self, message: pb.Ratify, agreement: Agreement, opening: _Opening) -> Review:
        name, party = self._role.name, opening.party
        signers = [o.name for o in opening.offers if o.bargains]
        if not {name, *signers} <= set(agreement.parts):
            raise Refusal("the agreement lacks a party's part")
        nonces = {n: part.nonce for n, part in agreement.parts.items()}
        nonces[name] = self.store.record.nonce
        sent = (message.setting.SerializeToString(), message.policy.SerializeToString())
        asked = (sent, nonces, agreement.format)
        if self._reviewed is not None and self._reviewed[0] == asked:
            return self._reviewed[1]
        setting = decode_setting(message.setting, party.agenda)
        # The party checks its config's range. The negotiation's, checked here, may be narrower.
        if len(setting.discounts) != len(opening.offers) or not all(
            o.low <= d <= o.high for o, d in zip(opening.offers, setting.discounts, strict=True)
        ):
            raise Refusal("the final discount is outside the terms")
        policy = unpack_vector(message.policy, "the policy", party.agenda.pairs)
        settlement = party.settle(setting, policy)
        known = self._config.signing_keys | {name: public_text(self._key)}
        keys = {signer: known[signer] for signer in (CP, *signers)}
        terms = agreed_terms(opening.offers, setting.discounts)
        clauses = {n: self._config.clauses(n) for n in keys} if agreement.format > 1 else None
        parts = self._role.parts(policy, Heads(terms, keys, nonces, clauses))
        self._reviewed = asked, Review(party, setting.discounts, policy, settlement, parts)
        return self._reviewed[1]

    def _close(self, message: pb.Close) -> None:
        public = read_public_summary(message.summary, self._config.mode, self._config.terms.power)
        status = public["status"]
        if (status == "agreed") != message.HasField("deal"):
            raise Refusal("the outcome does not match the agreement that came with it")
        if self.store.record.finished:
            return
        if status == "no_deal" and self.store.record.signed:
            raise Refusal("the mediator reports no deal, but holds this party's signature")
        deal = self._accept(message.deal, unsigned=set()) if status == "agreed" else None
        if deal is not None:
            if deal[0].format == 1:
                announce(
                    "the agreement is of format 1, as a process of the first release took part. "
                    "It does not list the discounted pairs, so `settle` needs the transcript; keep "
                    "it, and upgrade every party before the next negotiation."
                )
            public["discount"] = reported_discount(self._config.terms, deal[1].discounts)
            public |= deal[1].settlement.figures()
        self.store.finish(public, deal)


def check_mediator(config: AgentConfig, role: Role, capabilities: Collection[str]) -> None:
    require([*role.needs, *config.needs], capabilities, "the mediator", "cachepact-mediator")


def check_pins(config: AgentConfig, keys: Mapping[str, str]) -> None:
    """Find a wrong pin at the start, not at the signing."""
    for party, pinned in config.signing_keys.items():
        if keys.get(party, pinned) != pinned:
            raise InputError(
                f"the mediator says that {party!r} signs with {quote(keys[party])}, but "
                f"[signing_keys] pins {pinned}; confirm the key with that party directly"
            )


def _check_gap(message: pb.Ratify, max_gap: float) -> None:
    if not message.HasField("gap"):
        raise Refusal(
            "this party has a `max_gap`, and the mediator states no gap; upgrade "
            "cachepact-mediator and start all processes again, or remove `max_gap`"
        )
    if not message.gap <= max_gap:
        raise Refusal(f"the gap of {message.gap:.2g} is above this party's `max_gap`")


def _allows(own: Offer, offer: Offer) -> bool:
    same = (own.name, own.price, own.power) == (offer.name, offer.price, offer.power)
    return same and own.low <= offer.low and offer.high <= own.high
