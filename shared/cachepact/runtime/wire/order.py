"""The secret order of blind mode as a message, which only agents read."""

import numpy as np

from cachepact.arrays import Ints
from cachepact.bargaining.order import Order, column_type
from cachepact.protocol.agenda import Agenda
from cachepact.runtime.wire.arrays import pack, unpack_exactly
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


def encode_order(order: Order) -> pb.Order:
    column = pack(order.column, _column_type(order.offsets))
    return pb.Order(row=pack(order.row, "<u4"), column=column)


def decode_order(message: pb.Order, agenda: Agenda) -> Order:
    row = unpack_exactly(message.row, "<u4", "the order of the users", len(agenda.users))
    kind = _column_type(agenda.offsets)
    column = unpack_exactly(message.column, kind, "the order of the pairs", agenda.pairs)
    order = Order(
        agenda.offsets, row.astype(np.int64), column.astype(column_type(agenda.offsets), copy=False)
    )
    _ = order.inverse  # It refuses anything but a permutation.
    return order


def _column_type(offsets: Ints) -> str:
    """Return the smallest unsigned type that numbers the pairs of the longest row."""
    return np.min_scalar_type(int(np.diff(offsets).max()) - 1).newbyteorder("<").str
