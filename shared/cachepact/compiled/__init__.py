"""How kernels are compiled and cached, and how many threads run them.

Numba is imported when the first kernel is called. ``dispatch`` then finds its machine code in
``store``, or has ``lowering`` make it for the types in ``signatures``. ``ahead`` compiles kernels
before they are called.
"""

import functools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, cast

from cachepact.errors import InputError

if TYPE_CHECKING:
    from cachepact.compiled.dispatch import Entry

_F = TypeVar("_F", bound=Callable[..., object])

COMPILING = "compiling kernels; later runs reuse them, and `cachepact compile` does it beforehand"
COMPILING_IN_VAIN = (
    "compiling kernels, as every run will: no folder for them is writable; set NUMBA_CACHE_DIR, "
    "or run `cachepact compile` as the owner of the installation"
)


def kernel(function: _F) -> _F:
    """Compile ``function`` on first use. It releases the GIL, so threads can share the work.

    Its annotations are the types for which it is compiled ahead of time, so they must be exact:
    ``Floats`` is a contiguous vector, and ``Matrix`` has two dimensions. An edit to any file that
    uses ``@kernel`` recompiles every kernel, so the constants and named tuples that kernels use
    must be defined in such files.

    Never add ``fastmath``. Freshly compiled and cached code then round differently, and a restarted
    agent would not repeat its answers.
    """
    return cast(_F, Kernel(function))


class Kernel:
    """A function that becomes machine code when Python or another kernel first calls it."""

    __qualname__: str

    def __init__(self, function: Callable[..., object]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self._entry: Entry | None = None

    def __call__(self, *arguments: object, **named: object) -> object:
        return self.entry(*arguments, **named)

    @property
    def entry(self) -> "Entry":
        if self._entry is None:
            with preparing():
                from cachepact.compiled.dispatch import Entry

                self._entry = self._entry or Entry(self.py_func)
        return self._entry

    @property
    def stats(self) -> Any:
        """Numba's counts of the cache's hits and misses."""
        return self.entry.stats

    @property
    def _numba_type_(self) -> Any:
        return self.entry.callee._numba_type_

    def __reduce__(self) -> str:
        return self.__qualname__


class _Process:
    lock = threading.RLock()
    depth = 0
    preparing_seconds = 0.0
    show: Callable[[str], None] = logging.getLogger(__name__).info
    shown = False


@contextmanager
def preparing() -> Iterator[None]:
    """One thread at a time loads or compiles kernels, and ``clock`` stands still meanwhile."""
    with _Process.lock:
        start, _Process.depth = time.perf_counter(), _Process.depth + 1
        try:
            yield
        finally:
            _Process.depth -= 1
            if not _Process.depth:
                _Process.preparing_seconds += time.perf_counter() - start


def clock() -> float:
    """Seconds from some start, without those spent on loading or compiling kernels."""
    with _Process.lock:
        return time.perf_counter() - _Process.preparing_seconds


@contextmanager
def telling(show: Callable[[str], None]) -> Iterator[None]:
    """Call ``show`` once if any thread compiles. Outside such a block, the line is logged."""
    before = _Process.show, _Process.shown
    _Process.show, _Process.shown = show, False
    try:
        yield
    finally:
        _Process.show, _Process.shown = before


def tell(*, kept: bool) -> None:
    """Say that kernels are being compiled, and whether they can be kept."""
    if not _Process.shown:
        _Process.shown = True
        _Process.show(COMPILING if kept else COMPILING_IN_VAIN)


def thread_count() -> int:
    """``CACHEPACT_THREADS``, or else the cores that this process may use."""
    setting = os.environ.get("CACHEPACT_THREADS")
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"CACHEPACT_THREADS must be a whole number from 1, not {setting!r}")
    return int(setting)
