"""Moving staged files into a folder that already holds some. The rules:

- A file is deleted only if the manifest shows that the same kind of output wrote it and that it is
  unchanged, or if its replacement has the same bytes.
- An agreement or a statement moves to ``previous/TIME/``, with the files beside it. So does any
  other outdated result, and any file that is in the way of a new one.
- Every other file stays where it is.
- ``previous/TIME/`` appears whole, in one step, before any file leaves. All the old files leave
  before a new one arrives. Signed documents leave first and arrive last, so a part of a set never
  verifies.
- If a step fails or the process is killed, the steps before it are undone: see ``journal``.
"""

import filecmp
import os
import shlex
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from cachepact.errors import CachepactError, InputError
from cachepact.outputs.disk import copy_durably, duplicate, files_in, flush, flush_parents
from cachepact.outputs.journal import Move, move_all
from cachepact.outputs.manifest import (
    AGREEMENT,
    DOCUMENTS,
    MANIFEST,
    PREVIOUS,
    SUMMARY,
    Entry,
    file_digest,
    holds_inputs,
    invoice_files,
    is_result,
    read_manifest,
    write_manifest,
)
from cachepact.outputs.notices import warn_user
from cachepact.outputs.staging import STAGING_PATTERN, clear_abandoned, staging_folder

_OLD, _KEPT = "old", "kept"
_LISTED_FILES = 6


def record(staging: Path, kind: str) -> None:
    """List the staged files in manifests. Those that an inner writer has listed keep their kind."""
    for folder in {staging / name.parent for name in files_in(staging)}:
        entries = read_manifest(folder)
        for path in folder.iterdir():
            if path.is_file() and path.name not in (MANIFEST, *entries):
                entries[path.name] = Entry(kind, file_digest(path))
        write_manifest(folder, entries)


def merge(
    new: Path, folder: Path, kind: str, replaces: Iterable[str], conflicts: Iterable[str]
) -> None:
    """Move the recorded files of ``new``, which lies in a staging folder, into ``folder``, as
    ``atomic_folder`` describes."""
    staging = new.parent
    _claim(staging, folder)
    namesakes = set(_matches(folder, replaces))
    outdated = _outdated(new, folder, namesakes, set(_matches(folder, conflicts)))
    kept = _worth_keeping(new, folder, kind, outdated)
    outdated |= _carry_manifests_over(new, folder, outdated)
    # A document that is written again stays, with its tables, since no copy of it is kept.
    resigned = {n.parent for n in outdated - kept if n.name in DOCUMENTS}
    staying = {n for n in outdated if n.parent in resigned and _is_repeated(new, folder, n)}
    previous, here = _unused_previous(folder), Path(staging.name)
    leaving = [Move(name, here / _OLD / name) for name in outdated - staying]
    arriving = [Move(here / new.name / name, name) for name in set(files_in(new)) - staying]
    steps = [*_by_rank(leaving), *reversed(_by_rank(arriving))]
    if kept:
        (staging / _KEPT).mkdir(0o700)
        for name in kept:
            duplicate(folder / name, staging / _KEPT / name)
        flush_parents(staging / _KEPT, kept)
        steps.insert(0, [Move(here / _KEPT, previous.relative_to(folder))])
    move_all(staging, steps)
    _warn_about_kept(sorted(kept), previous)
    if foreign := sorted(namesakes - outdated):
        warn_user(f"{folder}: left in place, and no part of the new results: {_listed(foreign)}")


def keep_previous(path: Path) -> None:
    """Copy a single file that is about to be replaced, if it exists, to ``previous/TIME/``."""
    if not path.is_file():
        return
    try:
        with staging_folder(path.parent) as staging:
            (staging / _KEPT).mkdir(0o700)
            copy_durably(path, staging / _KEPT / path.name)
            flush(staging / _KEPT)
            previous = _unused_previous(path.parent)
            move = Move(Path(staging.name, _KEPT), previous.relative_to(path.parent))
            move_all(staging, [[move]])
    except OSError as error:
        raise CachepactError(f"cannot keep a copy of {path}: {error.strerror or error}") from error
    _warn_about_kept([Path(path.name)], previous)


def make_private(path: Path) -> None:
    """Leave access to the owner alone, where the file system has modes."""
    with suppress(OSError):
        path.chmod(stat.S_IMODE(path.stat().st_mode) & stat.S_IRWXU)


def _claim(staging: Path, folder: Path) -> None:
    """Raise CachepactError if another process is moving files here, as the sets would mix."""
    clear_abandoned(folder)
    (staging / _OLD).mkdir(0o700)
    for other in folder.glob(STAGING_PATTERN):
        if other.name != staging.name and os.path.lexists(other / _OLD):
            raise CachepactError(
                f"another process is replacing the files in {folder}; "
                f"if it has ended, remove {other}"
            )


