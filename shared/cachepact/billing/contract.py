"""What one CDN and the CP agreed. It reads the same from either party's results."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import polars as pl

from cachepact.agreement.digests import agenda_digest
from cachepact.agreement.document import Agreement
from cachepact.agreement.tables import AUDIENCE, CATALOGUE, DISCOUNTED, POLICY, Rows, SignedTable
from cachepact.agreement.verification import SignedResults, check_slice, signed_results
from cachepact.billing.invoice import tariff_of
from cachepact.billing.money import Tariff
from cachepact.errors import CachepactError, InputError
from cachepact.formats.text.units import read_unit
from cachepact.outputs.manifest import AGREEMENT, SUMMARY, TRANSCRIPT
from cachepact.outputs.notices import warn_user
from cachepact.outputs.results import find_results
from cachepact.protocol.places import PLACES_FORMAT, Top, rows_by_viewer
from cachepact.protocol.terms import CP, DEFAULT_UNIT
from cachepact.runtime.transcript_header import read_header


@dataclass(frozen=True, eq=False)
class Contract:
    """The terms and the sorted tables by which one CDN is billed.

    Attributes:
        folder: The results that it was read from.
        agreement: The CDN's copy.
        pairs: The policy's ``user``, ``item`` and ``probability``, and if it is ``discounted``.
            A user is a viewer, as tags name them, and ``probability / slots`` is the item's share
            of their plays from lists. With place weights the probability may so be above 1.
        users: Each ``user`` with their ``weight``, ``follow`` and ``slots``.
        titles: Each ``item`` of the catalogue with its ``size``.
        policy: ``pairs`` as it was signed, where a ``user`` is a row of the agenda.
        rows: Each such ``user`` with their ``viewer``, their ``share`` of that viewer's requests,
            and the viewer's ``widest`` row, which has all their candidates.
    """

    folder: Path
    agreement: Agreement
    cdn: str
    tariff: Tariff
    pairs: pl.DataFrame
    users: pl.DataFrame
    titles: pl.DataFrame
    policy: pl.DataFrame
    rows: pl.DataFrame

    def share(self, start: datetime | None, end: datetime | None) -> float:
        """Return a window's part of the agreed period. Without dates that is one whole period."""
        period = self.agreement.conditions
        if period.start and period.end and start and end:
            return (end - start) / (period.end - period.start)
        return 1.0


def read_contract(
    results: Path, cdn: str | None = None, keys: Mapping[str, str] | None = None
) -> Contract:
    """Verify an agent's results, or the CP's within those of ``negotiate``, and read the terms."""
    folder = find_results(results, CP, AGREEMENT)
    if not (folder / AGREEMENT).exists():
        raise InputError(
            f"{results} holds no {AGREEMENT}; name the results of the CP's or a CDN's agent. Only "
            "a negotiation that ends in a deal can be settled"
        )
    signed = signed_results(folder, keys)
    copy, name = signed.agreement, _cdn_to_bill(signed.agreement, cdn)
    if copy.format == 1:
        signed = _from_transcript(folder / TRANSCRIPT, signed, name)
        check_slice(folder, signed, name)
    users = _frame(AUDIENCE, signed.audience).filter(cdn=name).drop("cdn")
    discounted = _frame(DISCOUNTED, signed.discounted).with_columns(discounted=True)
    pairs = (
        _frame(POLICY, signed.policy)
        .join(users, on="user", how="semi")
        .join(discounted, on=["user", "item"], how="left")
        .with_columns(pl.col("discounted").fill_null(False))
        .sort("user", "item")
    )
    titles = _frame(CATALOGUE, signed.catalogue)
    shared = copy.copy_for(name) if copy.holder == CP else copy
    tariff = tariff_of(copy, name, copy.conditions.size_unit or _unsigned_unit(folder))
    _ = tariff.unit_bytes  # A unit that cannot be billed is refused before the logs are read.
    viewers = rows_by_viewer(users["user"] if copy.format >= PLACES_FORMAT else (), str(folder))
    rows = _rows(users, viewers)
    by_viewer = _by_viewer(pairs, users, rows) if viewers else (pairs, users)
    return Contract(folder, shared, name, tariff, *by_viewer, titles, pairs, rows)


