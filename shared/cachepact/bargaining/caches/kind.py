"""What the rest of the product asks of a kind of cache: its model, its simulator and its label.

``CheKind`` derives the model from a curve of Che's approximation, and ``QueueKind`` simulates a
cache that is one queue. Any other cache needs its own ``serve``, whose loop should be a kernel.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Pieces:
    """How a play uses a title's segments, in classes that all titles have.

    Attributes:
        reach: The chance that a play requests a given segment of each class.
        share: The class's part of the bytes that are delivered. The shares sum to 1.
        retention: For each title, a factor on the reaches. It is above 1 if the title's plays
            overlap more than most, as when viewers stay to the end.
        repeats: For each cache of a network, the part of the misses of plays from a list that is
            spared because their viewer has lately played the same segments.
    """

    reach: Floats
    share: Floats
    retention: Floats
    repeats: tuple[float, ...] = ()

    def __iter__(self) -> Iterator[Floats]:
        """Give the three arrays that describe the segments."""
        return iter((self.reach, self.share, self.retention))

    def of(self, items: Ints) -> "Pieces":
        """Return the pieces of some of the titles."""
        return replace(self, retention=self.retention[items])


WHOLE = Pieces(*np.ones((3, 1)))
"""Each item is one file, and every request is for all of it."""


class Cache(NamedTuple):
    """One cache, as its model sees it.

    Attributes:
        size: σ, the size that one request for each item delivers.
        capacity: Infinite for a cache that is shared with other customers.
        age: The eviction age, as a part of the period. NaN if only the capacity limits it.
        placement: The share of each item that was put there, if the cache does not fill itself.
        pieces: For segmented video, where a request stands for a play.
    """

    size: Floats
    capacity: float
    age: float = math.nan
    placement: Floats | None = None
    pieces: Pieces | None = None

    @property
    def fits(self) -> Bools:
        """Whether the cache admits each item. It admits any segment."""
        return self.size <= (self.capacity if self.pieces is None else math.inf)

    @property
    def piece_size(self) -> Floats:
        """The room that each piece (row) of each item takes."""
        reach, share, retention = self.pieces or WHOLE
        return np.outer(share / reach, self.size / retention)

    def by_piece(self, rate: Floats) -> Floats:
        """Turn the requests for each item into those for each of its pieces."""
        reach, _, retention = self.pieces or WHOLE
        return np.outer(reach, rate * retention)

    def by_item(self, value: Floats) -> Floats:
        """Average the pieces' values over the bytes that a request for their item delivers."""
        mean: Floats = ((self.pieces or WHOLE).share[:, None] * value).sum(axis=0)
        return mean


class Requests(NamedTuple):
    """Requests to simulate, in the order of their arrival.

    Attributes:
        file: What each is for, numbered from 0. ``size`` is that file's, and ``clock`` the time.
        first: Each request tries the links from this one up to its ``end``.
        link_cache: The cache that each link leads to.
        warm_up: How many of the requests only warm the caches.
        holds: Says, for some requests and a cache for each, whether its placement serves them.
        limit: The capacity of each cache that has an age. Without it they have none.
    """

    file: Ints
    clock: Floats
    size: Floats
    first: Ints
    end: Ints
    link_cache: Ints
    warm_up: int = 0
    holds: Callable[[Ints, Codes], Bools] | None = None
    limit: Floats | None = None


class CacheKind(ABC):
    """A caching policy. It has no state, so one object serves all caches of its kind.

    Attributes:
        label: Its name in a sentence, before the word "caches".
        fills_itself: Whether it is *reactive*: what it holds follows from the requests, and not
            from a placement. A request stops at the first such cache that it tries. One may be
            shared, and must then hold an item with a probability of at most its rate times the age.
    """

    label: ClassVar[str]
    fills_itself: ClassVar[bool]

    @abstractmethod
    def steady_state(self, cache: Cache, rate: Floats, penalty: Floats) -> tuple[Floats, Floats]:
        """Return each item's occupancy h and externality e at the request rates r.

        ``penalty`` is m: r with each request weighted by what a miss adds to its cost. The misses
        cost M = Σ σ m (1 − h), and e is the slope of M in an item's r at a fixed m, for each unit
        of its size: what one more request costs all the others.
        """

    @abstractmethod
    def serve(
        self, requests: Requests, is_own: Bools, capacity: Floats, age: Floats, served: Ints
    ) -> tuple[float, float]:
        """Simulate the caches that ``is_own`` marks, which start empty if they fill themselves.

        Where ``served`` is −1 and one of them has the file, it is set to that cache's link. ``age``
        is on the requests' clock. Returns the size that the dedicated caches have taken in and
        still hold, after the warm-up and at the end.
        """

    def warm_start(self, rate: Floats, held: Floats, draws: Floats) -> Ints:
        """Return the requests that bring an empty, dedicated cache near its steady state.

        ``held`` is the model's h, and ``draws`` has a standard exponential number for each item.
        Every item comes once, in the order of ``waited``.
        """
        known = np.flatnonzero(rate)
        waited = self.waited(rate[known], held[known], draws[known], 1.0)
        return known[np.argsort(-waited, kind="stable")[np.isinf(waited).sum() :]]

    def waited(self, rate: Floats, held: Floats, draws: Floats, age: float) -> Floats:
        """Draw how long each item has been ageing in the steady state, whose eviction age is given.

        By default that is the time since its last request in a Poisson stream.
        """
        return draws / rate
