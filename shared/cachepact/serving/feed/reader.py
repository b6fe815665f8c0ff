"""Re-ranking a recommender's candidates by a CDN's feed. This imports no numerical library."""

import math
import operator
import threading
import time
from collections.abc import Callable, Container, Mapping
from os import PathLike

from cachepact.errors import InputError
from cachepact.serving.feed.rule import Costs, Title, by_relevance, steered
from cachepact.serving.switchback import Switchback, read_switchback

EVERY_REGION = "*"
OUTCOMES = (
    *("steered", "unchanged", "off", "no_choice", "unknown_titles", "unknown_region"),
    *("stale", "missing", "damaged", "forged", "older", "unsupported"),
)


class Feed:
    """A CDN's latest costs, ready to re-rank lists by. Any number of threads may share it."""

    def __init__(
        self,
        *,
        switchback: "Switchback | str | PathLike[str] | None" = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Start without any costs.

        :meta private:
        """
        self._switchback = None if switchback is None else read_switchback(switchback)
        self._clock, self._lock = clock, threading.Lock()
        self._counts = dict.fromkeys(OUTCOMES, 0)
        self._held: dict[str, tuple[Costs, float]] | str = "missing"

    def update(self, costs: Mapping[str, Costs], expires: float = math.inf) -> None:
        """Take up each region's costs from memory, as a simulation does.

        :meta private:
        """
        self._held = {region: (own, expires) for region, own in costs.items()}

    @property
    def counts(self) -> dict[str, int]:
        """How many lists had each outcome. All but ``steered`` were the recommender's own."""
        with self._lock:
            return dict(self._counts)

    def rerank(
        self,
        region: str | None,
        scores: Mapping[Title, float],
        slots: int,
        weight: float = 1.0,
        min_quality: float = 0.95,
        *,
        new: Container[Title] = (),
    ) -> list[Title]:
        """Return the top titles by s·(1 + weight·(μ̄ − μ)), where s is relevance and μ is cost.

        Args:
            region: The CDN's name for the location that serves the viewer.
            scores: Each candidate's relevance. Only titles with a positive score are steered.
            slots: The length of the list.
            weight: How much cost counts. It is halved until the list keeps the floor.
            min_quality: The floor, as a share of the summed relevance of the best list.
            new: The titles that are newly released. One that is in the best list keeps its place.

        Raises:
            InputError: ``slots``, ``weight`` or ``min_quality`` is out of range.
        """
        if operator.index(slots) < 0:
            raise InputError(f"slots takes a count, not {slots}")
        if not 0 <= weight < math.inf:
            raise InputError(f"weight must be a finite number from 0 up, not {weight}")
        if not 0 <= min_quality <= 1:
            raise InputError(f"min_quality must lie from 0 to 1, not {min_quality}")
        if type(scores) is not dict or type(next(iter(scores.values()), 0.0)) is not float:
            scores = {title: float(score) for title, score in scores.items()}
        ranked, usable = by_relevance(scores)
        shown, costs = ranked[:slots], self._costs(region)
        if isinstance(costs, str):
            outcome = costs
        elif not 0 < slots < usable:
            outcome = "no_choice"
        elif own := steered(ranked[:usable], scores, costs, slots, weight, min_quality, new):
            shown, outcome = own, "unchanged" if own == shown else "steered"
        else:
            outcome = "unknown_titles"
        with self._lock:
            self._counts[outcome] += 1
        return shown

    def _costs(self, region: str | None) -> Costs | str:
        """Return a region's costs, or the reason why it is not steered now."""
        held, now = self._held, self._clock()
        if region is not None:
            region = str(region)
        if self._switchback is not None and not self._switchback.is_on(region, now):
            return "off"
        if isinstance(held, str):
            return held
        if (own := held.get(region or "") or held.get(EVERY_REGION)) is None:
            return "unknown_region"
        return own[0] if now < own[1] else "stale"
