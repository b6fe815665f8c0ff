"""An agent's side of the protocol, with no network and no files. It trusts the mediator in nothing:

- A request carries the next sequence number of its stream, and no earlier round than the last.
- From its first round on, the agent serves one negotiation, with one set of data and terms.
- It answers at most ``max_requests`` messages, restarts included.
- The terms lie within those of its config, and the others' keys are the ones pinned there.
- It uses the users' regions only if the CP has signed them for this negotiation and agenda.
- With ``blind`` it sends no id, size, price or clause unsealed, whatever the mediator asks.
- In blind mode its key serves one negotiation, and its secret is erased when that has finished.
- With ``sealed`` it answers as ``bidding`` says, and no request of ADMM. Without, it never bids.
- With ``survey = false`` the CP answers no survey, whatever the mediator asks.
- It signs only as ``signer`` says.
- A finished negotiation's result stands only for the data and terms that led to it.
- Only a ``Refusal`` or the name of a term that differs is ever sent. Any other error stays in the
  agent's own log.
"""

import hmac
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.digests import agenda_digest, digest, python_json, regions_digest
from cachepact.agreement.keys.signing import is_signed
from cachepact.agreement.transcript import NOTE
from cachepact.bargaining.migration import first_fingerprint
from cachepact.bargaining.party import Party
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.limits import MAX_ROUNDS
from cachepact.outputs.notices import warn_user
from cachepact.protocol.cache_labels import relabelled
from cachepact.protocol.messages import Request
from cachepact.protocol.survey import is_survey
from cachepact.protocol.terms import CP, DEFAULT_UNIT, Offer, reported_discount
from cachepact.runtime.agent.bidding import Bidding
from cachepact.runtime.agent.blinding import Blinding
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.opening import DifferentTerms, Opening
from cachepact.runtime.agent.role import Role
from cachepact.runtime.agent.signer import Signer
from cachepact.runtime.agent.store import AgentStore, PastOpening
from cachepact.runtime.events import emit, quote
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.summary import read_public_summary, with_signed_gap
from cachepact.runtime.wire.capabilities import FORMAT_3, REGIONS, WHOLE_STEPS, require
from cachepact.runtime.wire.encryption import key_share
from cachepact.runtime.wire.opening import decode_agenda, decode_disclosure, decode_offers
from cachepact.runtime.wire.order import decode_order
from cachepact.runtime.wire.rounds import REQUESTS, decode_request, encode_reply
from cachepact.runtime.wire.stream import agenda_limit, parse, reply_limit, request_limit, serialise
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.workspace import START_ANEW

_MEDIATOR = "mediator"
_SURVEY = (
    "this round is a survey, which shows more of the CP's margins than the others do; "
    "with `survey = false` in the config, a mediator asks for none"
)


