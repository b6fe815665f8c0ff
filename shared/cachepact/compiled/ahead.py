"""Compiling kernels before they are called, in several processes at once.

Numba compiles on one core. Processes that want the same kernels share the work through the store:
each takes the next kernel that no other has claimed.
"""

import gc
import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cachepact.compiled import Kernel, preparing, tell, thread_count
from cachepact.errors import CachepactError

_KERNELS_PER_HELPER = 4
"""A process takes as long to start as a few kernels take to compile."""
_MOST_HELPERS = 4


def all_kernels(*scopes: str) -> list[Kernel]:
    """The kernels of these packages or modules, or of these full names. By default, all."""
    from cachepact.compiled.store import PACKAGE, kernel_sources  # It imports Numba.

    def is_within(inner: str, outer: str) -> bool:
        return f"{inner}.".startswith(f"{outer}.")

    paths = (path.relative_to(PACKAGE.parent).with_suffix("") for path in kernel_sources())
    modules = [".".join(path.parts).removesuffix(".__init__") for path in paths]
    return [
        each
        for scope in scopes or ["cachepact"]
        for module in modules
        if is_within(module, scope) or module == scope.rpartition(".")[0]
        for name, each in vars(importlib.import_module(module)).items()
        if isinstance(each, Kernel) and each.__module__ == module
        if is_within(f"{module}.{name}", scope)
    ]


def compile_all(*, portable: bool = False) -> list[Path]:
    """Store every signature of every kernel, and return the folders that hold them.

    Args:
        portable: For any processor of this architecture, in place of this one.
    """
    from cachepact.compiled.dispatch import PORTABLE

    kernels = all_kernels()
    folders = [each.entry.store.folder for each in kernels]
    if None in folders:
        raise CachepactError(
            "no folder for the kernels is writable; run this as the owner of the installation, "
            "or set NUMBA_CACHE_DIR"
        )
    variables = PORTABLE if portable else {}
    # The last process waits for any other that holds a claim, and checks that all was stored.
    for task, count in (("all", min(thread_count(), _MOST_HELPERS)), ("check", 1)):
        with ExitStack() as stack:
            helpers = [stack.enter_context(_helper([task], variables)) for _ in range(count)]
            for helper in helpers:
                if (complaint := helper.communicate()[1].strip()) and helper.returncode:
                    raise CachepactError(f"the kernels could not be compiled: {complaint}")
                if helper.returncode:
                    raise CachepactError(f"the compiler ended with status {helper.returncode}")
    return sorted({folder for folder in folders if folder})


def share(*scopes: str) -> None:
    """Compile the outermost of ``all_kernels`` that no other process has stored or claimed.

    Other threads wait for the end. Waiting for a claimed kernel instead would leave a core idle.
    """
    with preparing():
        for each in _missing(scopes):
            each.entry.make(each.entry.declared[0])


def share_until(is_due: Callable[[], bool], *scopes: str) -> None:
    """As ``share``, but only in spare time: the smallest first, so that it can stop soon."""
    for each in [] if is_due() else reversed(_missing(scopes)):
        if is_due() or not each.entry.store.folder:
            return
        each.entry.make(each.entry.declared[0])


@contextmanager
def helped(*scopes: str) -> Iterator[None]:
    """While the block runs, other cores ``share`` the compiling of these kernels.

    A thread finds out which are missing, so Numba is imported while the block reads its input.
    """
    spare = min(thread_count() - 1, _MOST_HELPERS)

    def start() -> None:
        missing = [each for each in _missing(scopes) if each.entry.store.folder]
        for _ in range(min(spare, len(missing) // _KERNELS_PER_HELPER)):
            tell(kept=True)
            helpers.enter_context(_helper(scopes, {}))

    with ExitStack() as helpers, ThreadPoolExecutor(1) as beside:
        if spare:
            beside.submit(start)  # If that fails, this process compiles what it needs.
        yield


def _missing(scopes: Sequence[str]) -> list[Kernel]:
    """The kernels that no other calls and that are not stored, the largest first."""
    with preparing():
        kernels = all_kernels(*scopes)
        inner = {callee for each in kernels for callee in _callees(each)}
        outer = sorted((each for each in kernels if each not in inner), key=_size, reverse=True)
        return [each for each in outer if not each.entry.is_stored(each.entry.declared[0])]


def _callees(kernel: Kernel) -> list[Kernel]:
    found = map(kernel.py_func.__globals__.get, kernel.py_func.__code__.co_names)
    return [each for each in found if isinstance(each, Kernel) and each is not kernel]


def _size(kernel: Kernel) -> int:
    return len(kernel.py_func.__code__.co_code) + sum(map(_size, _callees(kernel)))


@contextmanager
def _helper(
    words: Sequence[str], variables: Mapping[str, str]
) -> Iterator["subprocess.Popen[str]"]:
    """A process that runs ``work`` on these words, and ends with the block."""
    script = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as a; a.work(sys.argv[1:])"
    with subprocess.Popen(
        [sys.executable, "-c", script, *words],
        env={**os.environ, **variables},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def work(words: Sequence[str]) -> None:
    """A helper's part: ``all``, ``check``, or the scopes to share."""
    if (task := words[0]) not in ("all", "check"):
        gc.disable()
        share(*words)
        return
    for entry in (each.entry for each in all_kernels()):
        for signature in entry.declared:
            if task == "all":
                entry.make(signature)
            elif not entry.is_stored(signature):
                entry.compile(signature)
                if not entry.is_stored(signature):
                    sys.exit(f"{entry.store.folder} cannot be written; is its disk full?")
