"""The parts of an agreement, drawn up from the data: by the mediator, and again by each signer."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachepact.agreement.digests import agenda_digest, buffer_of, digest, ids_json
from cachepact.agreement.part import Clauses, Part, Term
from cachepact.agreement.tables import (
    AUDIENCE,
    BILLING_TABLES,
    CATALOGUE,
    DISCOUNTED,
    POLICY,
    SignedTable,
)
from cachepact.arrays import Ids
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP

Columns = Mapping[str, Ids | NDArray[Any]]


@dataclass(frozen=True)
class PartHeaders:
    """What the parts state besides digests, by party. Format 1 leaves out the ``clauses``."""

    format: int
    terms: Mapping[str, Term]
    keys: Mapping[str, str]
    nonces: Mapping[str, str]
    clauses: Mapping[str, Clauses]


def signed_tables(
    agenda: Agenda, served: Mapping[str, Agenda], policy: Sparse, *, billing: bool
) -> dict[str, Columns]:
    """Return the signed tables by file name, for the CDNs' slices in ``served``."""
    tables: dict[str, Columns] = {POLICY.file: agenda.policy_table(policy)}
    if not billing:
        return tables
    is_new = agenda.baseline_policy.at(policy.index) == 0
    new = agenda.policy_table(Sparse(policy.index[is_new], policy.value[is_new]))
    counts = [len(own.users) for own in served.values()]
    return tables | {
        DISCOUNTED.file: {column: new[column] for column in DISCOUNTED.columns},
        AUDIENCE.file: {
            "cdn": Ids(np.repeat(np.arange(len(served), dtype=np.int32), counts), tuple(served)),
            "user": _each(tuple(chain.from_iterable(own.users for own in served.values()))),
            **{
                column: np.concatenate([getattr(own, column) for own in served.values()])
                for column in AUDIENCE.numbers
            },
        },
        CATALOGUE.file: {"item": _each(agenda.items), "size": agenda.size},
    }


def _each(labels: tuple[str, ...]) -> Ids:
    return Ids(np.arange(len(labels), dtype=np.int32), labels)


def columns_digest(table: SignedTable, columns: Mapping[str, Any], agreement_format: int) -> str:
    """Return ``rows_digest`` of a table of ``signed_tables``, without building its rows."""
    ids: list[Ids] = [columns[name] for name in table.ids]
    key = np.zeros(len(ids[0]), np.int64)
    for column in ids:
        count = len(column.labels)
        rank = np.empty(count, np.int64)
        rank[sorted(range(count), key=column.labels.__getitem__)] = np.arange(count)
        key = key * count + rank[column.codes]
    order = np.argsort(key, kind="stable")  # It is quick on rows that are nearly in order.
    return digest(
        table.name,
        *(ids_json(Ids(c.codes[order], c.labels).tolist(), agreement_format) for c in ids),
        *(buffer_of(columns[name][order], "<f8") for name in table.numbers),
    )


def build_part(
    party: str, agenda: Agenda, served: Mapping[str, Agenda], policy: Sparse, headers: PartHeaders
) -> Part:
    """Build the part of ``party`` from its own ``agenda`` and ``policy``."""
    tables = signed_tables(agenda, served, policy, billing=headers.format > 1)
    fields: dict[str, Any] = {
        "agenda": agenda_digest(agenda),
        "policy": columns_digest(POLICY, tables[POLICY.file], headers.format),
    }
    if headers.format > 1:
        fields["tables"] = {
            t.name: columns_digest(t, tables[t.file], headers.format) for t in BILLING_TABLES
        }
    return Part(**fields, **_head(party, headers))


def build_parts(
    agenda: Agenda, slices: Mapping[str, Slice], policy: Sparse, headers: PartHeaders
) -> dict[str, Part]:
    """Build the CP's part over the whole agenda, and each bargaining CDN's over its slice."""
    served = {name: own.agenda for name, own in slices.items()}
    parts = {CP: build_part(CP, agenda, served, policy, headers)}
    for name, own in slices.items():
        if own.is_whole and len(slices) == 1:  # The same tables, which take long to sort.
            fields = {"agenda": agenda_digest(own.agenda), **_head(name, headers)}
            parts[name] = parts[CP].model_copy(update=fields)
        else:
            restricted = own.restrict(policy)
            parts[name] = build_part(name, own.agenda, {name: own.agenda}, restricted, headers)
    return parts


def _head(party: str, headers: PartHeaders) -> dict[str, Any]:
    return {
        "parties": {
            name: key for name, key in headers.keys.items() if party == CP or name in (CP, party)
        },
        "terms": {name: term for name, term in headers.terms.items() if party in (CP, name)},
        "nonce": headers.nonces[party],
        **({} if headers.format == 1 else {"clauses": headers.clauses[party]}),
    }
