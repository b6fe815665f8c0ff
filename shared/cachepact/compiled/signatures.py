"""The Numba types that a kernel's annotations declare."""

import itertools
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
from numba.core import types

from cachepact.limits import MAX_CDNS

Signature = tuple[Any, ...]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def declared(function: Callable[..., object]) -> list[Signature]:
    """Every signature that the annotations allow, or none if an argument has no annotation.

    A tuple of any length has at most one entry for each party.
    """
    hints, code = get_type_hints(function, include_extras=True), function.__code__
    names = code.co_varnames[: code.co_argcount]
    return _combinations([hints[name] for name in names]) if set(names) <= set(hints) else []


def _combinations(hints: Any) -> list[Signature]:
    return list(itertools.product(*map(_types, hints)))


def _types(hint: Any, dimensions: int = 1) -> list[Any]:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _types(*parts)
    if hint in _SCALARS:
        return [_SCALARS[hint]]
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return [types.BaseTuple.from_types(each, hint) for each in _combinations(fields)]
    if origin is tuple and parts[-1] is ...:
        lengths = range(1, MAX_CDNS + 2)
        return [types.UniTuple(each, length) for each in _types(parts[0]) for length in lengths]
    if origin is tuple:
        return [types.BaseTuple.from_types(each) for each in _combinations(parts)]
    scalar = get_args(parts[-1])[0] if get_args(parts[-1]) else parts[-1]
    return [types.Array(numba.from_dtype(scalar), dimensions, "C")]


def accepts(wanted: Any, given: Any) -> bool:
    """Whether code for ``wanted`` takes ``given`` as it is: a read-only array, or any number."""
    if isinstance(wanted, types.Array):
        return isinstance(given, types.Array) and bool(given.copy(readonly=False) == wanted)
    if isinstance(wanted, tuple | types.BaseTuple):
        return (
            isinstance(given, tuple | types.BaseTuple)
            and getattr(wanted, "instance_class", None) is getattr(given, "instance_class", None)
            and len(wanted) == len(given)
            and all(map(accepts, wanted, given))
        )
    if wanted == types.float64:
        return isinstance(given, types.Integer | types.Float)
    return isinstance(given, type(wanted))
