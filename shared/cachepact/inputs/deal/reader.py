"""A whole deal, from its folder or from tables in memory."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from cachepact.bargaining.deal import Deal, Provider
from cachepact.errors import InputError
from cachepact.formats.paths import path_of
from cachepact.formats.tables import Problems, Source
from cachepact.inputs.deal.cdn import CdnTables
from cachepact.inputs.deal.cp import ProviderReader
from cachepact.inputs.deal.headers import terms_units
from cachepact.inputs.deal.layout import (
    CDN_TABLES,
    cdn_folders,
    find_shares,
    holds_cdn_tables,
    named_cdn_folders,
    require_deal_folder,
)
from cachepact.inputs.deal.profit import baseline_only, warn_about_cdn_losses
from cachepact.inputs.matrices import Matrices, TableOrMatrix
from cachepact.inputs.tables import Tables
from cachepact.inputs.terms import read_terms, terms_from, unit_labels
from cachepact.protocol.agenda import Slice
from cachepact.protocol.modes import Mode
from cachepact.protocol.terms import ONLY_CDN, DiscountSpec, Terms


class Renewal(NamedTuple):
    """How the tables of a deal that follows another are read.

    Attributes:
        relist: Gives the CP's data its reference lists.
        cdns: Those whose logs may have been served under the last deal.
    """

    relist: Callable[[Provider], Provider]
    cdns: Collection[str]


def read_deal(folder: str | os.PathLike[str], mode: Mode = "dcr") -> Deal:
    """Read and validate a deal's folder or workbook.

    Args:
        folder: The folder that holds ``terms.toml``, or an ``.xlsx`` workbook.
        mode: ``"ccrcache"`` also requires popularity.

    Returns:
        Every party's data.

    Raises:
        InputError: With every problem found.

    Examples:
        >>> import cachepact
        >>> cachepact.deal_scenario(users=6, items=30).spelled_out().write("deal")
        >>> cachepact.read_deal("deal").terms.names
        ('cdn',)
    """
    return read_deal_tables(path_of(folder, "the deal's folder"), mode)[0]


def read_deal_tables(
    folder: Path, mode: Mode, renewal: Renewal | None = None
) -> tuple[Deal, list[Tables]]:
    """Return the deal, and each party's tables, which record how each file was read."""
    require_deal_folder(folder)
    problems = Problems()
    terms = problems.attempt(read_terms, folder)
    folders = None if terms is None else problems.attempt(cdn_folders, folder, terms)
    if folders is None:
        root = folder / "cdn"
        folders = {ONLY_CDN: root} if holds_cdn_tables(root) else named_cdn_folders(folder)
    cp, cdns = Tables(folder / "cp"), {name: Tables(path) for name, path in folders.items()}
    deal = _assemble(terms, cp, find_shares(folder), cdns, mode, problems, renewal)
    return _with_units(deal, folder, cp, *cdns.values()), [cp, *cdns.values()]