def _rows(users: pl.DataFrame, viewers: Mapping[str, Sequence[Top]]) -> pl.DataFrame:
    schema = {"user": pl.String, "viewer": pl.String, "widest": pl.String, "share": pl.Float64}
    cells = [(top.id, v, tops[-1].id, top.share) for v, tops in viewers.items() for top in tops]
    split = pl.DataFrame(cells, schema, orient="row")
    rows = users.select("user").join(split, on="user", how="left", maintain_order="left")
    own = pl.col("viewer", "widest").fill_null(pl.col("user"))
    return rows.with_columns(own, pl.col("share").fill_null(1))


def _by_viewer(
    pairs: pl.DataFrame, users: pl.DataFrame, rows: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Fold each viewer's rows into one user, since the tag of a play names the viewer."""
    users = users.join(rows, on="user", maintain_order="left")
    slots = pl.col("slots")
    scale = users.select(
        "user", "viewer", scale=pl.col("share") * slots.max().over("viewer") / slots
    )
    folded = (
        pairs.join(scale, on="user", maintain_order="left")
        .group_by(user="viewer", item="item")
        .agg((pl.col("probability") * pl.col("scale")).sum().round(12), pl.any("discounted"))
    )
    viewers = users.group_by(user="viewer").agg(pl.sum("weight"), pl.first("follow"), slots.max())
    return folded.sort("user", "item"), viewers.sort("user")


def _unsigned_unit(folder: Path) -> str:
    """Return the unit of size in the summary beside an agreement of format 1 or 2."""
    path, unsigned = folder / SUMMARY, "this agreement does not sign its unit of size"
    try:
        stated = json.loads(path.read_bytes()).get("size_unit")
    except FileNotFoundError:
        stated = None
    except (OSError, ValueError, AttributeError, RecursionError):
        raise InputError(f"{unsigned}, and {path}, which would name it, is damaged") from None
    if not stated:
        warn_user(
            f"{unsigned}, and its results name none, so the price is billed per {DEFAULT_UNIT}. If "
            f'it is for another unit, add that to {SUMMARY}, as in "size_unit": "TB".'
        )
        return DEFAULT_UNIT
    unit = read_unit(stated)
    warn_user(f"{unsigned}, so the price is billed per {unit}, as its {SUMMARY} says.")
    return unit


def _frame(table: SignedTable, rows: Rows) -> pl.DataFrame:
    if not isinstance(rows, list):
        return pl.DataFrame(rows)  # A large table comes as columns, and is sorted already.
    schema = {name: pl.String if name in table.ids else pl.Float64 for name in table.columns}
    return pl.DataFrame(rows, schema, orient="row").sort(table.ids)


def _cdn_to_bill(copy: Agreement, cdn: str | None) -> str:
    names = list(copy.cdn_parts)
    if cdn in names:
        return cdn
    if cdn is None and len(names) == 1:
        return names[0]
    choice = " or ".join(f"--cdn {name}" for name in names)
    if cdn is None:
        raise InputError(f"each CDN is settled on its own logs; say whose these are: {choice}")
    if cdn in copy.parts[copy.holder].terms:
        raise InputError(f"{cdn!r} was left out of the deal, so it owes no rebate")
    raise InputError(f"these results have no CDN {cdn!r}; give {choice}")


def _from_transcript(path: Path, signed: SignedResults, cdn: str) -> SignedResults:
    """Rebuild the tables that format 1 does not sign from the agenda, which it does."""
    if not path.exists():
        raise InputError(
            f"{path} is missing. For an agreement of format 1, only an agent's transcript says "
            "which pairs are discounted"
        )
    agenda = read_header(path).slice_of(cdn)
    if agenda_digest(agenda) != signed.agreement.parts[cdn].agenda:
        raise CachepactError(f"{path} does not hold the agenda that was signed")
    today = agenda.policy_columns(agenda.baseline_policy)
    usual = set(zip(today["user"], today["item"], strict=True))
    weight, follow, slots = (getattr(agenda, column).tolist() for column in AUDIENCE.numbers)
    return replace(
        signed,
        discounted=[row[:2] for row in signed.policy if row[:2] not in usual],
        audience=[(cdn, *row) for row in zip(agenda.users, weight, follow, slots, strict=True)],
        catalogue=list(zip(agenda.items, agenda.size.tolist(), strict=True)),
    )
