"""What the mediator holds of the CP's disclosure, and what it passes on to each party."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cachepact.arrays import Floats
from cachepact.errors import Refusal
from cachepact.limits import MAX_PAIRS
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.packed import is_large
from cachepact.protocol.terms import CP
from cachepact.runtime.wire.opening import decode_disclosure, decode_shares
from cachepact.runtime.wire.outline import decode_outline
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


@dataclass(frozen=True, eq=False)
class DisclosedAgenda:
    """What the CP has disclosed. In blind mode it is an outline, and encrypted slices."""

    agenda: Agenda
    shares: Floats
    region_signatures: dict[str, str]
    sealed: dict[str, bytes]
    key_shares: dict[str, pb.KeyShare]
    cdn_bindings: dict[str, str]
    cp_bindings: dict[str, str]

    @classmethod
    def of(
        cls, message: pb.Disclosure, names: Sequence[str], blind: bool, max_pairs: int = MAX_PAIRS
    ) -> Self:
        if not blind:
            agenda, shares = decode_disclosure(message, names, max_pairs)
            if is_large(agenda.pairs):  # The mediator only looks items up, in no kernel.
                narrow = np.min_scalar_type(len(agenda.items))
                agenda = replace(agenda, item=agenda.item.astype(narrow))
            return cls(agenda, shares, dict(message.region_signatures), {}, {}, {}, {})
        if message.HasField("agenda"):
            raise Refusal("the disclosure is not sealed")
        agenda = decode_outline(message.outline, max_pairs)
        shares = decode_shares(message, names, len(agenda.users))
        # Copies, since a part of a message keeps all of it in memory.
        keys = {
            p: pb.KeyShare(key=s.key, signature=s.signature) for p, s in message.key_shares.items()
        }
        of_cdns, of_cp = (
            {cdn: binding.signature for cdn, binding in bindings.items()}
            for bindings in (message.cdn_bindings, message.cp_bindings)
        )
        return cls(agenda, shares, {}, dict(message.sealed), keys, of_cdns, of_cp)

    def add_to(self, message: pb.Open, party: str) -> None:
        """Add to a party's opening all that it gets of the disclosure, except a plain agenda."""
        message.region_signature = self.region_signatures.get(party, "")
        message.sealed = self.sealed.get(party, b"")
        for other, share in self.key_shares.items():
            if (other == CP) != (party == CP):
                message.key_shares[other].CopyFrom(share)
                if signature := self.cp_bindings.get(party) or self.cdn_bindings.get(other):
                    message.bindings[other].signature = signature
