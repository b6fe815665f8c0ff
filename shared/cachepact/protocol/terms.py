"""The public terms of a deal: each CDN's price, and its discount or range of discounts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from cachepact.errors import InputError
from cachepact.limits import MAX_CDNS

CP = "cp"
"""The CP's name among the parties."""
ONLY_CDN = "cdn"
"""The name of a CDN that a folder does not name."""
WIDEST_RANGE = (0.01, 0.99)
"""What ``auto`` searches when no party states a range."""

Mode: TypeAlias = Literal["dcr", "ccrcache"]
DiscountSpec: TypeAlias = float | str | tuple[float, float]


def parse_discount(value: object) -> tuple[float, float]:
    """The lowest and highest value of ``0.3``, ``"30%"``, ``"0.1:0.4"``, a pair or ``"auto"``."""
    if isinstance(value, str) and value.strip().lower() == "auto":
        return WIDEST_RANGE
    ends = value.split(":") if isinstance(value, str) else value
    ends = ends if isinstance(ends, list | tuple) else [ends]
    try:
        numbers = [
            float(text.rstrip("% ")) / (100 if "%" in text else 1) for text in map(str, ends)
        ]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 2):
        raise InputError(f"discount {value!r} is not a number, a range of two numbers, or auto")
    if not all(0 < number < 1 for number in numbers):
        raise InputError(f"discount {value!r} is outside (0, 1); write 30% as 0.3")
    if numbers[0] > numbers[-1]:
        raise InputError(f"discount range {value!r} must give its lower end first")
    return numbers[0], numbers[-1]


@dataclass(frozen=True)
class Offer:
    """One CDN's terms.

    Attributes:
        price: λ, the fee for each unit of size delivered.
        low: The lowest discount ρ allowed. A CDN that is left out has 0 for both ends: it keeps
            its traffic at the full price and takes no part.
        high: The highest discount allowed; equal to ``low`` when the discount is fixed.
    """

    name: str
    price: float
    low: float
    high: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.price) and self.price > 0):
            raise InputError(f"the price of {self.name!r} must be a positive number")
        if not (0 < self.low <= self.high < 1 or self.low == self.high == 0):
            raise InputError(f"the discount of {self.name!r} is outside (0, 1)")

    @property
    def bargains(self) -> bool:
        return self.high > 0


@dataclass(frozen=True)
class Terms:
    """Every CDN's offer. If any offer is a range, the CDNs share one discount, to be found."""

    offers: tuple[Offer, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.offers) <= MAX_CDNS:
            raise InputError(f"a deal takes 1 to {MAX_CDNS} CDNs, not {len(self.offers)}")
        if len({CP, *self.names}) <= len(self.offers):
            raise InputError(f"the CDNs' names must differ from each other and from {CP!r}")
        if not self.bargaining:
            raise InputError("every CDN is left out, so there is nobody to bargain with")
        low, high = self.common_range
        if self.is_open and low > high:
            ranges = ", ".join(f"{o.name} {o.low:g} to {o.high:g}" for o in self.bargaining)
            raise InputError(f"the discount ranges do not overlap: {ranges}")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(offer.name for offer in self.offers)

    @property
    def bargaining(self) -> tuple[Offer, ...]:
        """The offers of the CDNs that take part."""
        return tuple(offer for offer in self.offers if offer.bargains)

    @property
    def is_open(self) -> bool:
        """Whether the discount is still to be chosen."""
        return any(offer.low < offer.high for offer in self.offers)

    @property
    def common_range(self) -> tuple[float, float]:
        return max(o.low for o in self.bargaining), min(o.high for o in self.bargaining)

    def discounts(self, common: float | None = None) -> tuple[float, ...]:
        """Each CDN's discount: ``common`` if given, else its own fixed one; 0 if it is left out."""
        return tuple(
            common if common is not None and offer.bargains else offer.low for offer in self.offers
        )

    def with_discount(self, discount: DiscountSpec | None) -> "Terms":
        """These terms under ``--discount``. ``auto`` keeps the ranges that they already state."""
        if discount is None:
            return self
        low, high = parse_discount(discount)
        is_auto = str(discount).strip().lower() == "auto"
        return Terms(
            tuple(
                offer
                if not offer.bargains or (is_auto and offer.low < offer.high)
                else replace(offer, low=low, high=high)
                for offer in self.offers
            )
        )

    def without(self, names: Iterable[str]) -> "Terms":
        """These terms with some CDNs left out."""
        names = set(names)
        if unknown := sorted(names - set(self.names)):
            raise InputError(f"no CDN is named {unknown[0]!r}; there are {', '.join(self.names)}")
        return Terms(
            tuple(replace(o, low=0.0, high=0.0) if o.name in names else o for o in self.offers)
        )


def reported_discount(terms: Terms, discounts: tuple[float, ...]) -> float | dict[str, float]:
    """The ``discount`` of a summary: one number if the CDNs share it, else one for each name."""
    agreed = {name: value for name, value in zip(terms.names, discounts, strict=True) if value}
    return next(iter(agreed.values())) if len(set(agreed.values())) == 1 else agreed
