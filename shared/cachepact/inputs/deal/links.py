"""A CDN's table of links, for each user or for each region."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cachepact.bargaining.deal import OTHER_REGIONS, Links, Regions
from cachepact.errors import InputError
from cachepact.formats.tables import LARGEST, Id, Ids, Number, Problems, Table, Text, read_table
from cachepact.inputs.deal.caches import ORIGIN
from cachepact.inputs.tables import Tables
from cachepact.outputs.notices import collecting, warn_user
from cachepact.outputs.words import count
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.places import viewer_of

LINKS = (Id("user"), Id("cache"), Number("cost", low=0, high=LARGEST, in_bytes=True))
NO_REGIONS = (
    "this CDN knows the users by region, and the CP discloses none; add the column region to the "
    "CP's users table or, if it is there, upgrade cachepact-cp"
)


def read_links(tables: Tables, problems: Problems) -> Table | None:
    """Read the links by user if the table has that column, and otherwise by region."""
    if links := tables.read("links", LINKS, faults := Problems()):
        problems.attempt(faults.raise_any)
        return links
    with suppress(InputError), collecting():
        if (source := tables.find("links")) is not None:
            keys = (Text(key, aliases=(f"{key} id",)) for key in ("user", "region"))
            trial = read_table(source, (*keys, *LINKS[1:]), Problems())
            if trial.has("region") and not trial.has("user"):
                return tables.read("links", (Id("region"), *LINKS[1:]), problems)
    problems.attempt(faults.raise_any)
    return None


def key_of(links: Table) -> str:
    return "region" if links.has("region") else "user"


def respell_origin(links: Table, caches: Table | None) -> Table:
    """Respell ``Origin``, in any letter case, as ``origin``, unless a cache is so named."""
    ids, listed = links.ids("cache"), () if caches is None else caches.ids("cache").labels
    names = [ORIGIN if n.lower() == ORIGIN and n not in listed else n for n in ids.labels]
    labels = tuple(dict.fromkeys(names))
    if labels == ids.labels:
        return links
    codes = Ids(ids.codes, tuple(names)).lookup(labels)
    return replace(links, columns={**links.columns, "cache": Ids(codes, labels)})


def check_origins(links: Table, problems: Problems) -> None:
    key = key_of(links)
    own = links.ids(key)
    lacking = np.ones(len(own.labels), dtype=np.bool_)
    lacking[own.codes[links.ids("cache").lookup([ORIGIN]) == 0]] = False
    links.report(
        problems,
        links.first_rows(key, lacking),
        lambda row: f"{key} {own[row]!r} has no link to {ORIGIN!r}, which gives the cost of a miss",
    )


def warn_about_dear_links(links: Table) -> None:
    """Announce the links that ``links_of`` drops. Each user or region must have an origin."""
    key, cost = links.ids(key_of(links)), links.numbers("cost")
    origins = links.ids("cache").lookup([ORIGIN]) == 0
    origin_cost = np.empty(len(key.labels))
    origin_cost[key.codes[origins]] = cost[origins]
    if len(dear := np.flatnonzero(cost > origin_cost[key.codes])):
        row = int(dear[0])
        others = f" The same holds for {count(len(dear) - 1, 'more row')}." if len(dear) > 1 else ""
        warn_user(
            f"{links.where(row)}: this link is never used, as {links.ids('cache')[row]!r} costs "
            f"more than {ORIGIN!r}; check that the two costs are not swapped.{others}"
        )


def linked_users(links: Table, users: Sequence[str]) -> list[str]:
    """Return the id under which each user has links. A viewer's rows may share the viewer's."""
    linked = set(links.ids("user").labels)
    return [user if user in linked else viewer_of(user) for user in users]


def links_of(links: Table, keys: Sequence[str], caches: Sequence[str]) -> Links:
    """Return the links of these users or regions, cheapest first. Each must have rows."""
    key, cost = links.ids(key_of(links)).lookup(keys), links.numbers("cost")
    cache = links.ids("cache").lookup(caches)
    origins = (cache < 0) & (key >= 0)
    origin_cost = np.empty(len(keys))
    origin_cost[key[origins]] = cost[origins]
    rows = np.flatnonzero((cache >= 0) & (key >= 0) & (cost <= origin_cost[key]))
    rows = rows[np.lexsort((cache[rows], cost[rows], key[rows]))]
    offsets = np.searchsorted(key[rows], np.arange(len(keys) + 1))
    return Links(offsets, cache[rows], cost[rows], origin_cost)


def regions_of(links: Table, demand: Table | None, caches: Sequence[str]) -> Regions:
    """Return the regions of the links, and those of the demand that take the links of ``*``."""
    linked = links.ids("region").labels
    names = tuple(dict.fromkeys((*linked, *(demand.ids("region").labels if demand else ()))))
    row = np.arange(len(names))
    if len(names) > len(linked):
        row[len(linked) :] = linked.index(OTHER_REGIONS)
    return Regions(names, links_of(links, linked, caches).take(row))


def links_by_region(table: Table, regions: Regions, agenda: Agenda) -> Links:
    """Give each user the links of their region. Raises ``InputError`` if one has none."""
    if not agenda.region and regions.names != (OTHER_REGIONS,):
        raise InputError(f"{table.name}: {NO_REGIONS}")
    region, linked = regions.of(agenda), set(table.ids("region").labels)
    others = [u for u, name in enumerate(agenda.region) if name not in linked]
    if (region < 0).any():
        raise InputError(
            f"{table.name}: there is no row for the region of {count(len(others), 'user')}, such "
            f"as {agenda.region[others[0]]!r}; add its rows, or rows for {OTHER_REGIONS!r}, which "
            "stands for all others"
        )
    if others and len(linked) > 1:
        warn_user(
            f"{table.name}: {len(others):,} of {count(len(region), 'user')} take the links of "
            f"{OTHER_REGIONS!r}, as their regions, such as {agenda.region[others[0]]!r}, have none."
        )
    return regions.links.take(region)
