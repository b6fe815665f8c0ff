"""An agent's transcript, decoded: all that it was asked, and all that it gave away."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cachepact.agreement.transcript import NOTE, read_entries
from cachepact.errors import InputError
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import Reply, Request
from cachepact.runtime.wire.opening import decode_agenda
from cachepact.runtime.wire.order import decode_order
from cachepact.runtime.wire.rounds import REQUESTS, decode_reply, decode_request
from cachepact.runtime.wire.stream import parse
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


@dataclass(frozen=True, eq=False)
class Exchange:
    """A request and its reply, with vectors over ``agenda``, the party's own."""

    agenda: Agenda
    round: int
    request: Request
    reply: Reply


@dataclass(frozen=True, eq=False)
class RoundTrip:
    """A message and its answer. In blind mode an opening or a disclosure is given unsealed.

    Attributes:
        answer: Empty if the agent refused, or stopped first. A piece of a bid has no data.
        order: In blind mode, the secret order of the latest opening and of all later vectors.
    """

    asked: pb.MediatorMessage
    answer: pb.AgentMessage
    order: pb.Order | None


def read_round_trips(path: Path) -> Iterator[RoundTrip]:
    asked, note, order = None, pb.Unsealed(), None
    for entry in read_entries(path):
        if entry.message is None:
            if asked is None:
                raise InputError(
                    f"{path} is the mediator's, which stores no messages; name an agent's folder"
                )
            yield RoundTrip(asked, pb.AgentMessage(bid_piece=pb.BidPiece()), order)
            asked = None
        elif entry.peer == NOTE:
            note = parse(pb.Unsealed, entry.message)
            order = note.order if note.HasField("order") else order
        elif not entry.sent:
            if asked is not None:
                yield RoundTrip(asked, pb.AgentMessage(), order)
            asked, note = parse(pb.MediatorMessage, entry.message), pb.Unsealed()
        elif asked is not None:
            answer = parse(pb.AgentMessage, entry.message)
            if note.HasField("open"):
                asked.open.CopyFrom(note.open)
            if note.HasField("disclosure"):
                answer.disclosure.CopyFrom(note.disclosure)
            yield RoundTrip(asked, answer, order)
            asked = None
    if asked is not None:
        yield RoundTrip(asked, pb.AgentMessage(), order)


def read_exchanges(path: Path) -> Iterator[Exchange]:
    """Yield each answered request. A round that was redone after a crash appears again."""
    agenda, order = None, None
    for trip in read_round_trips(path):
        asked, answer = trip.asked, trip.answer
        is_opening = answer.HasField("ready") and asked.open.HasField("agenda")
        is_answered = answer.WhichOneof("body") not in (None, "failure")
        if is_opening or answer.HasField("disclosure"):
            holder = answer.disclosure if asked.HasField("disclose") else asked.open
            agenda = decode_agenda(holder.agenda)
            order = trip.order and decode_order(trip.order, agenda)
        elif is_answered and asked.WhichOneof("body") in REQUESTS:
            if agenda is None:
                raise InputError(f"{path} lacks the start of the negotiation, with the agenda")
            request, reply = decode_request(asked, agenda), decode_reply(answer, agenda)
            if order is not None:
                request, reply = order.inverse.move(request), order.inverse.move(reply)
            yield Exchange(agenda, asked.header.round, request, reply)
