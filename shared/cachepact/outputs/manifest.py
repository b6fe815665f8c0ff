"""Which files in a folder cachepact wrote.

Each folder that it writes gets a manifest, with the kind of output and the SHA-256 of each file.
The first release wrote none, so its results are recognised by their summary or their agreement.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

MANIFEST = ".cachepact.json"
SUMMARY, AGREEMENT, TRANSCRIPT = "summary.json", "agreement.json", "transcript.bin"
INVOICE = "statement.json"
DOCUMENTS = (AGREEMENT, INVOICE)
"""The files that hold signatures, without which those beside them do not verify."""
PREVIOUS = "previous"
RENEWAL = "renewal.json"
"""The copy, beside an agreement, of the later agreement that has ended it."""
STATE = "state"
"""The folder, inside a process's output, that holds what resumes it."""
STATE_FILES = ("agent.json", "checkpoint.bin", "disclosure.bin", "record.bin")
PRECEDENT = "precedent.npz"
"""The file in the mediator's results from which the next negotiation can warm-start."""
BID = "bid"
"""The file in an agent's results that holds its last sealed bid."""
_LATER_FILES = ("audience.csv", "catalogue.csv", "discounted.csv", PRECEDENT, BID)
RESULT_FILES = (
    SUMMARY,
    AGREEMENT,
    *_LATER_FILES,
    "placement.csv",
    "placement_changes.csv",
    "policy.csv",
    "recommendations.csv",
    "report.html",
    "transcoders.csv",
)
NEGOTIATION_FILES = (
    *RESULT_FILES,
    RENEWAL,
    TRANSCRIPT,
    *(f"{STATE}/{name}" for name in STATE_FILES),
)

_FORMAT = 1
_INPUT_TABLES = {"users", "scores", "caches", "links"}
_NO_PLACEMENT = ("ccr", "dcr", "compare", "replay", "reproduce", "sweep")


class Entry(NamedTuple):
    """A file's digest, and the kind of output that it belongs to, such as results or scenario."""

    kind: str
    sha256: str


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_manifest(folder: Path) -> dict[str, Entry]:
    """Return the entries by file name. A manifest that is missing, damaged or newer has none."""
    content = _json_object(folder / MANIFEST)
    try:
        files = content["files"] if content["format"] == _FORMAT else {}
        return {name: Entry(str(e["kind"]), str(e["sha256"])) for name, e in files.items()}
    except (KeyError, TypeError, AttributeError):
        return {}


def write_manifest(folder: Path, entries: Mapping[str, Entry]) -> None:
    files = {name: entry._asdict() for name, entry in sorted(entries.items())}
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format": _FORMAT, "files": files}, indent=2)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def holds_inputs(folder: Path) -> bool:
    return any(path.name.lower().partition(".")[0] in _INPUT_TABLES for path in folder.glob("*"))


def is_result(path: Path) -> bool:
    """Tell whether cachepact put a result of this name here. It may have been edited since."""
    folder, name = path.parent, path.name
    entries = read_manifest(folder)
    if name in entries:
        return entries[name].kind != "scenario"
    if name in STATE_FILES or (name == TRANSCRIPT and (folder / STATE).is_dir()):
        return True
    if name in (AGREEMENT, "policy.csv") and "seals" in _json_object(folder / AGREEMENT):
        return True
    if name == RENEWAL:  # A later negotiation leaves it here, so no manifest lists it.
        return "seals" in _json_object(path)
    if name in _LATER_FILES:  # The first release wrote none.
        return _json_object(folder / AGREEMENT).get("format") not in (None, 1)
    summary = _json_object(folder / SUMMARY)
    if SUMMARY in entries or not {"format", "method", "status"} <= summary.keys():
        return False
    if name.startswith(("placement", "transcoders")):
        return summary["method"] not in _NO_PLACEMENT and not holds_inputs(folder)
    if name in (TRANSCRIPT, "log.jsonl", AGREEMENT):
        return "rounds" in summary
    return name in RESULT_FILES or path.stem in summary.get("headlines", ())


def invoice_files(folder: Path) -> set[str]:
    """Name the files that the statement in ``folder`` is verified with, if there is one."""
    bill = _json_object(folder / INVOICE).get("bill")
    tables = bill.get("tables") if isinstance(bill, dict) else None
    if not isinstance(tables, dict):
        return set()
    return {INVOICE, SUMMARY, *tables} & {path.name for path in folder.iterdir()}


def _json_object(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
