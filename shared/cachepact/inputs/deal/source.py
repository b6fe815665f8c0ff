"""The forms in which a solver takes a deal."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, get_args

from cachepact.bargaining.deal import Deal
from cachepact.errors import InputError
from cachepact.inputs.deal.reader import read_deal
from cachepact.inputs.terms import with_power
from cachepact.protocol.terms import DiscountSpec, Mode

if TYPE_CHECKING:
    from cachepact.inputs.scenarios.deal import DealScenario

DealSource: TypeAlias = "Deal | DealScenario | str | os.PathLike[str]"


def open_deal(
    source: DealSource,
    mode: Mode = "dcr",
    discount: DiscountSpec | None = None,
    without: Iterable[str] = (),
    power: Mapping[str, float] | None = None,
) -> Deal:
    """The deal with all that ``mode`` needs, on terms that the last three arguments amend."""
    check_mode(mode)
    deal = _deal_of(source, mode)
    terms = with_power(deal.terms.without(without or ()).with_discount(discount), power)
    for offer in terms.bargaining if mode == "ccrcache" else ():
        if deal.networks[offer.name].popularity is None:
            raise InputError(
                f"ccrcache needs a popularity table for {offer.name!r}: supply the columns item "
                "and popularity, each item's demand outside recommendations"
            )
    return replace(deal, terms=terms)


def check_mode(mode: object) -> None:
    if mode not in get_args(Mode):
        raise InputError(f"the mode is {' or '.join(map(repr, get_args(Mode)))}, not {mode!r}")


def is_deal(source: object) -> bool:
    """Whether it is a deal in memory, or a scenario of one."""
    if isinstance(source, Deal):
        return True
    from cachepact.inputs.scenarios.deal import DealScenario  # The ratings are slow to import.

    return isinstance(source, DealScenario)


def _deal_of(source: DealSource, mode: Mode) -> Deal:
    if isinstance(source, str | os.PathLike):
        return read_deal(source, mode)
    if not is_deal(source):
        raise InputError(
            "expected a deal: a folder's path, or what read_deal, make_deal or deal_scenario "
            f"returns; not {type(source).__name__}"
        )
    return source if isinstance(source, Deal) else source.deal()
