"""Read a kernel's Numba types from its annotations, and bring its arguments to those types."""

import itertools
from collections.abc import Iterable
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numba
import numpy as np

from cachepact.arrays import as_writable
from cachepact.limits import MAX_CDNS

Signature = tuple[Any, ...]


def signature_of(arguments: Iterable[object]) -> Signature:
    return tuple(map(numba.typeof, arguments))


def declared(function: Any) -> list[Signature]:
    """List the signatures that the annotations allow. A tuple has at most an entry a party."""
    return [signature_of(each) for each in itertools.product(*map(_examples, _hints(function)))]


def as_declared(function: Any, values: Iterable[Any]) -> tuple[Any, ...]:
    """Convert the arguments that would otherwise need code of their own, without copying arrays."""
    return tuple(map(_convert, values, _hints(function)))


@cache
def _hints(annotated: Any) -> list[Any]:
    hints = get_type_hints(annotated, include_extras=True)
    return [hint for name, hint in hints.items() if name != "return"]


def _examples(hint: Any, dimensions: int = 1) -> list[Any]:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _examples(*parts)
    if origin in (Union, UnionType):
        return [example for part in parts for example in _examples(part, dimensions)]
    if hint in (int, float, bool):
        return [hint()]
    if hasattr(hint, "_fields"):
        return [hint(*each) for each in itertools.product(*map(_examples, _hints(hint)))]
    if origin is tuple and parts[-1] is ...:
        return [(each,) * size for each in _examples(parts[0]) for size in range(1, MAX_CDNS + 2)]
    if origin is tuple:
        return list(itertools.product(*map(_examples, parts)))
    scalar = get_args(parts[-1])[0] if get_args(parts[-1]) else parts[-1]
    return [np.empty((1,) * dimensions, scalar)]


def _convert(value: Any, hint: Any) -> Any:
    if isinstance(value, np.ndarray):
        return as_writable(value)
    if hasattr(hint, "_fields"):
        return hint(*as_declared(hint, value))
    if get_origin(hint) is tuple:
        parts = get_args(hint)
        return tuple(map(_convert, value, itertools.repeat(parts[0]) if ... in parts else parts))
    return hint(value) if hint in (int, float, bool) else value
