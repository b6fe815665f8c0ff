"""An agent's side of the opening in blind mode.

The CP draws the secret order, gives the mediator an outline in that order, and seals for each CDN
its slice, its price, cap and tiers, its clauses and the order of its slice. The order follows from
the CP's secret and the agenda alone, so a mediator cannot have it used again for another day's.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.digests import agenda_digest
from cachepact.agreement.keys.signing import public_text
from cachepact.bargaining.order import Order
from cachepact.errors import Refusal
from cachepact.outputs.notices import warn_user
from cachepact.protocol.terms import CP
from cachepact.protocol.tiers import tiers_text
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.opening import DifferentTerms
from cachepact.runtime.agent.role import Role
from cachepact.runtime.wire.arrays import pack, unpack_floats
from cachepact.runtime.wire.encryption import Channel, Keyring
from cachepact.runtime.wire.opening import decode_prices, encode_agenda, encode_prices
from cachepact.runtime.wire.order import encode_order
from cachepact.runtime.wire.outline import encode_outline, relative_weights
from cachepact.runtime.wire.stream import check_size, parse, serialise
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

_OPENING = "opening"


class Blinding:
    def __init__(
        self, config: AgentConfig, role: Role, key: Ed25519PrivateKey, secret: bytes
    ) -> None:
        self._config, self._role = config, role
        self._keyring = Keyring(role.name, secret, key)
        self._keys = config.signing_keys | {role.name: public_text(key)}
        self.share = self._keyring.share

    @cached_property
    def drawn_order(self) -> Order:
        """The secret order in which the CP shows the mediator its whole agenda."""
        agenda = self._role.open(pb.Agenda()).agenda
        order = Order.drawn(agenda.offsets, self._keyring.random_bytes(agenda_digest(agenda)))
        _ = order.inverse  # Now, while another thread encodes the agenda.
        return order

    def secret_for(self, purpose: str) -> bytes:
        """Return 32 secret bytes, which are the same after a restart."""
        return self._keyring.random_bytes(purpose)(32)

    def channels(self, negotiation: str, message: pb.Disclose | pb.Open) -> dict[str, Channel]:
        """Return an encrypted channel to each counterparty, once its key has been checked.

        The CP also gets one to itself, for the draft that the mediator keeps for it.
        """
        shares = {**message.key_shares, self._role.name: self.share}
        peers = [CP, *self._role.slices()]
        if missing := [peer for peer in peers if peer not in shares]:
            raise Refusal(
                f"this party negotiates only in blind mode, and the mediator gives no encryption "
                f"key for {missing[0]!r}"
            )
        channels = {
            p: self._keyring.channel(negotiation, p, shares[p], self._keys[p]) for p in peers
        }
        for peer in (peer for peer in peers if peer != self._role.name):
            self._check_binding(negotiation, peer, shares[peer], message.bindings.get(peer))
        return channels

    def bind(self, negotiation: str, message: pb.Bind) -> pb.Binding:
        """Bind a CDN's key to this negotiation and to the CP's key."""
        return self._keyring.bind(negotiation, CP, message.key_share)

    def _check_binding(
        self, negotiation: str, peer: str, share: pb.KeyShare, binding: pb.Binding | None
    ) -> None:
        if binding is not None:
            self._keyring.check_binding(negotiation, peer, share, binding, self._keys[peer])
            return
        unbound = f"the encryption key of {peer!r} is not bound to this negotiation"
        if self._config.sealed:  # Every process that can take part binds its key.
            raise Refusal(unbound)
        if not self._config.allow_older_peers:
            raise Refusal(f"{unbound}, and `allow_older_peers` is false")
        warn_user(
            f"{unbound}. That party or the mediator is of an older release, or else the key is "
            "replayed. Once all are upgraded, set `allow_older_peers = false` to refuse this."
        )

    def disclose(self, negotiation: str, message: pb.Disclose) -> tuple[pb.Disclosure, pb.Unsealed]:
        """Return the CP's encrypted disclosure, and a plain note of it for its transcript."""
        channels, by_plane = self.channels(negotiation, message), self._config.sealed
        with ThreadPoolExecutor(1) as beside:
            packed_order = beside.submit(lambda: encode_order(self.drawn_order))
            plain, whole_order = self._role.disclose(by_plane=by_plane), packed_order.result()
        agenda = self._role.open(pb.Agenda()).agenda
        order, terms = self.drawn_order, self._config.terms
        outline = encode_outline(
            order.inverse.offsets,
            order.move(agenda.slots),
            order.move(relative_weights(agenda)),
            order.move(agenda.baseline_policy).index,
        )
        sealed = pb.Disclosure(
            outline=outline,
            key_shares={**message.key_shares, CP: self.share},
            cdn_bindings=message.bindings,
        )
        for name, packed in plain.shares.items():
            share = unpack_floats(packed, "the shares", len(agenda.users))
            sealed.shares[name].CopyFrom(pack(order.move(share), "<f8"))
        is_slice, openings = len(terms.offers) > 1, {}
        for name, part in self._role.slices().items():
            binding = self._keyring.bind(negotiation, name, message.key_shares[name])
            sealed.cp_bindings[name].CopyFrom(binding)
            is_same = not is_slice and bool((part.share == 1).all())
            opening = pb.SealedOpening(
                **encode_prices(terms.offers[terms.names.index(name)]),
                clauses=pb.Clauses(**self._config.clauses(name).stated),
                agenda=plain.agenda
                if is_same
                else encode_agenda(part.agenda, is_slice=is_slice, by_plane=by_plane),
                order=whole_order if part.is_whole else encode_order(order.within(part)),
            )
            opening.agenda.size_unit = plain.agenda.size_unit
            openings[name] = channels[name].encrypt(_OPENING, serialise(opening))
        check_size(sum(map(len, openings.values())))
        sealed.sealed.update(openings)
        return sealed, pb.Unsealed(disclosure=plain, order=whole_order)

    def decrypt(self, message: pb.Open, cp: Channel) -> pb.Unsealed:
        """Return the opening as it would be without blind mode, with the order of a CDN's slice."""
        plain = pb.Open(offers=message.offers)
        for offer, own in zip(plain.offers, self._config.terms.offers, strict=False):
            offer.ClearField("tiers")
            offer.ClearField("rebate_cap")
            offer.MergeFrom(pb.Offer(**encode_prices(own)))
        if self._role.name == CP:
            return pb.Unsealed(open=plain)
        opening = parse(pb.SealedOpening, cp.decrypt(_OPENING, message.sealed))
        self._check_terms(opening)
        plain.agenda.CopyFrom(opening.agenda)
        return pb.Unsealed(open=plain, order=opening.order)

    def _check_terms(self, opening: pb.SealedOpening) -> None:
        (offer,), clauses = self._config.terms.offers, self._config.clauses(self._role.name)
        theirs = decode_prices(opening)
        theirs["tiers"] = tiers_text(theirs["tiers"]) or None
        sides = {key: (theirs[key], own) for key, own in offer.sealed().items()}
        sides |= {k: (getattr(opening.clauses, k) or None, v) for k, v in clauses.content().items()}
        for key, (there, here) in sides.items():
            if there != here:
                raise DifferentTerms(key, there, here)
