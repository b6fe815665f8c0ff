"""A CDN's part of a deal. Its files are validated first alone, then against the CP's agenda."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cachepact.arrays import Floats
from cachepact.bargaining import caches as kinds
from cachepact.bargaining.caches.kind import Pieces
from cachepact.bargaining.deal import OTHER_REGIONS, Network
from cachepact.errors import InputError
from cachepact.formats.tables import LARGEST, Id, Number, Problems, Table, read_headers, read_table
from cachepact.inputs.deal.background import (
    Background,
    items_outside,
    shrunk_to_fit,
    warn_about_background,
    with_sizes,
)
from cachepact.inputs.deal.caches import (
    CACHES,
    ORIGIN,
    capacities,
    check_caches,
    fills_itself,
    needs_placement,
    policies,
    warn_about_caches,
)
from cachepact.inputs.deal.demand import DEMAND, Window, observed_load, read_window
from cachepact.inputs.deal.links import (
    check_origins,
    key_of,
    linked_users,
    links_by_region,
    links_of,
    read_links,
    regions_of,
    respell_origin,
    warn_about_dear_links,
)
from cachepact.inputs.deal.measured import as_measured
from cachepact.inputs.deal.plays import RETENTION, check_files, read_pieces
from cachepact.inputs.deal.shields import check_shields, shields_of
from cachepact.inputs.deal.timing import read_timing, timing_of
from cachepact.inputs.tables import Tables
from cachepact.limits import MAX_CACHES, MAX_ITEMS, MAX_PLACEMENT_CELLS
from cachepact.outputs.notices import collecting, warn_user
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.modes import Mode, check_mode, refills_caches

PLACEMENT = (Id("cache"), Id("item"), Number("share", default=1, low=0, high=1, quiet=True))
POPULARITY = (Id("item"), Number("popularity", low=0, high=LARGEST))
SIZE = Number("size", default=np.nan, positive=True, high=LARGEST, in_bytes=True, silent=True)

CAPACITY_SLACK = 1e-9
"""The relative excess over a cache's capacity that is put down to rounding."""


class UnknownIds(InputError):
    """A CDN's tables name users that the CP does not know, or none of its items."""


