"""Re-ranking a recommender's candidates by a CDN's feed."""

import math
import operator
import os
import threading
import time
from collections.abc import Callable, Container, Hashable, Mapping, Sized
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from cachepact.agreement.keys.signing import read_public_key
from cachepact.errors import InputError
from cachepact.serving.feed.document import BadFeed, read_document, time_text
from cachepact.serving.feed.rule import RESULTS, Costs, Lookup, hashes_of, steer
from cachepact.serving.feed.watch import stamp_of, watch
from cachepact.serving.switchback import Switchback, read_switchback

EVERY_REGION = "*"
OUTCOMES = {
    "steered": "The costs changed the list.",
    "unchanged": "The costs left the list as it was.",
    "off": "The switchback is in an off block.",
    "no_choice": "There are no more positive scores than slots.",
    "unknown_titles": "The feed has none of the candidates. Both sides must spell them alike.",
    "unknown_region": "The feed does not have the region.",
    "stale": "The region's costs have expired, or the feed is dated over five minutes ahead.",
    "missing": "The file cannot be read.",
    "damaged": "The file is not a valid feed.",
    "forged": "The signature is wrong, or is by another key.",
    "older": "The file is older than one that was read before, and that one is no longer held.",
    "unsupported": "The file has a format that this release cannot read.",
}
CLOCK_SLACK = 300
"""By so many seconds another machine's clock may be ahead."""
_Title = TypeVar("_Title", bound=Hashable)


class _Region(NamedTuple):
    costs: Lookup
    expires: float


class _Held(NamedTuple):
    key: str
    issued: float
    regions: dict[str, _Region]


