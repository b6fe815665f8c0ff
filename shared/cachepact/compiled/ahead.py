"""Compiling kernels before they are called, in several processes at once.

Numba compiles on one core. Processes that want the same kernels share the work through the store:
each takes the next kernel that no other has claimed.
"""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import cast

from cachepact.compiled import Kernel, preparing, tell, thread_count
from cachepact.compiled.dispatch import PORTABLE
from cachepact.compiled.store import PACKAGE, kernel_sources
from cachepact.errors import CachepactError

_KERNELS_PER_HELPER = 4
"""A process takes as long to start as a few kernels take to compile."""
_MOST_HELPERS = 4


def all_kernels() -> list[Kernel]:
    names = (path.relative_to(PACKAGE.parent).with_suffix("").parts for path in kernel_sources())
    modules = [importlib.import_module(".".join(name).removesuffix(".__init__")) for name in names]
    found = (each for module in modules for each in vars(module).values())
    return list(dict.fromkeys(each for each in found if isinstance(each, Kernel)))


def compile_all(*, portable: bool = False) -> list[Path]:
    """Store every signature of every kernel, and return the folders that hold them.

    Args:
        portable: For any processor of this architecture, in place of this one.
    """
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


def share(kernels: Iterable[object]) -> None:
    """Compile those of these kernels that are neither stored nor claimed by another process."""
    for each in _missing(kernels):
        each.entry.make(each.entry.declared[0])


@contextmanager
def helped(kernels: Iterable[object]) -> Iterator[None]:
    """While the block runs, other cores compile those of these kernels that are not stored."""
    missing = [each for each in _missing(kernels) if each.entry.store.folder]
    count = min(thread_count() - 1, len(missing) // _KERNELS_PER_HELPER, _MOST_HELPERS)
    with ExitStack() as stack:
        for _ in range(count):
            tell(kept=True)
            names = [f"{each.__module__}:{each.__qualname__}" for each in missing]
            with suppress(OSError):  # This process compiles whatever a helper does not.
                stack.enter_context(_helper(names, {}))
        yield


def _missing(kernels: Iterable[object]) -> list[Kernel]:
    with preparing():
        given = cast(Iterable[Kernel], kernels)
        return [each for each in given if not each.entry.is_stored(each.entry.declared[0])]


@contextmanager
def _helper(words: list[str], variables: Mapping[str, str]) -> Iterator["subprocess.Popen[str]"]:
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
    """A helper's part: ``all``, ``check``, or the names of kernels."""
    if words[0] not in ("all", "check"):
        names = (word.split(":") for word in words)
        share(getattr(importlib.import_module(module), name) for module, name in names)
        return
    for entry in (each.entry for each in all_kernels()):
        for signature in entry.declared:
            if words[0] == "all":
                entry.make(signature)
            elif not entry.is_stored(signature):
                entry.compile(signature)
                if not entry.is_stored(signature):
                    sys.exit(f"{entry.store.folder} cannot be written; is its disk full?")
