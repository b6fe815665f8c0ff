"""A process's output folder: its results, its transcript, and in ``state/`` what resumes it."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cachepact.agreement.document import Agreement
from cachepact.errors import CachepactError, InputError
from cachepact.outputs import files
from cachepact.outputs.manifest import (
    AGREEMENT,
    BID,
    NEGOTIATION_FILES,
    RESULT_FILES,
    STATE,
    STATE_FILES,
    SUMMARY,
    TRANSCRIPT,
    is_result,
)
from cachepact.outputs.page import Section, write_report
from cachepact.outputs.replacing import make_private
from cachepact.reports.outcome import negotiation_page

THROWAWAY = "CACHEPACT_THROWAWAY_KEYS"
"""Set by a launcher whose keys end with its run, so that nothing could resume the negotiation."""
START_ANEW = "for a new negotiation name another --out, or pass --force to move this one aside"


def already_finished(folder: Path) -> str:
    return f"{folder} holds a finished negotiation, so a run would only print it; {START_ANEW}"


class Workspace:
    def __init__(self, folder: Path) -> None:
        self.folder, self.state, self.transcript = folder, folder / STATE, folder / TRANSCRIPT

    def publish(
        self,
        summary: Mapping[str, Any],
        details: Sequence[Section] = (),
        agreement: Agreement | None = None,
        tables: files.Tables | None = None,
        ready: Mapping[str, bytes] | None = None,
        write_bid: Callable[[Path], None] | None = None,
    ) -> None:
        """Durably replace any earlier results.

        Args:
            details: Further sections of the report.
            ready: Further files, by name.
            write_bid: Writes the party's sealed bid at a path.
        """
        with files.atomic_folder(
            self.folder, force=True, replaces=RESULT_FILES, private=True
        ) as staging:
            for name, columns in (tables or {}).items():
                files.write_csv(staging / name, columns)
            if agreement is not None:
                (staging / AGREEMENT).write_text(agreement.text(), encoding="utf-8")
            for name, content in (ready or {}).items():
                (staging / name).write_bytes(content)
            if write_bid:
                write_bid(staging / BID)
            write_report(staging, negotiation_page(summary, details))
            files.write_summary(staging, summary)

    def summary(self) -> dict[str, Any]:
        path = self.folder / SUMMARY
        try:
            summary = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            summary = {}
        if "rounds" not in summary:
            raise InputError(f"{path} is missing, damaged or replaced; {START_ANEW}")
        return summary


def check_workspace(folder: Path, *, afresh: bool = False) -> None:
    """Refuse a folder that holds anything but a negotiation, or that cannot be written."""
    files.recover(folder)
    is_begun = (folder / STATE).is_dir()
    # The first release let a negotiation begin among input tables. It may go on, unless one of
    # them has the name of a result.
    if not is_begun or (folder / "placement.csv").exists():
        files.refuse_inputs(folder)
    files.check_destination(folder, force=afresh or is_begun)
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"cannot write in {nearest}; change `out`")


@contextmanager
def open_workspace(folder: Path, *, afresh: bool) -> Iterator[Workspace]:
    """Hold the folder against other processes. ``afresh`` moves the negotiation in it aside."""
    import fcntl  # Only here, so that the module loads on any system.

    check_workspace(folder, afresh=afresh)
    workspace = Workspace(folder)
    with ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            lock = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove_staging(workspace)
            if afresh:
                with files.atomic_folder(folder, force=True, replaces=NEGOTIATION_FILES):
                    pass  # Nothing takes its place yet.
            workspace.state.mkdir(0o700, exist_ok=True)
        except BlockingIOError:
            raise InputError(f"another process is using {folder}") from None
        except OSError as error:
            raise CachepactError(f"cannot write {folder}: {error.strerror}") from None
        for path in (folder / name for name in NEGOTIATION_FILES):
            if is_result(path):  # The first release left these readable by all.
                make_private(path)
        yield workspace


def _remove_staging(workspace: Workspace) -> None:
    """Remove what a killed process was writing. Earlier releases staged it in hidden files."""
    files.recover(workspace.state)
    for path in (workspace.transcript, *(workspace.state / name for name in STATE_FILES)):
        for hidden in path.parent.glob(f".{path.name}.{'[0-9a-f]' * 12}"):
            hidden.unlink()
