"""Signed results with any policy, made without a negotiation."""

import csv
import hashlib
import json
import struct
from pathlib import Path

from cachepact.agreement.document import Agreement
from cachepact.agreement.keys.folder import read_signing_key
from tests.runtime.tampering import redrafted, signed_by

STORED = Path(__file__).parents[1] / "fixtures" / "negotiation_3"
HOMES = {party: STORED / "interrupted" / party / "keys" for party in ("cp", "cdn")}
KEYS = {party: str(home / "signing.pub") for party, home in HOMES.items()}


def write_signed(folder, lists, start=None, end=None):
    """Write the CP's results for ``lists``, which gives each user their items' probabilities.

    Returns the agreement's digest. Those of the tables share no code with the product's.
    """
    folder.mkdir(parents=True, exist_ok=True)
    titles = {item for own in lists.values() for item in own}
    tables = {
        "policy": ("user,item,probability", lambda u: [(u, *pair) for pair in lists[u].items()]),
        "discounted": ("user,item", lambda u: [(u, item) for item in [*lists[u]][-2:]]),
        "audience": (
            "cdn,user,weight,follow,slots",
            lambda u: [("cdn", u, 1, 0.5, round(sum(lists[u].values())))],
        ),
    }
    digests = {name: _write(folder, name, *table, lists) for name, table in tables.items()}
    digests["catalogue"] = _write(folder, "catalogue", "item,size", lambda t: [(t, 1)], titles)
    old = Agreement.parse((STORED / "one_cdn/agreement.json").read_bytes())
    period = {"start": start, "end": end, "follows": None, "handover": None}
    change = {"policy": digests.pop("policy"), "tables": digests}
    parts = {
        party: part.model_copy(update={**change, "clauses": part.clauses.model_copy(update=period)})
        for party, part in old.parts.items()
    }
    new = signed_by(redrafted(old, parts), {p: read_signing_key(HOMES[p]) for p in HOMES})
    (folder / "agreement.json").write_text(new.text())
    return new.digest


def _write(folder, name, header, rows_of, owners):
    """Write a table in the order of ``owners``, and return its digest."""
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header.split(","))
        for owner in owners:
            writer.writerows(rows_of(owner))
    columns = [[] for _ in header.split(",")]
    for owner in sorted(owners):
        for column, cells in zip(columns, zip(*sorted(rows_of(owner)), strict=True), strict=True):
            column += cells
    state = hashlib.sha256()
    for field in (f"cachepact {name} 1".encode(), *map(_field, columns)):
        state.update(struct.pack("<Q", len(field)) + field)
    return state.hexdigest()


def _field(column):
    if isinstance(column[0], str):
        return json.dumps(column, separators=(",", ":"), ensure_ascii=False).encode()
    return struct.pack(f"<{len(column)}d", *column)
