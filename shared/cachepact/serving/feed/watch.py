"""Calling an object's ``refresh`` once a second, for as long as the object lives."""

import os
import threading
import time
import weakref
from pathlib import Path
from typing import Protocol

SECONDS = 1.0


class Watched(Protocol):
    def refresh(self) -> None: ...

    def _after_fork(self) -> None:
        """Replace the locks, which a thread of the parent may have held."""


_watched: "weakref.WeakSet[Watched]" = weakref.WeakSet()


def stamp_of(path: Path) -> object:
    """Return what changes when a file does, or None if there is none."""
    try:
        own = path.stat()
    except OSError:
        return None
    return own.st_dev, own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns


def watch(target: Watched) -> None:
    """Start a thread for it, here and in every process that is forked from this one."""
    _watched.add(target)
    reference = weakref.ref(target)
    threading.Thread(target=_run, args=(reference,), name="cachepact feed", daemon=True).start()


def _run(reference: "weakref.ref[Watched]") -> None:
    while True:
        time.sleep(SECONDS)
        if (target := reference()) is None:
            return
        target.refresh()
        del target


def _restart() -> None:
    for target in list(_watched):
        target._after_fork()
        watch(target)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart)
