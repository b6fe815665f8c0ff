"""The private data of a deal, validated and indexed by the agenda."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints, entries_of, offsets_of
from cachepact.bargaining.caches import kind_named, label_of, reactive_among
from cachepact.bargaining.caches.kind import Pieces
from cachepact.bargaining.caches.timing import Timing
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.modes import Mode
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Terms

OTHER_REGIONS = "*"


@dataclass(frozen=True, eq=False, repr=False)
class Provider:
    """The CP's data.

    Attributes:
        agenda: The part that it discloses.
        shares: s, the part of each user's requests that each CDN serves: one row for each CDN, in
            the order of the terms. Public.
        relevance: r, for each pair.
        revenue: R, for each pair.
        floor: T, the lowest mean relevance of each user's list (3.24); −inf where there is none.
    """

    agenda: Agenda
    shares: Floats
    relevance: Floats
    revenue: Floats
    floor: Floats


class Links(NamedTuple):
    """Links by user or region, cheapest first, as in ``Network``."""

    offsets: Ints
    cache: Codes
    cost: Floats
    origin: Floats

    def of_users(self, users: slice) -> "Links":
        offsets = self.offsets[users.start : users.stop + 1]
        own = slice(offsets[0], offsets[-1])
        return Links(offsets - offsets[0], self.cache[own], self.cost[own], self.origin[users])

    def take(self, rows: Ints) -> "Links":
        degree = np.diff(self.offsets)[rows]
        at = entries_of(self.offsets[rows], degree)
        return Links(offsets_of(degree), self.cache[at], self.cost[at], self.origin[rows])

    def joined(self, *others: "Links") -> "Links":
        degrees = np.concatenate([np.diff(links.offsets) for links in (self, *others)])
        _, *columns = map(np.concatenate, zip(self, *others, strict=True))
        return Links(offsets_of(degrees), *columns)

    def up_to(self, is_last: Bools) -> "Links":
        """Drop the links that follow one to any of the marked caches."""
        passed = np.append(0, np.cumsum(is_last[self.cache]))
        kept = passed[:-1] == np.repeat(passed[self.offsets[:-1]], np.diff(self.offsets))
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        return Links(offsets, self.cache[kept], self.cost[kept], self.origin)


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """The regions by which a CDN knows the users.

    Attributes:
        unprompted: Each region's (row) requests for each item, if the CDN has observed them. They
            replace the users' unprompted requests.
        period: The seconds in a period, if known.
    """

    names: tuple[str, ...]
    links: Links
    unprompted: Floats | None = None
    period: float | None = None

    def of(self, agenda: Agenda, among: Collection[str] | None = None) -> Ints:
        """Return each user's region, or else that of ``*``, or else −1. Only ``among`` count."""
        place = {name: self.names.index(name) for name in (self.names if among is None else among)}
        other = place.get(OTHER_REGIONS, -1)
        if not agenda.region:
            return np.full(len(agenda.users), other)
        return np.array([place.get(name, other) for name in agenda.region], np.int64)


