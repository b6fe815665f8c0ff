"""What may be varied, and over which values. This needs no numerical library."""

import math
from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from typing import TypeAlias

from cachepact.errors import InputError

Row: TypeAlias = dict[str, float | str | None]
"""One solution's figures, by column."""

MOST_VALUES = 1_000


class Parameter(StrEnum):
    DISCOUNT = "discount"
    CACHE_SIZE = "cache-size"
    BETA = "beta"
    TOLERANCE = "tolerance"

    @property
    def column(self) -> str:
        return self.value.replace("-", "_")

    @classmethod
    def named(cls, name: object) -> "Parameter":
        for parameter in cls if isinstance(name, str) else ():
            if name in (parameter.value, parameter.column):
                return parameter
        given = repr(name) if isinstance(name, str) else type(name).__name__
        raise InputError(f"a sweep varies one of {', '.join(p.column for p in cls)}, not {given}")


SHARES = (Parameter.DISCOUNT, Parameter.TOLERANCE)
_DEFAULTS = {
    Parameter.DISCOUNT: "0.05:0.5:10",
    Parameter.CACHE_SIZE: "0.25,0.5,0.75,1,1.5,2,3,4",
    Parameter.BETA: "0.01,0.03,0.1,0.3,1,3,10,30",
    Parameter.TOLERANCE: "0,0.01,0.02,0.05,0.1,0.2,0.4",
}


def parse_values(parameter: Parameter, given: Iterable[float] | float | str | None) -> list[float]:
    """Parse ``0.1,0.2,30%``, ``LOW:HIGH:COUNT`` or numbers, and sort them; or raise InputError."""
    given = _DEFAULTS[parameter] if given is None else given
    values = _from_text(given) if isinstance(given, str) else _from_numbers(given)
    is_share, may_be_zero = parameter in SHARES, parameter != Parameter.DISCOUNT
    for value in values:
        if not (0 <= value < (1 if is_share else 1e12) and (value or may_be_zero)):
            span = f"{'[' if may_be_zero else '('}0, {'1' if is_share else '1e12'})"
            advice = "; write 30% as 0.3, or with its % sign" if is_share and value >= 1 else ""
            raise InputError(f"the {parameter} {value:g} is outside {span}{advice}")
    return sorted(set(values))


def _from_numbers(given: Iterable[float] | float) -> list[float]:
    with suppress(TypeError, ValueError):
        if values := [float(one) for one in (given if isinstance(given, Iterable) else [given])]:
            return values
    raise InputError("the values of a sweep must be one or more numbers")


def _from_text(text: str) -> list[float]:
    try:
        if ":" in text:
            *ends, count = text.split(":")
            low, high = map(_number, ends)
            if not 2 <= int(count) <= MOST_VALUES:
                raise ValueError
            steps = int(count) - 1
            return [float(f"{low + (high - low) * k / steps:.12g}") for k in range(steps + 1)]
        return [_number(word) for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"--values takes a list such as 0.1,0.2,0.4, or LOW:HIGH:COUNT with a count from 2 to "
            f"{MOST_VALUES:,}, not {text!r}"
        ) from None


def _number(word: str) -> float:
    value = float(word.strip().replace("%", "e-2"))
    if not math.isfinite(value):
        raise ValueError
    return value