@dataclass(frozen=True, eq=False, repr=False)
class CdnTables:
    """A CDN's tables. One is None if it is absent or could not be read."""

    caches: Table | None
    links: Table | None
    placement: Table | None
    popularity: Table | None
    demand: Table | None
    timing: Table | None
    pieces: Pieces | None
    window: Window
    label: str

    @classmethod
    def read(cls, tables: Tables, mode: Mode, problems: Problems) -> "CdnTables":
        """Read the tables, and check all that does not depend on the CP."""
        check_mode(mode)
        caches = listed = tables.read("caches", CACHES, problems, max_rows=MAX_CACHES)
        links = read_links(tables, problems)
        if caches is not None and not check_caches(caches, links, problems):
            caches = None
        if links is not None:
            links = respell_origin(links, caches)
            links.check_unique(problems, key_of(links), "cache")
        names = () if listed is None else policies(listed)
        reactive = kinds.reactive_among(names)
        placement = tables.read(
            "placement",
            PLACEMENT,
            problems,
            required=needs_placement(listed),
            max_rows=MAX_PLACEMENT_CELLS,
        )
        if refills_caches(mode) and reactive and set(names) == set(reactive):
            own = kinds.listed(reactive)
            warn_user(f"{tables.label}{mode} refills only static caches, and all these are {own}")
        if placement is not None:
            placement.check_unique(problems, "cache", "item")
        if caches is not None:
            check_shields(caches, problems)
            known = caches.ids("cache").labels
            if links is not None:
                links.lookup(problems, "cache", (*known, ORIGIN), caches.name)
            if placement is not None:
                placement.lookup(problems, "cache", known, caches.name)
        if links is not None:
            check_origins(links, problems)
        demand = None if links is None else _read_demand(tables, links, problems)
        needed_by = mode if refills_caches(mode) else ""
        if listed is not None and reactive:
            first = int(fills_itself(listed).argmax())
            needed_by = f"the {names[first]} cache of {listed.where(first)}"
        popularity = _read_popularity(tables, "" if demand else needed_by, problems)
        timing, pieces = read_timing(tables, caches, problems), read_pieces(tables, problems)
        if caches is not None and not problems:
            tables.warn_about_defaults(known=("summary", "sizes"))
            warn_about_caches(caches, placement)
            if links is not None:
                warn_about_dear_links(links)
        window = read_window(tables, problems) if demand else Window()
        return cls(
            caches, links, placement, popularity, demand, timing, pieces, window, tables.label
        )

    @property
    def reactive_label(self) -> str:
        """The kinds of the caches that fill themselves, in words; empty if none does."""
        return kinds.label_of(kinds.reactive_among(policies(self.caches) if self.caches else ()))

    @property
    def needs_regions(self) -> bool:
        """Whether any table tells one region from another."""
        tables = (t for t in (self.links, self.demand) if t is not None and t.has("region"))
        return any(table.ids("region").labels != (OTHER_REGIONS,) for table in tables)

    def check_users(self, users: Sequence[str], problems: Problems, *, others_ok: bool) -> bool:
        """Check the links against the users served. Return whether every id is known."""
        if self.links is None or self.links.has("region"):
            return True
        linked, users = set(self.links.ids("user").labels), linked_users(self.links, users)
        missing = [user for user in dict.fromkeys(users) if user not in linked]
        causes = (
            f"{self.links.name}: user {user!r} has no row; each user needs one for {ORIGIN!r}"
            for user in missing
        )
        problems.add_alike(self.links.name, causes, len(missing))
        of = "the CP's users"
        return others_ok or bool((self.links.lookup(problems, "user", users, of) >= 0).all())

    def check_items(self, items: Sequence[str], size: Floats | None, problems: Problems) -> bool:
        """Check the tables of items against the catalogue. Return whether they have any of it."""
        tables, caches, placement = self._item_tables, self.caches, self.placement
        is_known = any((table.ids("item").positions(items) >= 0).any() for table in tables)
        for table in () if is_known else tables:
            of = "the CP's catalogue (its items table, or else its scores), nor is any other item"
            table.lookup(problems, "item", items, of)
        if size is not None:
            background = self._background(items, size)
            items, size = (*items, *background.items), np.append(size, background.size)
        if caches is not None and caches.rows * len(items) > MAX_PLACEMENT_CELLS:
            problems.add(
                f"{caches.name}: {caches.rows:,} caches times {len(items):,} items is more than "
                f"the limit of {MAX_PLACEMENT_CELLS:,}"
            )
        if caches is not None and placement is not None and size is not None:
            names, capacity = caches.ids("cache"), caches.numbers("capacity")
            cache = placement.ids("cache").lookup(names.labels)
            item = placement.ids("item").lookup(items)
            rows = (cache >= 0) & (item >= 0)
            held = placement.numbers("share")[rows] * size[item[rows]]
            load = np.bincount(cache[rows], held, minlength=caches.rows)
            caches.report(
                problems,
                (load > capacity * (1 + CAPACITY_SLACK)) & ~fills_itself(caches),
                lambda row: (
                    f"cache {names[row]!r} is over capacity: {placement.name} puts "
                    f"{load[row]:.12g} in it, and its capacity is {capacity[row]:.12g}"
                ),
            )
        regions = len(self.demand.ids("region").labels) if self.demand else 0
        if self.demand and regions * len(items) > MAX_PLACEMENT_CELLS:
            problems.add(
                f"{self.demand.name}: {regions:,} regions times {len(items):,} items is more than "
                f"the limit of {MAX_PLACEMENT_CELLS:,}"
            )
        return is_known or not any(table.rows for table in tables)

    @property
    def _item_tables(self) -> list[Table]:
        return [table for table in (self.placement, self.popularity, self.demand) if table]

    def _background(self, items: Sequence[str], size: Floats) -> Background:
        usual = float(np.median(size)) if len(size) else 1.0
        background = with_sizes(items_outside(self._item_tables, items), self.popularity, usual)
        if self.caches is None or self.placement is None or not background.is_assumed.any():
            return background
        return shrunk_to_fit(background, items, size, self.caches, self.placement)

    def network(self, agenda: Agenda, others_ok: bool = False, *, renews: bool = False) -> Network:
        """Check the tables against this CDN's slice of the agenda, and build its network.

        Args:
            others_ok: Ignore the links of users outside the slice, as there are several CDNs.
            renews: Whether the deal follows one, under which the demand may have been observed.

        Raises:
            UnknownIds: If the ids do not fit the agenda.
            FalseBaseline: If the observed demand does not. Other faults are plain ``InputError``s.
        """
        problems = Problems()
        users_known = self.check_users(agenda.users, problems, others_ok=others_ok)
        items_known = self.check_items(agenda.items, agenda.size, problems)
        problems.raise_any(InputError if users_known and items_known else UnknownIds)
        return self.build(agenda, renews=renews)

    def build(self, agenda: Agenda, *, renews: bool = False) -> Network:
        """Build the network, once the users and items have been checked."""
        assert self.caches is not None and self.links is not None
        caches, regions = self.caches.ids("cache").labels, None
        if self.links.has("region"):
            regions = regions_of(self.links, self.demand, caches)
            links = links_by_region(self.links, regions, agenda)
        else:
            users = linked_users(self.links, agenda.users)
            place = {user: at for at, user in enumerate(dict.fromkeys(users))}
            links = links_of(self.links, [*place], caches)
            links = links.take(np.array([place[user] for user in users], np.int64))
        background = self._background(agenda.items, agenda.size)
        warn_about_background(background, self.label)
        items = agenda.items + background.items

        placement = np.zeros((len(items), len(caches)))
        if (table := self.placement) is not None:
            held = table.ids("item").lookup(items), table.ids("cache").lookup(caches)
            placement[held] = table.numbers("share")
        popularity = load = None
        pieces = self.pieces and replace(self.pieces, retention=np.ones(len(items)))
        if self.popularity is not None:
            popularity, item = np.zeros(len(items)), self.popularity.ids("item").lookup(items)
            popularity[item] = self.popularity.numbers("popularity")
            if pieces:
                pieces.retention[item] = self.popularity.numbers("retention")
        if regions is not None and self.demand is not None:
            whole = replace(agenda, items=items, size=np.append(agenda.size, background.size))
            scale = self.window.scale
            if self.popularity is not None and self.popularity.has("size") and not pieces:
                check_files(self.popularity, agenda, is_fitted=self.window.is_fitted)
            load = observed_load(self.demand, scale, regions, whole, agenda, renews=renews)
            regions = replace(regions, unprompted=load.unprompted, period=self.window.period)
            popularity = load.unprompted.sum(axis=0)
        elif (
            self.popularity and popularity is not None and not popularity[: len(agenda.items)].any()
        ):
            raise UnknownIds(
                f"{self.popularity.name}: no item of the CP's catalogue has a popularity above 0; "
                "ids are compared as exact text"
            )
        if popularity is not None:
            popularity /= popularity[: len(agenda.items)].sum() or 1
        timing = timing_of(self.timing, caches, items) if self.timing else {}
        has_plays = self.demand is not None and self.demand.numbers("plays").any()
        network = Network(
            caches=caches,
            capacity=capacities(self.caches),
            link_offsets=links.offsets,
            link_cache=links.cache,
            link_cost=links.cost,
            origin_cost=links.origin,
            placement=placement,
            popularity=popularity,
            policies=policies(self.caches),
            eviction_age=self.caches.numbers("eviction_age"),
            background=background.items,
            background_size=background.size,
            regions=regions,
            timing=timing,
            pieces=pieces,
            shields=shields_of(self.caches, [links, *([regions.links] if regions else [])], timing),
            log_scale=self.window.scale if has_plays else None,
            starts_from_today=bool(has_plays and load and load.shown is None),
        ).trimmed()
        return as_measured(network, self.caches, agenda, load)


