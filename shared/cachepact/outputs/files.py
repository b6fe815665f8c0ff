"""Writing results so that a reader sees all of a file or folder, or none of it."""

import csv
import errno
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from cachepact.errors import CachepactError, InputError
from cachepact.outputs.manifest import NEGOTIATION_FILES, SUMMARY, holds_inputs
from cachepact.outputs.replacing import make_private, merge, record

Tables = Mapping[str, Mapping[str, Iterable[object]]]
"""By file name, the columns of each table."""

SUMMARY_FORMAT = 1
STAGING_PATTERN = ".cachepact-" + "[0-9a-f]" * 12


def check_destination(folder: Path, *, force: bool) -> None:
    """Refuse an output folder that cannot be used. Call this before long work."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    if not force and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; name another folder, or pass --force")


@contextmanager
def atomic_folder(
    folder: Path,
    *,
    force: bool,
    kind: str = "results",
    replaces: Iterable[str] = (),
    conflicts: Iterable[str] = (),
    private: bool = False,
) -> Iterator[Path]:
    """Yield an empty staging folder whose content appears in ``folder`` if the block succeeds.

    Args:
        force: Allow a folder that is not empty. ``replacing`` says what becomes of its files.
        kind: What is being written. Only earlier output of the same kind is ever deleted.
        replaces: Glob patterns for results that this run outdates, if cachepact wrote them.
        conflicts: Glob patterns for files that would be read with the new ones, whoever wrote them.
        private: Only the owner may read the new files.
    """
    check_destination(folder, force=force)
    try:
        existed = folder.is_dir()
        place = folder if existed else folder.resolve().parent
        staging = place.absolute() / f".cachepact-{secrets.token_hex(6)}"
        staging.mkdir(0o700 if private else 0o777, parents=True)
        try:
            yield staging
            record(staging, kind)
            for path in staging.rglob("*") if private else ():
                make_private(path)
            if existed:
                merge(staging, folder, kind, replaces, conflicts)
            else:
                staging.rename(folder.resolve())
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise CachepactError(f"cannot write {folder}: {error.strerror or error}") from error


def refuse_inputs(folder: Path) -> None:
    """Results share names with input tables, so the two never share a folder."""
    if holds_inputs(folder):
        raise InputError(f"{folder} holds input tables; name another --out for the results")


def check_results_destination(folder: Path, *, force: bool) -> None:
    """As ``check_destination``, for a deal or a plan."""
    for place in (folder, folder / "cp", folder / "cdn", *folder.glob("cdn/*/")):
        refuse_inputs(place)
    check_destination(folder, force=force)


def results_folder(
    folder: Path, *, force: bool, subfolders: Iterable[str] = (), conflicts: Iterable[str] = ()
) -> AbstractContextManager[Path]:
    """``atomic_folder`` for a deal or a plan, which outdates any earlier one of either kind: in the
    folder, in those of a negotiation's parties, and in ``subfolders``."""
    check_results_destination(folder, force=force)
    places = ("mediator", "cp", "cdn", "cdn/*", *subfolders)
    inner = [f"{place}/{name}" for place in places for name in (*NEGOTIATION_FILES, "log.jsonl")]
    earlier = [*NEGOTIATION_FILES, *inner]
    return atomic_folder(folder, force=force, replaces=earlier, conflicts=conflicts)


def write_durably(path: Path, *parts: bytes, mode: int = 0o666) -> None:
    """Replace ``path`` in one step and flush it to disk. On failure the old file stays whole."""
    staging = path.with_name(f".{path.name}.{secrets.token_hex(6)}")
    try:
        with open(staging, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        staging.replace(path)
        flush(path.parent)
    except OSError as error:
        raise CachepactError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            staging.unlink()


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of entries, is on disk.

    Windows syncs only what is open for writing. It cannot sync a folder, nor can some mounts.
    """
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not is_folder or error.errno in (errno.EIO, errno.ENOSPC):
            raise


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    """Write a machine-readable table: ids exact, numbers at full precision."""
    with path.open("wb") as file:
        _write_rows(file, columns)


def csv_bytes(columns: Mapping[str, Iterable[object]]) -> bytes:
    """The file that ``write_csv`` would write."""
    _write_rows(file := io.BytesIO(), columns)
    return file.getvalue()


def _write_rows(file: BinaryIO, columns: Mapping[str, Iterable[object]]) -> None:
    from cachepact.outputs.coded_csv import csv_blocks, is_coded  # NumPy is slow to import.

    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(columns)
    if is_coded(columns.values()):
        text.writelines(csv_blocks(list(columns.values())))
    else:
        writer.writerows(zip(*columns.values(), strict=True))
    text.detach()


def spreadsheet_text(name: str) -> str:
    """For a table that is made for spreadsheets, which would run some names as formulas."""
    return f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name


def summary_text(summary: Mapping[str, Any]) -> str:
    """The content of ``summary.json``, which is also what ``--json`` prints."""
    return json.dumps({"format": SUMMARY_FORMAT, **summary}, indent=2, allow_nan=False) + "\n"


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_durably(folder / SUMMARY, summary_text(summary).encode())
