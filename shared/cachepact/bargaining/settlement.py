"""What a policy means for one party. It stays in that party's own folder."""

from dataclasses import dataclass

from cachepact.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Settlement:
    """One party's figures before and after a deal.

    Attributes:
        profit_before: U^b (3.3) or Ũ^b (3.4); V^b (3.26) for a CDN in ``ccrcache`` mode or
            with LRU caches.
        gain: What the deal adds to it, in money.
        user_gain: The part of the gain from each user's recommendations.
        quality: The CP's recommendation quality before and after, as a share of the best possible.
        user_quality: The same for each user.
        hit_rate: The share of a CDN's recommended requests that a cache serves, before and after.
        placement: In ``ccrcache`` mode, the CDN's new placement, items by caches.
        on_lru: For a CDN with static caches and a popularity table, its profit before and its gain,
            on all requests, if those caches were LRU.
        utility_gain: For a party with a utility of its own, what the deal adds to that.
    """

    profit_before: float
    gain: float
    user_gain: Floats
    quality: tuple[float, float] | None = None
    user_quality: tuple[Floats, Floats] | None = None
    hit_rate: tuple[float, float] | None = None
    placement: Floats | None = None
    on_lru: tuple[float, float] | None = None
    utility_gain: float | None = None

    @property
    def bargained(self) -> float:
        """The party's factor of the Nash product."""
        return self.gain if self.utility_gain is None else self.utility_gain

    def figures(self) -> dict[str, float]:
        """The numbers of the party's ``summary.json``."""
        figures = {
            "gain": self.gain,
            "profit_before": self.profit_before,
            "profit_after": self.profit_before + self.gain,
        }
        for name, pair in (("quality", self.quality), ("hit_rate", self.hit_rate)):
            if pair is not None:
                figures[f"{name}_before"], figures[f"{name}_after"] = pair
        if self.on_lru is not None:
            figures["lru_profit_before"], figures["lru_gain"] = self.on_lru
        if self.utility_gain is not None:
            figures["utility_gain"] = self.utility_gain
        return figures