class Feed:
    """A CDN's latest costs, by which lists are re-ranked. Any number of threads may share it.

    Examples:
        >>> import cachepact
        >>> feed = cachepact.read_feed("feed.json")
        >>> feed.rerank("FRA", {"a": 0.5, "b": 0.9, "c": 0.7}, slots=2), feed.status
        (['b', 'c'], 'missing')
    """

    def __init__(
        self,
        path: Path | None = None,
        key: str | None = None,
        *,
        switchback: Switchback | str | os.PathLike[str] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Start without any costs. ``refresh`` takes them from the file, and ``update`` as given.

        :meta private:
        """
        self._path, self._key, self._clock = path, key, clock
        self._switchback = None if switchback is None else read_switchback(switchback)
        self._counting, self._loading = threading.Lock(), threading.Lock()
        self._counts = dict.fromkeys(OUTCOMES, 0)
        self._held: _Held | str = "missing"
        self._problem: str | None = None
        self._stamp: object = None
        self._newest = -math.inf
        # This loads the kernels, so that no list waits for them.
        none, costs = hashes_of(()), Lookup.of(Costs({}, 1.0, 1.0))
        steer(none, np.empty(0), none, np.empty(0, bool), *costs, 1.0, 1.0)

    def _after_fork(self) -> None:
        self._counting, self._loading = threading.Lock(), threading.Lock()

    def update(self, costs: Mapping[str, Costs], expires: float = math.inf) -> None:
        """Take up each region's costs from memory, as a simulation does.

        :meta private:
        """
        regions = {region: _Region(Lookup.of(own), expires) for region, own in costs.items()}
        self._held = _Held("", self._clock(), regions)

    def refresh(self) -> None:
        """Take up the file now if it has changed, without waiting for the next second."""
        if (path := self._path) is None:
            return
        with self._loading:
            if (stamp := stamp_of(path)) is not None and stamp == self._stamp:
                return
            try:
                self._held, self._problem = self._next(path), None
            except BadFeed as error:
                self._problem = str(error)
                if error.cause != "older" or isinstance(self._held, str):
                    self._held = error.cause
                if error.cause == "missing":  # It may be readable again without having changed.
                    stamp = None
            self._stamp = stamp

    def _next(self, path: Path) -> _Held:
        document = read_document(path, self._key)
        dated = f"{path} was issued at {time_text(document.issued)}"
        # Such a feed would outlive its costs, and make all later ones look older.
        if document.issued > self._clock() + CLOCK_SLACK:
            raise BadFeed("stale", f"{dated}, which is in the future; check both clocks")
        if document.issued < self._newest:
            raise BadFeed("older", f"{dated}, before one that was already taken up")
        self._newest = document.issued
        regions = {
            name: _Region(Lookup.of(costs), expires)
            for name, (costs, expires) in document.regions.items()
        }
        return _Held(document.key, document.issued, regions)

    @property
    def status(self) -> str:
        """``fresh`` while some region is steered, or else the outcome that lists have."""
        if isinstance(held := self._held, str):
            return held
        now = self._clock()
        return "fresh" if any(now < own.expires for own in held.regions.values()) else "stale"

    @property
    def problem(self) -> str | None:
        """Why the file as it is now is not in use, in a sentence."""
        if self._problem is None and (expires := self.expires or math.inf) <= self._clock():
            return f"{self._path or 'the feed'} expired at {time_text(expires)}"
        return self._problem

    @property
    def key(self) -> str | None:
        """The public key that signed the feed in use."""
        return None if isinstance(held := self._held, str) else held.key

    @property
    def issued(self) -> float | None:
        """When the feed in use was written, in seconds since 1970."""
        return None if isinstance(held := self._held, str) else held.issued

    @property
    def expires(self) -> float | None:
        """When the last of its regions expires."""
        regions = {} if isinstance(held := self._held, str) else held.regions
        return max((own.expires for own in regions.values()), default=None)

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of its regions. ``*`` serves any."""
        return () if isinstance(held := self._held, str) else tuple(held.regions)

    @property
    def counts(self) -> dict[str, int]:
        """How many lists had each outcome. All but ``steered`` were the recommender's own."""
        with self._counting:
            return dict(self._counts)

    def rerank(
        self,
        region: str | None,
        scores: Mapping[_Title, float],
        slots: int,
        weight: float = 1.0,
        min_quality: float = 0.95,
        *,
        new: Container[_Title] = (),
    ) -> list[_Title]:
        """Return the top titles by s·(1 + weight·(μ̄ − μ)), where s is relevance and μ is cost.

        Args:
            region: The CDN's name for the location that serves the viewer.
            scores: Each candidate's relevance. Only titles with a positive score are steered.
            slots: The length of the list.
            weight: How much cost counts. It is lowered until the list keeps the floor.
            min_quality: The floor, as a share of the summed relevance of the best list.
            new: The titles that are newly released. One that is in the best list keeps its place.

        Raises:
            InputError: ``slots``, ``weight`` or ``min_quality`` is out of range.
        """
        return self.choose(region, scores, slots, weight, min_quality, new=new)[0]

    def choose(
        self,
        region: str | None,
        scores: Mapping[_Title, float],
        slots: int,
        weight: float = 1.0,
        min_quality: float = 0.95,
        *,
        new: Container[_Title] = (),
    ) -> tuple[list[_Title], str]:
        """Return the list of ``rerank``, and the outcome under which it is counted."""
        if isinstance(new, str):
            raise TypeError("new takes a set of titles, not one text")
        if operator.index(slots) < 0:
            raise InputError(f"slots takes a count, not {slots}")
        if not 0 <= weight < math.inf:
            raise InputError(f"weight must be a finite number from 0 up, not {weight}")
        if not 0 <= min_quality <= 1:
            raise InputError(f"min_quality must lie from 0 to 1, not {min_quality}")
        if type(scores) is not dict:
            scores = dict(scores.items())
        titles, relevance = [*scores], np.fromiter(scores.values(), float, len(scores))
        order = (-relevance).argsort(kind="stable")  # Ties keep their order, and NaN comes last.
        if isinstance(costs := self._costs(region), str):
            outcome = costs
        else:
            is_kept = np.zeros(min(slots, len(titles)), bool)
            if not isinstance(new, Sized) or len(new):
                is_kept[:] = [_is_among(titles[at], new) for at in order[:slots].tolist()]
            settings = float(weight), float(min_quality)
            outcome = RESULTS[
                steer(order, relevance, hashes_of(titles), is_kept, *costs, *settings)
            ]
        shown = [titles[at] for at in order[:slots].tolist()]
        with self._counting:
            self._counts[outcome] += 1
        return shown, outcome

    def _costs(self, region: str | None) -> Lookup | str:
        """Return a region's costs, or the reason why it is not steered now."""
        held, now = self._held, self._clock()
        if region is not None:
            region = str(region)
        if self._switchback is not None and not self._switchback.is_on(region, now):
            return "off"
        if isinstance(held, str):
            return held
        if (own := held.regions.get(region or "") or held.regions.get(EVERY_REGION)) is None:
            return "unknown_region"
        return own.costs if now < own.expires else "stale"


def _is_among(title: object, titles: Container[object]) -> bool:
    """Look for a title as the feed does, to which the number 7 and the text "7" are one."""
    if title in titles or (text := str(title)) in titles:
        return True
    is_number = text.isascii() and text.isdecimal() and len(text) < 40
    return is_number and str(number := int(text)) == text and number in titles


def read_feed(
    path: str | os.PathLike[str],
    key: str | os.PathLike[str] | None = None,
    *,
    switchback: Switchback | str | os.PathLike[str] | None = None,
) -> Feed:
    """Open a CDN's feed for re-ranking. A thread takes up each new file within a second.

    A feed that is missing, damaged, forged or stale raises nothing. Lists are then the
    recommender's own, and ``status``, ``problem`` and ``counts`` say why.

    Args:
        path: The file that ``cachepact feed`` writes, or a copy of it.
        key: The CDN's public key, or the path of its ``signing.pub``. Without it the signature is
            checked against the key that the file itself names. That finds damage, but anyone who
            can write the file can steer the lists, down to their floor.
        switchback: A schedule or its file. In its off blocks lists are not steered.

    Returns:
        The feed, whose ``rerank`` gives a list.

    Raises:
        InputError: The key or the schedule cannot be read.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> log = pd.DataFrame({"item": list("abacadaeaf" * 9), "time": pd.Timestamp.now("UTC")})
        >>> _ = cachepact.write_feed(log, "feed.json", request_size="1GB", capacity="2GB")
        >>> cachepact.read_feed("feed.json").rerank("FRA", {"z": 1.0, "a": 0.97}, slots=1)
        ['a']
    """
    expected = None if key is None else read_public_key(os.fspath(key))
    feed = Feed(Path(path).absolute(), expected, switchback=switchback)
    feed.refresh()
    watch(feed)
    return feed
