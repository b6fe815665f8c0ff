"""Arguments that come as values from Python, or as text from the command line.

A number may be typed as ``0.25``, ``0,25``, ``25%`` or ``$0.25``. Each function raises
``InputError`` for a bad value, and its message names the command's option.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

from cachepact.errors import InputError
from cachepact.formats.paths import scheme_of
from cachepact.formats.text.numerals import read_number
from cachepact.outputs.notices import warn_user

AnyPath: TypeAlias = str | os.PathLike[str]
Number: TypeAlias = float | str
ByLocation: TypeAlias = Number | Mapping[str, Number] | Sequence[str] | None
Time: TypeAlias = date | str
Progress: TypeAlias = Callable[[int, int], None]
"""Is called with the bytes of the logs that have been read, and with those of them all."""


def number_of(given: Number | None, option: str) -> float | None:
    if given is None:
        return None
    text = str(given)
    point, comma, _ = read_number(text.strip())
    value = comma if point is None else point
    if value is None or not math.isfinite(value) or ("," in text and comma not in (None, value)):
        raise InputError(f"{option} takes a number such as 0.25, not {given!r}")
    return value


def positive_of(given: Number | None, option: str) -> float | None:
    if (value := number_of(given, option)) is not None and value <= 0:
        raise InputError(f"{option} must be above 0, not {given!r}")
    return value


def share_of(given: Number | None, option: str) -> float | None:
    if (value := number_of(given, option)) is not None and not 0 <= value <= 1:
        raise InputError(f"{option} must be from 0 to 1, not {given!r}; write 30% as 0.3 or 30%")
    return value


def check_whole(given: object, option: str, low: int, high: float = math.inf) -> None:
    """Refuse anything but None or a whole number from ``low`` to ``high``."""
    if given is not None and not (isinstance(given, Integral) and low <= int(given) <= high):
        limit = "" if high == math.inf else f" to {high:,}"
        raise InputError(f"{option} takes a whole number from {low}{limit}, not {given!r}")


def text_of(given: object) -> str | None:
    return None if given is None else str(given)


def list_of(given: object) -> list[Any]:
    """Return one value, several or None as a list. A table counts as one value."""
    if given is None:
        return []
    is_one = isinstance(given, str | Mapping) or hasattr(given, "columns")
    return list(given) if isinstance(given, Iterable) and not is_one else [given]


def paths_among(sources: Iterable[object]) -> list[Path]:
    """Return the resolved paths of the sources that are neither in memory nor in a bucket."""
    named = (own for own in sources if isinstance(own, str | os.PathLike))
    return [Path(own).resolve() for own in named if not scheme_of(own)]


def warn_ignored(cause: str, **options: object) -> None:
    """Warn that each option that is given has no effect."""
    for name, value in options.items():
        if value is not None:
            warn_user(f"--{name.replace('_', '-')} is ignored, as {cause}.")
