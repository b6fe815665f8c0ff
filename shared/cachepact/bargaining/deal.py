"""The private data of a deal, validated and indexed by the agenda."""

from collections.abc import Mapping
from dataclasses import dataclass

from cachepact.arrays import Codes, Floats, Ints
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.terms import Terms


@dataclass(frozen=True, eq=False, repr=False)
class Provider:
    """All that the CP knows.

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


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """All that one CDN knows, for the users and items of its slice of the agenda.

    Attributes:
        caches: Cache ids, without the origin.
        capacity: For each cache, in units of size.
        link_offsets: User ``u`` has the links from ``link_offsets[u]`` up to the next offset,
            cheapest first. Links dearer than the user's origin are never used, and are left out.
        link_cache: Each link's cache.
        link_cost: k, for each link and unit of size.
        origin_cost: k₀, for each user.
        placement: X^b, the share of each item (row) in each cache (column) today.
        popularity: p, each item's part of the unprompted requests, if known.
    """

    caches: tuple[str, ...]
    capacity: Floats
    link_offsets: Ints
    link_cache: Codes
    link_cost: Floats
    origin_cost: Floats
    placement: Floats
    popularity: Floats | None


@dataclass(frozen=True, eq=False, repr=False)
class Deal:
    """Every party's data in one place, as a single owner or a trusted third party holds it."""

    terms: Terms
    provider: Provider
    networks: Mapping[str, Network]

    def slice_of(self, name: str) -> Slice:
        """The part of the agenda that the CDN ``name`` serves."""
        return Slice(self.provider.agenda, self.provider.shares[self.terms.names.index(name)])