def make_deal(
    *,
    users: Source,
    scores: TableOrMatrix,
    items: "Source | None" = None,
    price: float | None = None,
    discount: DiscountSpec | None = None,
    caches: "Source | None" = None,
    links: "TableOrMatrix | None" = None,
    placement: "TableOrMatrix | None" = None,
    popularity: "TableOrMatrix | None" = None,
    demand: "Source | None" = None,
    timing: "Source | None" = None,
    pieces: "Source | None" = None,
    cdns: Mapping[str, Mapping[str, Any]] | None = None,
    shares: "TableOrMatrix | None" = None,
    mode: Mode = "dcr",
    power: Mapping[str, float] | None = None,
) -> Deal:
    """Build a deal from the tables of a deal folder, with the same validation.

    Each table is a DataFrame, a dict of columns or a file. In memory NaN counts as a blank cell,
    one value stands for a whole column, and messages count rows from 1.

    Four tables may be NumPy arrays, SciPy sparse matrices or pivoted DataFrames:

    - ``scores`` is users by items, and holds ``relevance``. A NaN, or a cell that a sparse matrix
      does not store, is no candidate. A 0 in a dense matrix is one.
    - ``links`` is users by caches and, last, the origin. It holds ``cost``, or a plan's
      ``quality``. A NaN, a cell that is not stored or an infinite cost means that there is
      no link.
    - ``placement`` is caches by items, and holds ``share``.
    - ``shares`` is users by CDNs, in the order of ``cdns``.

    In a dict, the other values broadcast to the matrix as in NumPy. One row of ``links``,
    ``placement`` or ``shares`` stands for all rows. Beside a matrix of scores, ``popularity`` may
    be a vector. A DataFrame's labels are its ids. Other matrices follow the order of ``users``,
    ``items`` and ``caches``, whose ids are by default their pandas index or the numbers from 0.

    Args:
        users, scores, items: The CP's tables, with the columns of docs/reference/columns.md.
        price: The CDN's fee for each unit of size.
        discount: A part of the price, a range of such, or ``"auto"``.
        caches, links, placement, popularity, demand, timing, pieces: The tables of a single CDN.
        cdns: For several CDNs: by name, a dict of each one's ``price``, ``discount``, ``caches``,
            ``links``, ``placement`` and, if known, the other tables.
        shares: With several CDNs, each one's share of each user's requests.
        mode: ``"ccrcache"`` also requires popularity.
        power: Each party's bargaining power, such as ``{"cp": 3, "cdn": 1}``. By default equal.

    Returns:
        Every party's data.

    Raises:
        InputError: With every problem found.

    Examples:
        >>> import cachepact
        >>> deal = cachepact.make_deal(
        ...     users={"user": ["ann"], "follow": 1, "slots": 1, "weight": 100},
        ...     scores={"user": "ann", "item": ["a", "b"], "relevance": 1, "baseline": [1, 0]},
        ...     items={"item": ["a", "b"], "size": 1, "revenue": [0.21, 0.2]},
        ...     caches={"cache": ["edge"], "capacity": 1},
        ...     links={"user": "ann", "cache": ["edge", "origin"], "cost": [0.01, 0.06]},
        ...     placement={"cache": ["edge"], "item": ["b"]},
        ...     price=0.1,
        ...     discount=0.3,
        ... )
        >>> cachepact.ccr(deal).status
        'agreed'
    """
    tables = caches, links, placement, popularity, demand, timing, pieces
    own = dict(zip(CDN_TABLES, tables, strict=True))
    stated: dict[str, Any] = {"price": price, "discount": discount, "power": power}
    stated = {key: value for key, value in stated.items() if value is not None}
    matrices = Matrices(users, items, scores)
    if cdns is None:
        networks = {ONLY_CDN: Tables(matrices.network(own, "cost"))}
    elif any(table is not None for table in own.values()):
        raise InputError("with cdns, give caches, links, placement and popularity inside each CDN")
    elif not (isinstance(cdns, Mapping) and all(isinstance(v, Mapping) for v in cdns.values())):
        raise InputError("cdns must be a dict, by name, of a dict of each CDN's terms and tables")
    else:
        stated["cdn"] = {
            name: {key: value for key, value in given.items() if key not in CDN_TABLES}
            for name, given in cdns.items()
        }
        networks = {
            name: Tables(matrices.network(given, "cost", f"{name}/"), f"{name}/")
            for name, given in cdns.items()
            if not given.get("left_out")
        }
    problems = Problems()
    terms = problems.attempt(terms_from, stated, "terms")
    cp = Tables(matrices.tables)
    deal = _assemble(
        terms, cp, matrices.shares(shares, list(cdns or networks)), networks, mode, problems
    )
    return _with_units(deal, None, cp, *networks.values())


def _with_units(deal: Deal, source: Path | None, cp: Tables, *cdns: Tables) -> Deal:
    """Note the units of size that the deal states, and warn if they differ."""
    cp.warn_about_units(*cdns, labels=unit_labels(source, deal.terms))
    units = terms_units(source, deal.terms)
    for tables in (cp, *cdns):
        units |= tables.size_units()
    return replace(deal, size_units=units)


def _assemble(
    terms: Terms | None,
    cp: Tables,
    shares: "Source | None",
    cdns: Mapping[str, Tables],
    mode: Mode,
    problems: Problems,
    renewal: Renewal | None = None,
) -> Deal:
    reader = ProviderReader(cp, problems)
    provider = reader.read(terms, shares)
    parts = {}
    for name, tables in cdns.items():
        part = parts[name] = CdnTables.read(tables, mode, problems)
        if terms and name in terms.names and reader.users and reader.shares is not None:
            mask = reader.shares[terms.names.index(name)] > 0
            served = tuple(compress(reader.users, mask.tolist()))
            part.check_users(served, problems, others_ok=len(terms.offers) > 1)
        elif reader.users and list(cdns) == [ONLY_CDN]:
            part.check_users(reader.users, problems, others_ok=False)
        if reader.items is not None:
            part.check_items(reader.items, reader.size, problems)
    if problems or terms is None or provider is None:
        raise problems.error()
    provider, renewing = (renewal.relist(provider), renewal.cdns) if renewal else (provider, ())
    today = baseline_only(provider.agenda)
    networks = {
        offer.name: parts[offer.name].build(
            Slice(today, share).agenda, renews=offer.name in renewing
        )
        for offer, share in zip(terms.offers, provider.shares, strict=True)
        if offer.bargains
    }
    warn_about_cdn_losses(provider.agenda, provider.shares, terms, networks, mode)
    return Deal(terms, provider, networks)
