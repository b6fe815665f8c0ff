"""Indexing a large policy with NumPy, and keeping its sorted rows for the next start.

The kept rows are never trusted. Each start hashes them as the agreement does, and uses them only if
that gives the signed digest. They save only the parsing and the sorting. Their file is named after
the SHA-256 of ``policy.csv``, so a changed table finds none, and is read and refused as ever.

After ``_FORMAT``, the file has the lengths of seven little-endian arrays, and then those: the edges
of the users' names, the edges of the items' names, where each user's rows start, the probabilities,
the items' codes, and the two texts.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cachepact.agreement.coded import CodedRows, text_of
from cachepact.agreement.digests import buffer_of, digest
from cachepact.agreement.tables import POLICY
from cachepact.agreement.verification import signed_rows
from cachepact.arrays import Ints, owners
from cachepact.errors import CachepactError
from cachepact.formats.tables.arrow import mask_of
from cachepact.outputs.files import write_durably
from cachepact.outputs.manifest import file_digest
from cachepact.outputs.notices import warn_user
from cachepact.protocol.places import PLACES_FORMAT
from cachepact.serving.index import Index, index_rows
from cachepact.serving.orders import SUM_SLACK

_FORMAT = b"cachepact policy index 1"
_TYPES = ("<i8", "<i8", "<i8", "<f8", "<i4", "u1", "u1")
_MOST_KEPT = 4


def index_coded(rows: CodedRows, allows_places: bool) -> Index:
    """Check a policy's rows as ``index_rows`` does, and return their index."""
    (user, item), (chances,), starts = rows.codes, rows.numbers, _starts(rows)
    with np.errstate(all="ignore"):
        totals = np.add.reduceat(chances, starts[:-1])
        is_bad = ~(np.abs(totals - totals.round()) <= SUM_SLACK) | (totals < 0.5)
    is_bad[user[(chances < 0) | (chances > 1 + SUM_SLACK)]] = True
    is_bad[user[1:][(user[1:] == user[:-1]) & (item[1:] == item[:-1])]] = True
    index = _index(rows, starts, np.where(is_bad, 0, totals), allows_places)
    for at in np.flatnonzero(is_bad):
        index.check_user(int(at))
    index.check_places()
    return index


def signed_index(folder: Path, signed: str, agreement_format: int) -> Index:
    """Return the index of the policy whose digest is ``signed``, from the kept rows if it can."""
    allows_places, path = agreement_format >= PLACES_FORMAT, None
    with suppress(OSError, RuntimeError):  # The user may have no home folder.
        fields = (file_digest(folder / POLICY.file), signed, str(agreement_format))
        path = _folder() / f"{digest('policy index', *map(str.encode, fields))}.index"
    if path and (kept := read_kept(path, signed, agreement_format)):
        return kept
    rows = signed_rows(folder, POLICY, signed, agreement_format)
    if isinstance(rows, list):
        return index_rows(rows, allows_places)
    index = index_coded(rows, allows_places)
    try:
        if path is None:
            raise CachepactError("this user has no home folder")
        _keep(path, rows)
    except (CachepactError, OSError) as error:
        warn_user(
            f"the policy's index is not kept, so each start is as slow as this one: {error}. Set "
            "XDG_CACHE_HOME to a folder that can be written."
        )
    return index


def read_kept(path: Path, signed: str, agreement_format: int) -> Index | None:
    """Return the index in a file, or None unless it holds exactly the rows that were signed."""
    try:
        user_edges, item_edges, starts, chances, codes, user_text, item_text = _arrays(path)
        users, items = _strings(user_edges, user_text), _strings(item_edges, item_text)
        # The digest would not show a user who is split in two, or one with no rows.
        is_whole = (
            len(starts) == len(users) + 1
            and (starts[0], starts[-1], len(chances)) == (0, len(codes), len(codes))
            and (starts[:-1] < starts[1:]).all()
            and mask_of(pc.less(users[:-1], users[1:])).all()
        )
        if not is_whole:
            return None
        rows = CodedRows(POLICY, (users, items), (owners(starts), codes), (chances,))
        if rows.digest(agreement_format) != signed:
            return None
    except (OSError, ValueError, IndexError, OverflowError, pa.ArrowException):
        return None
    with suppress(OSError):
        os.utime(path)
    totals = np.add.reduceat(chances, starts[:-1])
    return _index(rows, starts, totals, agreement_format >= PLACES_FORMAT)


def _index(rows: CodedRows, starts: Ints, totals: NDArray[Any], allows_places: bool) -> Index:
    users, items = rows.labels
    names, edges = text_of(users)
    return Index(
        bytes(names),
        _view(edges),
        _view(starts),
        _view(rows.codes[1]),
        _view(rows.numbers[0]),
        tuple(items.to_pylist()),
        round(totals.max()),
        allows_places and bool(mask_of(pc.ends_with(users, "%)")).any()),
    )


def _view(array: NDArray[Any]) -> Any:
    """Return a sequence of Python's own numbers, which are faster than NumPy's one at a time."""
    kind: Any = array.dtype.char
    return np.ascontiguousarray(array, kind).data.cast("B").cast(kind)


def _starts(rows: CodedRows) -> Ints:
    user = rows.codes[0]
    return np.concatenate([[0], np.flatnonzero(user[1:] != user[:-1]) + 1, [len(user)]])


def _folder() -> Path:
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "cachepact", "policies")


def _keep(path: Path, rows: CodedRows) -> None:
    """Write the rows for their owner alone, and delete all but the files last used."""
    texts, edges = zip(*map(text_of, rows.labels), strict=True)
    arrays = (*edges, _starts(rows), *rows.numbers, rows.codes[1], *map(np.asarray, texts))
    lengths = buffer_of(np.array([len(own) for own in arrays]), "<i8")
    parts: list[Any] = [_FORMAT, lengths, *map(buffer_of, arrays, _TYPES)]
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    write_durably(path, *parts, mode=0o600)
    with suppress(OSError):
        kept = sorted(path.parent.glob("*.index"), key=lambda own: own.stat().st_mtime)
        for old in kept[:-_MOST_KEPT]:
            old.unlink()


def _arrays(path: Path) -> list[NDArray[Any]]:
    """Read the file into memory. A mapped one could change after it has been verified."""
    content, arrays = np.fromfile(path, np.uint8), []
    if bytes(content[: len(_FORMAT)]) != _FORMAT:
        raise ValueError
    lengths = np.frombuffer(content, "<i8", len(_TYPES), len(_FORMAT))
    if lengths.min() < 0:
        raise ValueError
    at = len(_FORMAT) + lengths.nbytes
    for kind, length in zip(_TYPES, lengths.tolist(), strict=True):
        arrays.append(np.frombuffer(content, kind, length, at))
        at += arrays[-1].nbytes
    return arrays


def _strings(edges: Ints, text: NDArray[np.uint8]) -> pa.Array:
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(text)]
    strings = pa.Array.from_buffers(pa.large_string(), len(edges) - 1, buffers)
    strings.validate(full=True)
    return strings