class Shield(NamedTuple):
    """A second tier: the LRU ``cache`` that is asked for the misses of some ``edges``.

    Attributes:
        saving: For each edge, how much less a unit of size costs from the shield than from the
            origin.
    """

    cache: int
    edges: tuple[int, ...]
    saving: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """One CDN's data, for the users and items of its slice of the agenda.

    Wherever there is a row for each item, the background items follow the agenda's.

    Attributes:
        caches: Cache ids, without the origin.
        capacity: For each cache, in units of size; infinite for one with only an eviction age.
        link_offsets: User ``u`` has the links from ``link_offsets[u]`` up to the next offset,
            cheapest first. Links dearer than the user's origin are never used, and are left out,
            as are those after the first cache that fills itself.
        link_cache: Each link's cache.
        link_cost: k, for each link and unit of size.
        origin_cost: k₀, for each user.
        placement: X^b, the share of each item (row) in each static cache (column) today.
        popularity: p, each item's part of the unprompted requests, if known. It sums to 1 over
            the agenda's items.
        policies: The name of each cache's kind.
        eviction_age: For a cache that is shared with other customers, how long it keeps an
            item that nobody requests, as a part of the period. NaN for the others.
        background: The ids of the items outside the CP's catalogue.
        regions: If the links are by region.
        timing: By the position of a cache, when its items are requested, if that is known.
        pieces: For segmented video, how a play uses a title's segments.
        shields: They are among the caches, but no link leads to them.
        log_scale: If the demand is a log's count of plays, what that was multiplied by.
        starts_from_today: Whether the period opens with the caches as today's lists have filled
            them, and not in the steady state of its own policy.
    """

    caches: tuple[str, ...]
    capacity: Floats
    link_offsets: Ints
    link_cache: Codes
    link_cost: Floats
    origin_cost: Floats
    placement: Floats
    popularity: Floats | None
    policies: tuple[str, ...]
    eviction_age: Floats
    background: tuple[str, ...] = ()
    background_size: Floats = field(default_factory=lambda: np.empty(0))
    regions: Regions | None = None
    timing: Mapping[int, Timing] = field(default_factory=dict)
    pieces: Pieces | None = None
    shields: tuple[Shield, ...] = ()
    log_scale: float | None = None
    starts_from_today: bool = False

    @cached_property
    def fills_itself(self) -> Bools:
        """Whether each cache is reactive. The others keep a placement."""
        return np.array([kind_named(name).fills_itself for name in self.policies], np.bool_)

    @property
    def is_lru(self) -> Bools:
        """Whether each cache is LRU. It is kept for programs written for earlier releases."""
        return np.array([name == "lru" for name in self.policies], np.bool_)

    @property
    def links(self) -> Links:
        return Links(self.link_offsets, self.link_cache, self.link_cost, self.origin_cost)

    @property
    def observed(self) -> Floats | None:
        """The regions' unprompted requests."""
        return self.regions.unprompted if self.regions else None

    def with_background(self, agenda: Agenda) -> Agenda:
        """Return the agenda with the background items in its catalogue, where no pair has them."""
        if not self.background:
            return agenda
        size = np.append(agenda.size, self.background_size)
        return replace(agenda, items=agenda.items + self.background, size=size)

    def trimmed(self) -> "Network":
        """Drop the placement of each cache that fills itself, and the links that come after it."""
        reactive, regions = self.fills_itself, self.regions
        if not reactive.any():
            return self
        links = self.links.up_to(reactive)
        return replace(
            self,
            link_offsets=links.offsets,
            link_cache=links.cache,
            link_cost=links.cost,
            placement=self.placement * ~reactive,
            regions=regions and replace(regions, links=regions.links.up_to(reactive)),
        )

    def static_as(self, policy: str) -> "Network":
        """Return this network with its static caches turned into caches of another kind."""
        policies = np.where(self.fills_itself, self.policies, policy)
        return replace(self, policies=tuple(policies.tolist())).trimmed()


@dataclass(frozen=True, eq=False, repr=False)
class Deal:
    """Every party's data in one place, as a single owner or a trusted third party holds it.

    ``read_deal`` and ``make_deal`` build one, and every solver takes it.

    Attributes:
        terms: Each CDN's price and discount.
        provider: The CP's users, scores and items.
        networks: By name, the caches and links of each CDN that bargains.
        size_units: Each unit of size that the terms or a header states, by its place.

    Examples:
        >>> import cachepact
        >>> deal = cachepact.deal_scenario(users=6, items=30, caches=2).deal()
        >>> deal.networks["cdn"].policies
        ('static', 'static')
    """

    terms: Terms
    provider: Provider
    networks: Mapping[str, Network]
    size_units: Mapping[str, str] = field(default_factory=dict)

    def slice_of(self, name: str) -> Slice:
        """Return the part of the agenda that the CDN ``name`` serves.

        :meta private:
        """
        return Slice(self.provider.agenda, self.provider.shares[self.terms.names.index(name)])


@dataclass(frozen=True, eq=False, repr=False)
class AgreedPolicy:
    """The discounts, the policy and the placements that a deal fixes.

    Attributes:
        discounts: One for each CDN of the terms; 0 if it was left out.
        placements: That of each CDN that takes part.
    """

    mode: Mode
    discounts: tuple[float, ...]
    policy: Sparse
    placements: Mapping[str, Floats]


def reactive_label(*networks: Network) -> str:
    """Name the kinds of these CDNs' caches that fill themselves, or return "" if none does."""
    return label_of(reactive_among(name for network in networks for name in network.policies))


def fees(agenda: Agenda, price: float, policy: Sparse | None = None, discount: float = 0) -> float:
    """Return a CDN's fees (3.5) for the recommended requests of a policy, or of today's lists."""
    today = agenda.baseline_policy
    policy = today if policy is None else policy
    requests = agenda.scaled(policy, agenda.slot_weight).value
    volume = requests * agenda.size[agenda.item[policy.index]]
    if discount:
        volume *= 1 - discount * (1 - today.at(policy.index))
    return price * float(volume.sum())
