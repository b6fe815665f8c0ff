"""Writing results so that a reader sees all of a file or folder, or none of it."""

import csv
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cachepact.errors import CachepactError, InputError

SUMMARY_FORMAT = 1


def check_destination(folder: Path, *, force: bool) -> None:
    """Refuse an output folder that cannot be used. Call this before long work."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    if not force and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; name another folder, or pass --force")


@contextmanager
def atomic_folder(folder: Path, *, force: bool, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty staging folder whose content appears in ``folder`` if the block succeeds.

    Args:
        force: Allow a folder that is not empty. Entries of the same name are replaced, and the
            user's other files stay.
        replaces: Glob patterns for what an earlier run may have left and this one outdates.
    """
    check_destination(folder, force=force)
    folder = folder.resolve()
    existed = folder.is_dir()
    staging = (folder if existed else folder.parent) / f".cachepact-{secrets.token_hex(6)}"
    try:
        staging.mkdir(parents=True)
        yield staging
        if not existed:
            staging.rename(folder)
            return
        fresh = sorted(staging.iterdir(), key=lambda path: path.name == "summary.json")
        outdated = {folder / path.name for path in fresh}
        outdated.update(path for pattern in replaces for path in folder.glob(pattern))
        attic = staging / ".outdated"
        attic.mkdir()
        # The summary leaves first and arrives last, so it never describes a mixed folder.
        for path in sorted(outdated - {staging}, key=lambda path: path.name != "summary.json"):
            if os.path.lexists(path):
                path.rename(attic / secrets.token_hex(6))
        for path in fresh:
            path.rename(folder / path.name)
    except OSError as error:
        raise CachepactError(f"cannot write {folder}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_durably(path: Path, data: bytes, *, mode: int = 0o666) -> None:
    """Replace ``path`` in one step and flush it to disk. On failure the old file stays whole."""
    staging = path.with_name(f".{path.name}.{secrets.token_hex(6)}")
    try:
        with os.fdopen(os.open(staging, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        staging.replace(path)
        parent = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)
    except OSError as error:
        raise CachepactError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        staging.unlink(missing_ok=True)


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    """Write a machine-readable table: ids exact, numbers at full precision."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def summary_text(summary: Mapping[str, Any]) -> str:
    """The content of ``summary.json``, which is also what ``--json`` prints."""
    return json.dumps({"format": SUMMARY_FORMAT, **summary}, indent=2, allow_nan=False) + "\n"


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_durably(folder / "summary.json", summary_text(summary).encode())
