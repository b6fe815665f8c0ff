"""Fitting glibc's heap to a large negotiation. With another C library these do nothing."""

import ctypes
import os
import sys
from contextlib import suppress

LARGE_BYTES = 3 << 29
"""Below this peak a process keeps its freed pages, since taking them again costs time."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def share_one_arena() -> None:
    """Use one heap for all threads. With one each, a process holds a quarter more memory."""
    _set("MALLOC_ARENA_MAX", _M_ARENA_MAX, 1)


def keep_freed_pages() -> None:
    """Keep the pages that a round frees for the next, which halves the page faults.

    32 MiB is the highest threshold that every glibc takes.
    """
    _set("MALLOC_MMAP_THRESHOLD_", _M_MMAP_THRESHOLD, 32 << 20)
    _set("MALLOC_TRIM_THRESHOLD_", _M_TRIM_THRESHOLD, 1 << 30)


def _set(variable: str, parameter: int, value: int) -> None:
    """Set an option of glibc's allocator, unless the user has set its ``variable``."""
    if sys.platform == "linux" and variable not in os.environ:
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(parameter, value)


def release_if_large() -> None:
    """Give freed pages back. The processes take turns, so on one host the next can use them."""
    if sys.platform == "linux":
        import resource

        if 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > LARGE_BYTES:
            with suppress(AttributeError):
                ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
