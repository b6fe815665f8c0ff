"""SHA-256 digests of an agenda and of a table. docs/protocol.md defines them byte by byte."""

import hashlib
import json
import struct
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from cachepact.network.agreement.tables import SignedTable

if TYPE_CHECKING:  # `verify` needs no numerical library.
    from cachepact.protocol.agenda import Agenda

_agenda_digests: "WeakKeyDictionary[Agenda, str]" = WeakKeyDictionary()


def canonical(value: object) -> bytes:
    """``value`` as JSON in ASCII, with sorted keys and no spaces."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def digest(label: str, *fields: bytes | memoryview) -> str:
    """Each field follows its length, so no two lists of fields give the same bytes."""
    state = hashlib.sha256()
    for field in (f"cachepact {label} 1".encode(), *fields):
        state.update(struct.pack("<Q", len(field)))
        state.update(field)
    return state.hexdigest()


def agenda_digest(agenda: "Agenda") -> str:
    if agenda not in _agenda_digests:
        floats = (agenda.size, agenda.follow, agenda.weight)
        integers = (agenda.slots, agenda.offsets, agenda.baseline)
        _agenda_digests[agenda] = digest(
            "agenda",
            canonical(agenda.users),
            canonical(agenda.items),
            *(array.astype("<f8", copy=False).tobytes() for array in floats),
            *(array.astype("<i8", copy=False).tobytes() for array in integers),
            agenda.item.astype("<i4", order="C", copy=False).view("u1").data,
        )
    return _agenda_digests[agenda]


def regions_digest(negotiation: str, cdn: str, agenda: "Agenda") -> str:
    """What the CP signs for a CDN's slice. The agenda's own digest leaves the regions out."""
    fields = (negotiation, cdn, agenda_digest(agenda))
    return digest("regions", *(field.encode() for field in fields), canonical(agenda.region))


def rows_digest(table: SignedTable, rows: Iterable[tuple[Any, ...]]) -> str:
    """The digest of a table's rows, whatever their order."""
    ordered, ids = sorted(rows), len(table.ids)
    columns = [[row[place] for row in ordered] for place in range(len(table.columns))]
    numbers = (struct.pack(f"<{len(ordered)}d", *column) for column in columns[ids:])
    return ordered_digest(table, columns[:ids], numbers)


def ordered_digest(table: SignedTable, ids: Iterable[list[str]], numbers: Iterable[bytes]) -> str:
    """The same from the columns of the sorted rows, with the numbers as little-endian doubles."""
    return digest(table.name, *map(canonical, ids), *numbers)
