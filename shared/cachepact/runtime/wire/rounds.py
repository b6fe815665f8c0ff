"""The engine's requests and the parties' replies as messages.

Decoding checks sizes, indices and finiteness. What a vector means is for its user to check.
"""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from google.protobuf.message import Message

from cachepact.errors import Refusal
from cachepact.limits import MAX_CDNS
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import (
    TOLERANCE,
    Ability,
    Assess,
    Compare,
    Explore,
    Probe,
    Proposal,
    Reply,
    Request,
    Review,
    ScalarReply,
    Separate,
    Setting,
    Step,
)
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire.arrays import pack, pack_vector, unpack_floats, unpack_vector
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

_KINDS: dict[type, str] = {
    kind: kind.__name__.lower() for kind in (Probe, Step, Assess, Separate, Compare, Explore)
}
REQUESTS = frozenset(_KINDS.values())
_BY_PLANE = ("target", "penalty", "review", "anchor")
"""The fields of a step that hold rounded numbers, which are smaller when packed by plane."""


def encode_request(request: Request, *, by_plane: bool = False) -> pb.MediatorMessage:
    """Encode one of the engine's requests. ``by_plane`` packs a step's numbers tighter."""
    return pb.MediatorMessage(**{_KINDS[type(request)]: _encode(request, by_plane, {})})


def encode_setting(setting: Setting) -> pb.Setting:
    return pb.Setting(**_encode(setting, by_plane=False, packed={}))


def _encode(value: Any, by_plane: bool, packed: dict[int, pb.Vector]) -> Any:
    """Return any part of a request as protobuf takes it. Its fields are named as in the .proto.

    ``packed`` has the vectors so far by their ids, since a step names the CP's policy twice.
    """
    if isinstance(value, Sparse):
        if id(value) not in packed:
            packed[id(value)] = pack_vector(value, by_plane=by_plane)
        return packed[id(value)]
    if isinstance(value, np.ndarray):
        return pack(value, "<f8", by_plane=by_plane)
    if not is_dataclass(value):
        return value
    parts = ((field.name, getattr(value, field.name)) for field in fields(value))
    return {name: _encode(part, by_plane and name in _BY_PLANE, packed) for name, part in parts}


def decode_setting(message: pb.Setting, agenda: Agenda, *, has_discounts: bool = True) -> Setting:
    if message.discounts and not has_discounts:
        raise Refusal("the setting of a tender must have no discount")
    if has_discounts and not 1 <= len(message.discounts) <= MAX_CDNS:
        raise Refusal(f"the setting must have 1 to {MAX_CDNS} discounts")
    if not all(0 <= discount < 1 for discount in message.discounts):
        raise Refusal("the setting has a discount outside [0, 1)")
    basis = _optional_vector(message, "basis", "the basis", agenda)
    at = _optional_vector(message, "linearised_at", "the point of linearisation", agenda)
    return Setting(tuple(message.discounts), basis, at, message.guess)


def _optional_vector(message: Message, field: str, name: str, agenda: Agenda) -> Sparse | None:
    if not message.HasField(field):
        return None
    return unpack_vector(getattr(message, field), name, agenda.pairs)


def decode_request(message: pb.MediatorMessage, agenda: Agenda) -> Request:
    pairs = agenda.pairs
    match message.WhichOneof("body"):
        case "probe":
            return Probe(decode_setting(message.probe.setting, agenda), message.probe.any_placement)
        case "step":
            return _decode_step(message.step, agenda)
        case "assess":
            return Assess(
                decode_setting(message.assess.setting, agenda),
                unpack_vector(message.assess.policy, "the policy", pairs),
                unpack_vector(message.assess.prices, "the price vector", pairs),
                decode_tolerance(message.assess.tolerance),
            )
        case "separate":
            return Separate(
                decode_setting(message.separate.setting, agenda),
                unpack_vector(message.separate.direction, "the direction", pairs),
            )
        case "compare":
            return Compare(
                decode_setting(message.compare.setting, agenda),
                unpack_vector(message.compare.policy, "the policy", pairs),
                decode_setting(message.compare.rival_setting, agenda),
                unpack_vector(message.compare.rival, "the rival policy", pairs),
            )
        case "explore":
            return Explore(
                decode_setting(message.explore.setting, agenda),
                unpack_vector(message.explore.prices, "the price vector", pairs),
                message.explore.refills,
            )
        case other:
            raise Refusal(f"a message of kind {other} is no request")


def _decode_step(message: pb.Step, agenda: Agenda) -> Step:
    review = Review(
        _optional_vector(message.review, "policy", "the policy", agenda),
        _optional_vector(message.review, "anchor", "the anchor", agenda),
    )
    return Step(
        decode_setting(message.setting, agenda),
        unpack_vector(message.target, "the target", agenda.pairs),
        unpack_floats(message.penalty, "the penalty", len(agenda.users)),
        decode_tolerance(message.tolerance),
        review if message.HasField("review") else None,
        _optional_vector(message, "direction", "the direction", agenda),
    )


def decode_tolerance(stated: float) -> float:
    if not 0 <= stated <= 1:
        raise Refusal("the tolerance is outside [0, 1]")
    return stated or TOLERANCE


def encode_reply(reply: Reply) -> pb.AgentMessage:
    match reply:
        case Ability():
            ability = pb.Ability(**{name: bool(value) for name, value in vars(reply).items()})
            return pb.AgentMessage(ability=ability)
        case Proposal(policy, regret, distance):
            proposal = pb.Proposal(
                policy=pack_vector(policy),
                regret=pb.Figure(value=regret.value) if regret else None,
                distance=pb.Figure(value=distance.value) if distance else None,
            )
            return pb.AgentMessage(proposal=proposal)
        case ScalarReply(value):
            return pb.AgentMessage(figure=pb.Figure(value=value))
    raise TypeError("a bid is sent in pieces")


def decode_reply(message: pb.AgentMessage, agenda: Agenda) -> Reply:
    match message.WhichOneof("body"):
        case "ability":
            said = message.ability
            return Ability(said.can_gain, said.is_nonlinear, said.joins_survey)
        case "proposal":
            sent = message.proposal
            return Proposal(
                unpack_vector(sent.policy, "the proposal", agenda.pairs),
                _decode_figure(sent.regret) if sent.HasField("regret") else None,
                _decode_figure(sent.distance) if sent.HasField("distance") else None,
            )
        case "figure":
            return _decode_figure(message.figure)
        case other:
            raise Refusal(f"a message of kind {other} is no reply")


def _decode_figure(message: pb.Figure) -> ScalarReply:
    if not math.isfinite(message.value):
        raise Refusal("the figure is not finite")
    return ScalarReply(message.value if message.HasField("value") else None)