def _by_rank(moves: Iterable[Move]) -> list[list[Move]]:
    """Group moves into those of signed documents, of summaries, and of the files they describe."""
    ranks = dict.fromkeys(DOCUMENTS, 0) | {SUMMARY: 1}
    groups: list[list[Move]] = [[], [], []]
    for move in sorted(moves):
        groups[ranks.get(move.source.name, 2)].append(move)
    return groups


def _outdated(staging: Path, folder: Path, namesakes: set[Path], inputs: set[Path]) -> set[Path]:
    """Return the paths that must leave ``folder``. ``namesakes`` have the names of results."""
    results = {name for name in namesakes if is_result(folder / name)}
    in_the_way = set(_in_the_way(staging, folder, Path()))
    for name in in_the_way - inputs - results:
        if name.name == "placement.csv" and holds_inputs(folder / name.parent):
            raise InputError(f"{folder / name} is an input table; name another --out")
    outdated = inputs | results | in_the_way
    for place in {name.parent for name in outdated}:
        statement = {place / name for name in invoice_files(folder / place)}
        if not statement.isdisjoint(outdated):  # It would no longer verify here.
            outdated |= statement
    return outdated


def _matches(folder: Path, patterns: Iterable[str]) -> Iterator[Path]:
    """Yield the files that match, except those in a linked folder, which belong elsewhere."""
    for pattern in patterns:
        for path in folder.glob(pattern):
            name = path.relative_to(folder)
            if path.is_file() and not any((folder / p).is_symlink() for p in name.parents[:-1]):
                yield name


def _in_the_way(staging: Path, folder: Path, within: Path) -> Iterator[Path]:
    for new in (staging / within).iterdir():
        old = folder / (name := within / new.name)
        if new.is_dir() and old.is_dir() and not old.is_symlink():
            yield from _in_the_way(staging, folder, name)
        elif os.path.lexists(old) and new.name != MANIFEST:
            yield name


def _is_repeated(staging: Path, folder: Path, name: Path) -> bool:
    old, new = folder / name, staging / name
    return old.is_file() and new.is_file() and filecmp.cmp(old, new, shallow=False)


def _worth_keeping(staging: Path, folder: Path, kind: str, outdated: set[Path]) -> set[Path]:
    """Return the outdated files that move to ``previous/``, rather than being deleted."""

    def is_disposable(name: Path) -> bool:
        old = folder / name
        if old.is_symlink() or not old.is_file() or name.parent in signed:
            return False
        entry = read_manifest(old.parent).get(name.name)
        if entry is not None and entry.kind in kinds and entry.sha256 == file_digest(old):
            return True
        return _is_repeated(staging, folder, name)

    manifests = [read_manifest(path.parent) for path in staging.rglob(MANIFEST)]
    kinds = {kind, *(entry.kind for entries in manifests for entry in entries.values())}
    documents = (name for name in outdated if name.name in DOCUMENTS)
    signed = {name.parent for name in documents if not _is_repeated(staging, folder, name)}
    return {name for name in outdated if not is_disposable(name)}


def _carry_manifests_over(staging: Path, folder: Path, outdated: set[Path]) -> set[Path]:
    """Stage the entries of the files that stay, and give the manifests that this outdates."""
    places = {name.parent for name in outdated}
    places |= {path.parent.relative_to(staging) for path in staging.rglob(MANIFEST)}
    manifests = set()
    for place in places:
        if outdated.isdisjoint((place, *place.parents)) and (folder / place / MANIFEST).exists():
            manifests.add(place / MANIFEST)
            staying = {
                name: entry
                for name, entry in read_manifest(folder / place).items()
                if place / name not in outdated and (folder / place / name).exists()
            }
            if staying:
                write_manifest(staging / place, staying | read_manifest(staging / place))
                flush(staging / place / MANIFEST)
                with suppress(OSError):
                    shutil.copymode(folder / place / MANIFEST, staging / place / MANIFEST)
    return manifests


def _unused_previous(folder: Path) -> Path:
    time = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}"
    names = (time if n == 1 else f"{time}-{n}" for n in count(1))
    return next(path for name in names if not (path := folder / PREVIOUS / name).exists())


def _warn_about_kept(kept: list[Path], previous: Path) -> None:
    signed = {name.parent for name in kept if name.name == AGREEMENT}
    if signed:
        run = previous / os.path.commonpath(signed) if len(signed) > 1 else previous
        warn_user(
            f"the earlier signed agreement and its files are now in {run}; to check it: "
            f"cachepact verify {shlex.quote(str(run))}"
        )
    if others := [name for name in kept if signed.isdisjoint(name.parents)]:
        warn_user(f"kept the earlier {_listed(others)} in {previous}")


def _listed(names: list[Path]) -> str:
    more = len(names) - _LISTED_FILES
    return ", ".join(map(str, names[:_LISTED_FILES])) + (f" and {more} more" if more > 0 else "")