def _read_demand(tables: Tables, links: Table, problems: Problems) -> Table | None:
    if not links.has("region"):
        if tables.has("demand"):
            warn_user(
                f"{tables.label}demand is not used, and the CP's baseline is not checked against "
                "it, since the links are by user and not by region."
            )
        return None
    demand = tables.read("demand", DEMAND, problems, required=False, max_rows=MAX_PLACEMENT_CELLS)
    if demand is not None:
        demand.check_unique(problems, "region", "item")
        if OTHER_REGIONS not in (linked := links.ids("region").labels):
            demand.lookup(problems, "region", linked, links.name)
        if demand.sound and not demand.numbers("volume").any():
            problems.add(f"{demand.name}: no row has a volume above 0")
    return demand


def _has_sizes(tables: Tables) -> bool:
    """Say whether popularity has valid sizes. Others are no fault: few items use them."""
    with suppress(InputError), collecting():
        source, columns = tables.find("popularity"), (Id("item"), SIZE)
        if source is not None and "size" in read_headers(source, columns):
            read_table(source, columns, faults := Problems(), max_rows=MAX_ITEMS)
            return not faults
    return False


def _read_popularity(tables: Tables, needed_by: str, problems: Problems) -> Table | None:
    if needed_by and not tables.has("popularity"):
        problems.add(
            f"{tables.name_of('popularity')}: the table is missing, and {needed_by} needs it; "
            "supply the columns item and popularity, such as each item's requests outside "
            "recommendations"
        )
    columns = [*POPULARITY, *[SIZE] * _has_sizes(tables), *[RETENTION] * tables.has("pieces")]
    table = tables.read("popularity", columns, problems, required=False, max_rows=MAX_ITEMS)
    if table is not None:
        table.check_unique(problems, "item")
        if table.sound and not table.numbers("popularity").any():
            if needed_by:
                problems.add(f"{table.name}: no item has a popularity above 0")
            return None
    return table


def read_cdn_tables(cdn_folder: Path, mode: Mode = "dcr") -> CdnTables:
    """Read a CDN's folder, and validate all that does not depend on the CP."""
    problems, tables = Problems(), Tables(Path(cdn_folder))
    checked = CdnTables.read(tables, mode, problems)
    problems.raise_any()
    tables.warn_about_units()
    return checked


def read_network(
    cdn_folder: Path,
    agenda: Agenda,
    mode: Mode = "dcr",
    others_ok: bool = False,
    *,
    renews: bool = False,
) -> Network:
    """Read a CDN's folder and build its network for an agenda, or raise ``InputError``."""
    return read_cdn_tables(cdn_folder, mode).network(agenda, others_ok, renews=renews)