class Responder:
    """Answers the mediator by the rules above, and keeps what must last in ``store``."""

    def __init__(
        self, config: AgentConfig, role: Role, key: Ed25519PrivateKey, store: AgentStore
    ) -> None:
        self._config, self._role, self._key, self.store = config, role, key, store
        self._signer = Signer(config, role, key, store)
        self.start_stream()

    @cached_property
    def blinding(self) -> Blinding | None:
        if not self._config.blind:
            return None
        return Blinding(self._config, self._role, self._key, self.store.secret())

    @cached_property
    def _bidding(self) -> Bidding | None:
        return Bidding(self.store, self.blinding) if self._config.sealed and self.blinding else None

    @property
    def key_share(self) -> pb.KeyShare | None:
        """The agent's signed encryption key in blind mode. It outlasts the secret."""
        if erased := self.store.record.public_key:
            return key_share(self._role.name, bytes.fromhex(erased), self._key)
        return self.blinding.share if self.blinding else None

    @property
    def needs_of_peers(self) -> list[str]:
        """What the party's data needs of the other parties too, and not only of the mediator."""
        return [name for name in self._role.needs if name == FORMAT_3]

    def start_stream(self, capabilities: Collection[str] = ()) -> None:
        """Forget the last stream, and note the ``capabilities`` of the mediator on the new one."""
        self._by_plane, self._announced = WHOLE_STEPS in capabilities, capabilities
        self._previous = pb.Header()
        self._opening: Opening | None = None

    @property
    def limit(self) -> int:
        """The most bytes that the next message may have."""
        if self._opening is None or self.store.record.negotiation is None:
            return agenda_limit(self._config.max_pairs)
        pairs, cdns = self._opening.party.agenda.pairs, len(self._opening.offers)
        return request_limit(pairs) + (cdns - 1) * reply_limit(pairs)  # Each CDN has its prices.

    def respond(self, data: bytes | bytearray) -> bytes:
        """Answer a message. A ``bytearray`` is emptied once it is read, to free its memory."""
        if self.store.transcript.received >= self._config.max_requests:
            raise CachepactError(
                f"the mediator has sent {self._config.max_requests:,} requests, the most that this "
                "party answers; to go on, raise `max_requests` and start again"
            )
        message = parse(pb.MediatorMessage, data)
        self.store.transcript.append(_MEDIATOR, data, sent=False)
        if isinstance(data, bytearray):
            data.clear()
        self._check_header(message.header)
        if not self.store.record.finished:
            self.store.summary = None  # An undecided run is going on after all.
        header = pb.Header()
        header.CopyFrom(message.header)  # A part of a message would keep all of it in memory.
        answer = self._answer(message)
        del message
        if not isinstance(answer, pb.AgentMessage):
            opening = self._commit_opening()
            reply = opening.party.answer(answer)
            del answer
            release_if_large()
            answer = encode_reply(opening.shuffle(reply))
        answer.header.CopyFrom(header)
        encoded = serialise(answer)
        self.store.transcript.append(
            _MEDIATOR, encoded, sent=True, is_bid=answer.HasField("bid_piece")
        )
        return encoded

    def check_finished(self) -> None:
        """Refuse to show a stored result as that of other data or terms."""
        record, folder = self.store.record, self.store.folder
        past = self.store.past_opening()
        if past is None and self._role.name == CP and record.negotiation and record.commitment:
            past = PastOpening(record.negotiation, record.commitment, pb.Agenda(), None)
        if past is None:
            warn_user(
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

    def _answer(self, message: pb.MediatorMessage) -> pb.AgentMessage | Request:
        """Return the answer, or the decoded request if it is the party's to answer."""
        negotiation = message.header.negotiation
        if self._config.sealed:  # At once, as an older mediator would fail the opening obscurely.
            check_mediator(self._config, self._role, self._announced)
        match message.WhichOneof("body"):
            case "open" if self.store.record.public_key:  # All that is left is to send a receipt.
                commitment = bytes.fromhex(self.store.record.commitment or "")
                return pb.AgentMessage(ready=pb.Ready(commitment=commitment))
            case kind if self.store.record.public_key and kind != "close":
                raise Refusal(f"a message of kind {kind} came after the negotiation's end")
            case "bind" if self.blinding and self._role.name != CP:
                return pb.AgentMessage(binding=self.blinding.bind(negotiation, message.bind))
            case "disclose":
                return pb.AgentMessage(disclosure=self._disclose(message.disclose, negotiation))
            case "open":
                return pb.AgentMessage(ready=self._open(message.open, negotiation))
            case "close":
                self._close(message.close)
                return pb.AgentMessage(receipt=pb.Receipt())
            case "attest" if self._config.sealed and message.attest.is_preview:
                self._signer.preview(self._commit_opening(), message.attest)
                return pb.AgentMessage(receipt=pb.Receipt())
            case "attest" if self._role.name == CP:
                draft = self._signer.draft(self._commit_opening(), message.attest)
                return pb.AgentMessage(draft=draft)
            case "attest":
                attestation = self._signer.attest(self._commit_opening(), message.attest)
                return pb.AgentMessage(attestation=attestation)
            case "ratify":
                signature = self._signer.sign(self._commit_opening(), message.ratify)
                return pb.AgentMessage(signature=signature)
            case kind if kind in REQUESTS and self._config.sealed:
                raise Refusal(f"this party gives only sealed bids, and answers no {kind}")
            case "tender" | "next_piece" | "confirm" if not self._config.sealed:
                raise Refusal("this party gives no bid, as its config lacks `sealed = true`")
            case "tender" | "next_piece" | "confirm" if (
                self._bidding and not self.store.record.signed
            ):
                self._commit_opening()
                return self._bidding.answer(message)
            case kind if kind in REQUESTS and not self.store.record.signed:
                opening = self._commit_opening()
                request = opening.unshuffle(decode_request(message, opening.party.agenda))
                if self._role.name == CP and is_survey(request, opening.party.agenda):
                    if not opening.party.joins_survey:
                        raise Refusal(
                            "this party takes no part in a survey; if its config allowed one "
                            "when the negotiation began, restore it, or have every party start "
                            "afresh with --force"
                        )
                    emit("survey", _SURVEY)
                return request
            case kind:
                raise Refusal(f"a message of kind {kind} is out of place")

    def _disclose(self, message: pb.Disclose, negotiation: str) -> pb.Disclosure:
        if self.blinding:
            check_pins(self._config, message.signing_keys)
            sealed, note = self.blinding.disclose(negotiation, message)
            self._note(note)
            return sealed
        disclosure = self._role.disclose(by_plane=self._by_plane)
        if disclosure.agenda.HasField("regions"):
            for cdn, served in self._role.served().items():
                signed = regions_digest(negotiation, cdn, served).encode()
                disclosure.region_signatures[cdn] = self._key.sign(signed).hex()
        return disclosure

    def _open(self, message: pb.Open, negotiation: str) -> pb.Ready:
        check_mediator(self._config, self._role, message.capabilities)
        check_pins(self._config, message.signing_keys)
        for peer, release in sorted(message.releases.items()):
            emit("peer", f"{quote(peer)} runs version {quote(release)}", release=quote(release))
        blinding, channels, note, order = self.blinding, {}, pb.Unsealed(), None
        if blinding:
            channels = blinding.channels(negotiation, message)
            note = blinding.decrypt(message, channels[CP])
            message = note.open
        own, offers = self._config.terms.offers, decode_offers(message.offers)
        if len(offers) != len(own) or not all(map(_allows, own, offers)):
            raise Refusal("the mediator's terms are not within those of this party's config")
        if REGIONS in self._role.needs and message.agenda.HasField("regions") and not blinding:
            self._check_regions(message, negotiation)
        check_unit(self._config, message.agenda)
        party = self._role.open(message.agenda)
        commitment = self._commitment(negotiation, party)
        if self.store.record.commitment not in (None, commitment.hex()):
            raise InputError(
                "this party's data, terms or agenda have changed since the negotiation began; "
                "restore them, or have every party start afresh with --force"
            )
        if blinding:
            is_cp = self._role.name == CP
            order = blinding.drawn_order if is_cp else decode_order(note.order, party.agenda)
            self._note(note)
        opening = Opening(negotiation, party, offers, commitment.hex(), order, channels)
        if self._bidding:
            self._bidding.open(opening)
        self._opening, self._signer.bidding = opening, self._bidding
        emit("opened", f"the agenda has {party.agenda.pairs:,} pairs", pairs=party.agenda.pairs)
        nonce = "" if blinding else self.store.record.nonce
        return pb.Ready(commitment=commitment, nonce=nonce, max_gap=self._config.max_gap)

    def _note(self, note: pb.Unsealed) -> None:
        """Add the plain content of an encrypted message to the transcript, so it needs no key."""
        self.store.transcript.append(NOTE, note.SerializeToString(), sent=True)

    def _check_regions(self, message: pb.Open, negotiation: str) -> None:
        agenda = decode_agenda(message.agenda, self._config.max_pairs)
        signed = regions_digest(negotiation, self._role.name, agenda).encode()
        if not is_signed(self._config.signing_keys[CP], message.region_signature, signed):
            raise Refusal("the users' regions or the agenda are not those that the CP has signed")

    def _commitment(self, negotiation: str, party: Party) -> bytes:
        own = [(o.name, o.price, o.low, o.high) for o in self._config.terms.offers]
        ceilings = {o.name: o.sealed() for o in self._config.terms.offers if o.has_ceilings}
        clauses = self._config.clauses(self._role.name).stated
        # The first release ignored the regions, and a CDN's fingerprint has what it made of them.
        is_cp = self._role.name == CP and self.store.record.format != 1
        regions = [python_json(party.agenda.region)] if is_cp and party.agenda.region else []
        facts = digest(
            "commitment",
            negotiation.encode(),
            first_fingerprint(party) if self.store.record.format == 1 else party.fingerprint(),
            agenda_digest(party.agenda).encode(),
            python_json([self._config.mode, own]),
            *([python_json(clauses)] if clauses else []),
            *regions,
            *([utility] if (utility := party.utility_fingerprint()) else []),
            *([b"blind"] if self._config.blind else []),
            *([python_json(power)] if (power := self._config.terms.power) else []),
            *([self._config.unit.encode()] if self.store.record.format > 2 else []),
            *([b"outside option"] if party.holds_out else []),
            *([python_json(ceilings)] if ceilings else []),
            *([b"sealed"] if self._config.sealed else []),
        )
        return hmac.digest(self._key.private_bytes_raw(), facts.encode(), "sha256")

    def _commit_opening(self) -> Opening:
        """Bind the agent to the opening that it has accepted, and return that."""
        if (opening := self._opening) is None:
            raise Refusal("a request came before the terms and the agenda")
        if self.store.record.negotiation is None:
            self.store.amend(negotiation=opening.negotiation, commitment=opening.commitment)
        return opening

    def _close(self, message: pb.Close) -> None:
        public = read_public_summary(message.summary, self._config.mode, self._config.terms.power)
        status = public["status"]
        if (status == "agreed") != message.HasField("deal"):
            raise Refusal("the outcome does not match the agreement that came with it")
        if self.store.record.finished:
            return
        if status == "no_deal" and self.store.record.signed:
            raise Refusal("the mediator reports no deal, but holds this party's signature")
        deal = None
        if status == "agreed":
            deal = self._signer.accept(self._commit_opening(), message.deal, unsigned=())
            if deal[0].gap is None:
                warn_user(
                    "the agreement is of format 1, as a process of the first release took part. "
                    "Its gap is unsigned, and only the mediator's claim. It does not list the "
                    "discounted pairs, so `settle` needs the transcript; keep it, and upgrade "
                    "every party before the next negotiation."
                )
            if deal[0].format < 3 and self._config.unit != DEFAULT_UNIT:
                warn_user(
                    f"an older process took part, so the agreement does not sign that its price is "
                    f"per {self._config.unit}. An older `settle` bills it per GB."
                )
            public = with_signed_gap(public, deal[0])
            public["discount"] = reported_discount(self._config.terms, deal[1].setting.discounts)
            public |= deal[1].party_outcome.figures()
        public |= relabelled(public, self._role.reactive_label)
        self.store.finish(public | ({"blind": True} if self._config.blind else {}), deal)


def check_mediator(config: AgentConfig, role: Role, capabilities: Collection[str]) -> None:
    require([*role.needs, *config.needs], capabilities, "the mediator", "cachepact-mediator")


def check_unit(config: AgentConfig, agenda: pb.Agenda) -> None:
    """Refuse an agenda whose sizes are in another unit than the CDN's."""
    if agenda.size_unit not in ("", config.unit):
        raise DifferentTerms("size_unit", agenda.size_unit, config.unit)


def check_pins(config: AgentConfig, keys: Mapping[str, str]) -> None:
    """Refuse signing keys that are not the pinned ones, long before the signing would."""
    for party, pinned in config.signing_keys.items():
        if keys.get(party, pinned) != pinned:
            raise InputError(
                f"the mediator says that {party!r} signs with {quote(keys[party])}, but "
                f"[signing_keys] pins {pinned}; confirm the key with that party directly"
            )


def _allows(own: Offer, offer: Offer) -> bool:
    same = (own.name, own.sealed(), own.power) == (offer.name, offer.sealed(), offer.power)
    return same and own.low <= offer.low and offer.high <= own.high
