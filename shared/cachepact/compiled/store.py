"""The files that keep the kernels' machine code.

Numba's own files go stale when a callee in another file changes, and cannot be read from a folder
that is not writable. They also have an index that is written before the code, so a failed write
can leave it pointing at an older version's code.
"""

import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.misc.appdirs import AppDirs

PACKAGE = Path(__file__).parents[1]


class Store:
    """A file for each of a kernel's keys: the SHA-256 of the stamp and the code, then the code.

    A file that is stale, cut short or altered fails that check, and counts as absent.

    Attributes:
        folder: Where new code goes, or None if nothing is writable.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        source = Path(function.__code__.co_filename)
        self._name = f"{source.stem}.{function.__name__}"
        self._folders, self.folder = _folders(source.parent)
        self._stamp = _stamp() + hashlib.sha256(source.read_bytes()).digest()

    def load(self, key: object) -> bytes | None:
        for folder in self._folders:
            with suppress(OSError):
                content = self._path(folder, key).read_bytes()
                if content[:32] == self._digest(code := content[32:]):
                    return code
        return None

    def save(self, key: object, code: bytes) -> None:
        """A failure, as on a full disk, only makes the next process compile again."""
        if self.folder is not None:
            partial = self.folder / f"{uuid.uuid4().hex}.tmp"
            try:
                with suppress(OSError):
                    partial.write_bytes(self._digest(code) + code)
                    partial.replace(self._path(self.folder, key))
            finally:
                with suppress(OSError):
                    partial.unlink()

    @contextmanager
    def claim(self, key: object) -> Iterator[bool]:
        """Whether no other process is compiling this code. The claim ends with its process.

        Where files cannot be locked, each process compiles for itself.
        """
        free = True
        with ExitStack() as stack:
            if self.folder is not None:
                try:
                    import fcntl

                    lock = self._path(self.folder, key).with_suffix(".lock")
                    fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                except (ImportError, OSError) as error:
                    free = not isinstance(error, BlockingIOError)
            yield free

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(self._stamp + code).digest()

    def _path(self, folder: Path, key: object) -> Path:
        named = repr((key, sys.implementation.cache_tag)).encode()
        return folder / f"{self._name}.{hashlib.sha256(named).hexdigest()[:16]}.nbc"


@cache
def _folders(sources: Path) -> tuple[list[Path], Path | None]:
    """The folders to read, and the one to write: the first that is writable, which ends the list.

    They are ``NUMBA_CACHE_DIR``, the one beside the source, and the user's cache folder.
    """
    own = f"{sources.name}_{hashlib.sha256(os.fsencode(sources)).hexdigest()[:16]}"
    chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
    users = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)
    # With no home folder, the user's would be one named "~" in the working directory.
    folders = [*chosen, sources / "__pycache__", *([users] if users.is_absolute() else [])]
    for count, folder in enumerate(folders, start=1):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folders[:count], folder
    return folders, None


@cache
def kernel_sources() -> dict[Path, bytes]:
    """The files of the package that have kernels, or that compile them."""
    sources, compilers = {}, str(Path(__file__).parent)
    for folder, subfolders, names in os.walk(PACKAGE):  # Faster than ``rglob``.
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith(".py") and not name.startswith("."):
                path = Path(folder, name)
                if b"@kernel" in (source := path.read_bytes()) or folder == compilers:
                    sources[path] = source
    return sources


@cache
def _stamp() -> bytes:
    versions = repr((numba.__version__, llvmlite.__version__, np.__version__)).encode()
    return hashlib.sha256(versions + b"".join(kernel_sources().values())).digest()
