"""A state or a precedent as bytes: a NumPy archive of arrays, and a JSON tree that names them."""

import io
import json
import zlib
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile

import numpy as np

from cachepact.errors import CachepactError
from cachepact.protocol.admm import CdnIterate
from cachepact.protocol.messages import Setting
from cachepact.protocol.precedent import Precedent
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.state import FeasibilityCheck, Finding, Outcome, Run, State, Trial
from cachepact.protocol.verdicts import Verdict

STATE_FORMAT = 3
"""Format 1 also stored figures beside the verdict, which follow from the rest of the state. Format
2 lacks the fields of surveys and lags, so those take their defaults. Precedents and outcomes have
no such fields, and are still of format 2."""

_T = TypeVar("_T", State, Precedent, Outcome)

# The stored tags are part of the format, and stay when a class or a field is renamed.
_CLASSES: dict[str, Any] = {
    "Sparse": Sparse,
    "Setting": Setting,
    "Copy": CdnIterate,
    "Screen": FeasibilityCheck,
    "Trial": Trial,
    "Finding": Finding,
    "Run": Run,
    "Outcome": Verdict,
    "State": State,
    "Precedent": Precedent,
    "Award": Outcome,
}
_FIELDS = {
    "stride": "penalty_step",
    "patience": "max_rounds",
    "replacing": "placement_rounds",
    "tightness": "penalty_scale",
    "counts": "is_candidate",
    "copies": "iterates",
    "outcome": "verdict",
}
_TAGS = {own: tag for tag, own in (_CLASSES | _FIELDS).items()}


def dump_state(state: State | Precedent | Outcome) -> bytes:
    arrays: dict[str, Any] = {}

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{id(value)}"
            return {"array": arrays.setdefault(name, (str(len(arrays)), value))[0]}
        if isinstance(value, Sparse):
            value = value.whole()
        if is_dataclass(value):
            content = {
                _TAGS.get(f.name, f.name): tree(getattr(value, f.name)) for f in fields(value)
            }
            return {_TAGS[type(value)]: content}
        if isinstance(value, dict):
            return {"dict": {key: tree(item) for key, item in value.items()}}
        return [tree(item) for item in value] if isinstance(value, tuple) else value

    version = STATE_FORMAT if isinstance(state, State) else 2
    head = json.dumps({"format": version, "state": tree(state)}).encode()
    with io.BytesIO() as file:
        np.savez(file, head=np.frombuffer(head, np.uint8), **dict(arrays.values()))
        arrays.clear()  # `tree` is in a cycle, and would keep them until the collector runs.
        return file.getvalue()


def load_state(data: bytes) -> State:
    return _load(data, State, "the checkpoint")


def load_outcome(data: bytes) -> Outcome:
    """Read the outcome of a sealed negotiation, which is all that its mediator stores."""
    return _load(data, Outcome, "the checkpoint")


def load_precedent(data: bytes) -> Precedent:
    """Read a precedent. Unlike a checkpoint it has no checksum, so the archive's are tested."""
    try:
        is_sound = ZipFile(io.BytesIO(data)).testzip() is None
    except (BadZipFile, EOFError, OSError, RuntimeError, ValueError, zlib.error):
        is_sound = False
    if not is_sound:
        raise CachepactError("it is damaged")
    return _load(data, Precedent, "it")


def _load(data: bytes, expected: type[_T], name: str) -> _T:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(map(build, node)) if isinstance(node, list) else node
        ((kind, content),) = node.items()
        if kind == "array":
            return archive[content]
        content = {key: build(item) for key, item in content.items()}
        if kind == "Outcome":
            return Verdict(content["status"], content["reason"], content["blockers"])
        if kind == "dict":
            return content
        return _CLASSES[kind](**{_FIELDS.get(tag, tag): item for tag, item in content.items()})

    try:
        archive: Any = np.load(io.BytesIO(data), allow_pickle=False)
        head = json.loads(archive["head"].tobytes())
        if head["format"] not in range(1, STATE_FORMAT + 1):
            raise CachepactError(
                f"{name} has state format {head['format']}, and this version of cachepact "
                f"reads up to {STATE_FORMAT}; upgrade it"
            )
        if not isinstance(state := build(head["state"]), expected):
            raise TypeError
    except (BadZipFile, EOFError, IndexError, KeyError, TypeError, ValueError) as error:
        raise CachepactError(f"{name} is damaged") from error
    return state
