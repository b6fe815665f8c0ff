"""Keeping glibc's heap small in a large negotiation. With another C library these do nothing."""

import ctypes
import os
import sys
from contextlib import suppress

LARGE_BYTES = 2 << 30
"""Below this peak a process keeps its freed pages, since taking them again costs time."""

_M_ARENA_MAX = -8


def share_one_arena() -> None:
    """With a heap for each thread, a process holds on to a quarter more memory."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_if_large() -> None:
    """Give freed pages back. The processes take turns, so on one host the next can use them."""
    if sys.platform == "linux":
        import resource

        if 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > LARGE_BYTES:
            with suppress(AttributeError):
                ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
