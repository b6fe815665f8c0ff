"""The engine's requests and the parties' replies as messages.

Decoding checks sizes, indices and finiteness. What a vector means is for its user to check.
"""

import math

from cachepact.errors import Refusal
from cachepact.limits import MAX_CDNS
from cachepact.network.wire.arrays import pack, pack_vector, unpack_floats, unpack_vector
from cachepact.network.wire.v1 import negotiation_pb2 as pb
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import (
    TOLERANCE,
    Ability,
    Assess,
    Compare,
    Figure,
    Probe,
    Proposal,
    Reply,
    Request,
    Separate,
    Setting,
    Step,
)

REQUESTS = frozenset({"probe", "step", "assess", "separate", "compare"})


def encode_setting(setting: Setting) -> pb.Setting:
    basis, at = (
        None if vector is None else pack_vector(vector)
        for vector in (setting.basis, setting.linearised_at)
    )
    return pb.Setting(
        discounts=setting.discounts, basis=basis, linearised_at=at, guess=setting.guess
    )


def decode_setting(message: pb.Setting, agenda: Agenda) -> Setting:
    if not 1 <= len(message.discounts) <= MAX_CDNS:
        raise Refusal(f"the setting must have 1 to {MAX_CDNS} discounts")
    if not all(0 <= discount < 1 for discount in message.discounts):
        raise Refusal("the setting has a discount outside [0, 1)")
    has_basis = message.HasField("basis")
    basis = unpack_vector(message.basis, "the basis", agenda.pairs) if has_basis else None
    at = None
    if message.HasField("linearised_at"):
        at = unpack_vector(message.linearised_at, "the point of linearisation", agenda.pairs)
    return Setting(tuple(message.discounts), basis, at, message.guess)


def encode_request(request: Request) -> pb.MediatorMessage:
    setting = encode_setting(request.setting)
    match request:
        case Probe(_, any_placement):
            return pb.MediatorMessage(probe=pb.Probe(setting=setting, any_placement=any_placement))
        case Step(_, target, penalty, tolerance):
            step = pb.Step(
                setting=setting,
                target=pack_vector(target),
                penalty=pack(penalty, "<f8"),
                tolerance=tolerance,
            )
            return pb.MediatorMessage(step=step)
        case Assess(_, policy, prices, tolerance):
            assess = pb.Assess(
                setting=setting,
                policy=pack_vector(policy),
                prices=pack_vector(prices),
                tolerance=tolerance,
            )
            return pb.MediatorMessage(assess=assess)
        case Separate(_, direction):
            separate = pb.Separate(setting=setting, direction=pack_vector(direction))
            return pb.MediatorMessage(separate=separate)
        case Compare(_, policy, rival_setting, rival):
            compare = pb.Compare(
                setting=setting,
                policy=pack_vector(policy),
                rival_setting=encode_setting(rival_setting),
                rival=pack_vector(rival),
            )
            return pb.MediatorMessage(compare=compare)


def decode_request(message: pb.MediatorMessage, agenda: Agenda) -> Request:
    pairs = agenda.pairs
    match message.WhichOneof("body"):
        case "probe":
            return Probe(decode_setting(message.probe.setting, agenda), message.probe.any_placement)
        case "step":
            return Step(
                decode_setting(message.step.setting, agenda),
                unpack_vector(message.step.target, "the target", pairs),
                unpack_floats(message.step.penalty, "the penalty", len(agenda.users)),
                decode_tolerance(message.step.tolerance),
            )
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
        case other:
            raise Refusal(f"a message of kind {other} is no request")


def decode_tolerance(stated: float) -> float:
    if not 0 <= stated <= 1:
        raise Refusal("the tolerance is outside [0, 1]")
    return stated or TOLERANCE


def encode_reply(reply: Reply) -> pb.AgentMessage:
    match reply:
        case Ability(can_gain, is_nonlinear):
            ability = pb.Ability(can_gain=bool(can_gain), is_nonlinear=is_nonlinear)
            return pb.AgentMessage(ability=ability)
        case Proposal(policy):
            return pb.AgentMessage(proposal=pb.Proposal(policy=pack_vector(policy)))
        case Figure(value):
            return pb.AgentMessage(figure=pb.Figure(value=value))


def decode_reply(message: pb.AgentMessage, agenda: Agenda) -> Reply:
    match message.WhichOneof("body"):
        case "ability":
            return Ability(message.ability.can_gain, message.ability.is_nonlinear)
        case "proposal":
            return Proposal(unpack_vector(message.proposal.policy, "the proposal", agenda.pairs))
        case "figure":
            if not math.isfinite(message.figure.value):
                raise Refusal("the figure is not finite")
            return Figure(message.figure.value if message.figure.HasField("value") else None)
        case other:
            raise Refusal(f"a message of kind {other} is no reply")
