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

    Never add ``fastmath``. Freshly compiled and cached code then round differently, and a restarted
    agent would not repeat its answers.
    """
    try:
        return cast(_F, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
    except RuntimeError:  # No folder is writable: compile in every process.
        return cast(_F, numba.njit(function, nogil=True, error_model="numpy"))


def thread_count() -> int:
    """``CACHEPACT_THREADS``, or else the cores that this process may use."""
    setting = os.environ.get("CACHEPACT_THREADS")
    if not setting:
        return int(numba.config.NUMBA_DEFAULT_NUM_THREADS)
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"CACHEPACT_THREADS must be a whole number from 1, not {setting!r}")
    return int(setting)
