"""How kernels are compiled, and how many threads run them."""

import os
from collections.abc import Callable
from typing import TypeVar, cast

import numba

from cachepact.errors import InputError

_F = TypeVar("_F", bound=Callable[..., object])


def kernel(function: _F) -> _F:
    """Compile ``function`` on first use. It releases the GIL, so threads can share the work.

    Numba keeps the machine code beside the source or, if that is read-only, in the user's cache
    folder. It only notices edits to the kernel's own file: after editing a kernel that another
    file's kernels call, delete that file's ``__pycache__``.
    """
    return _compile(function, nogil=True, error_model="numpy")


def summing_kernel(function: _F) -> _F:
    """A kernel whose sums may be taken in any fixed order, so that they use vector instructions."""
    return _compile(function, nogil=True, error_model="numpy", fastmath={"reassoc", "nsz"})


def _compile(function: _F, **options: object) -> _F:
    try:
        return cast(_F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No folder is writable: compile in every process.
        return cast(_F, numba.njit(function, **options))


def thread_count() -> int:
    """``CACHEPACT_THREADS``, or else the cores that this process may use."""
    setting = os.environ.get("CACHEPACT_THREADS")
    if not setting:
        return int(numba.config.NUMBA_DEFAULT_NUM_THREADS)
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"CACHEPACT_THREADS must be a whole number from 1, not {setting!r}")
    return int(setting)
