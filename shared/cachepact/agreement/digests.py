"""SHA-256 digests of an agenda and of a table, as docs/reference/protocol.md defines them."""

import hashlib
import json
import struct
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import rfc8785

from cachepact.agreement.tables import Rows, SignedTable

if TYPE_CHECKING:  # `verify` needs no numerical library.
    from numpy.typing import NDArray

    from cachepact.protocol.agenda import Agenda

_agenda_digests: "WeakKeyDictionary[Agenda, str]" = WeakKeyDictionary()


def canonical(value: Any, agreement_format: int) -> bytes:
    """Write ``value`` as the JSON that an agreement of that format hashes.

    From format 3 on that is RFC 8785, which a program in any language can reproduce.
    """
    return rfc8785.dumps(value) if agreement_format >= 3 else python_json(value)


def python_json(value: object) -> bytes:
    """Write ``value`` as Python does, in ASCII, with sorted keys and no spaces."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def ids_json(ids: Sequence[str], agreement_format: int) -> bytes:
    """Return ``canonical`` of a list of texts, many times faster."""
    return json.dumps(ids, separators=(",", ":"), ensure_ascii=agreement_format < 3).encode()


class Blocks(NamedTuple):
    """A field of a digest that is too long to build whole."""

    size: int
    parts: Iterable[bytes | memoryview]


def digest(label: str, *fields: bytes | memoryview | Blocks) -> str:
    """Return the SHA-256 of the fields, each after its length so that no two lists hash alike."""
    state = hashlib.sha256()
    for field in (f"cachepact {label} 1".encode(), *fields):
        size, parts = field if isinstance(field, Blocks) else (len(field), [field])
        state.update(struct.pack("<Q", size))
        for part in parts:
            state.update(part)
    return state.hexdigest()


def buffer_of(array: "NDArray[Any]", dtype: str) -> memoryview:
    """Return the bytes of a vector in this type. It is copied only if it has another."""
    return array.astype(dtype, order="C", copy=False).view("u1").data


def agenda_digest(agenda: "Agenda") -> str:
    if agenda not in _agenda_digests:
        floats = (agenda.size, agenda.follow, agenda.weight)
        integers = (agenda.slots, agenda.offsets, agenda.baseline)
        _agenda_digests[agenda] = digest(
            "agenda",
            python_json(agenda.users),
            python_json(agenda.items),
            *(buffer_of(array, "<f8") for array in floats),
            *(buffer_of(array, "<i8") for array in integers),
            buffer_of(agenda.item, "<i4"),
        )
    return _agenda_digests[agenda]


def regions_digest(negotiation: str, cdn: str, agenda: "Agenda") -> str:
    """Return what the CP signs for a slice's regions, which the agenda's digest leaves out."""
    fields = (negotiation, cdn, agenda_digest(agenda))
    return digest("regions", *(field.encode() for field in fields), python_json(agenda.region))


def rows_digest(table: SignedTable, rows: Rows, agreement_format: int) -> str:
    """Return the digest of a table's rows, whatever their order."""
    if not isinstance(rows, list):
        return rows.digest(agreement_format)
    ordered, ids = sorted(rows), len(table.ids)
    columns = [[row[place] for row in ordered] for place in range(len(table.columns))]
    numbers = (struct.pack(f"<{len(ordered)}d", *column) for column in columns[ids:])
    return digest(table.name, *(ids_json(c, agreement_format) for c in columns[:ids]), *numbers)
