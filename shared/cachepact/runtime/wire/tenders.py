"""The requests of a sealed negotiation as messages. Their vectors are in the secret order."""

import math

from cachepact.errors import Refusal
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import Confirm, Tender
from cachepact.runtime.wire.arrays import pack_vector, unpack_vector
from cachepact.runtime.wire.rounds import decode_setting, encode_setting
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

SEALED_REQUESTS = frozenset({"tender", "confirm"})
PIECE_BYTES = 8 << 20
"""A bid travels in pieces of at most this size, so that no process copies it whole."""


def encode_tender(request: Tender | Confirm) -> pb.MediatorMessage:
    setting = encode_setting(request.setting)
    if isinstance(request, Tender):
        return pb.MediatorMessage(tender=pb.Tender(setting=setting, is_ceiling=request.is_ceiling))
    confirm = pb.Confirm(setting=setting, policy=pack_vector(request.policy))
    return pb.MediatorMessage(confirm=confirm)


def decode_tender(message: pb.MediatorMessage, agenda: Agenda) -> Tender | Confirm:
    if message.HasField("confirm"):
        policy = unpack_vector(message.confirm.policy, "the policy", agenda.pairs)
        return Confirm(decode_setting(message.confirm.setting, agenda), policy)
    setting = decode_setting(message.tender.setting, agenda, has_discounts=False)
    if not math.isfinite(setting.guess):
        raise Refusal("the guess is not finite")
    return Tender(setting, message.tender.is_ceiling)
