"""The files in ``state/`` from which the mediator resumes. Each is replaced atomically and flushed.

``checkpoint.bin`` is a line that gives the format, a line with the SHA-256 of the rest, the
``Record`` as a line of JSON, and the engine's state. After sealed bids the outcome takes the place
of that state, and no bid is stored. ``disclosure.bin`` is the CP's
``Disclosure`` message, which never changes and is therefore written once.

Once the outcome is final, only the record changes. ``record.bin`` then has the latest as JSON,
after a line with the SHA-256 of the checkpoint's first two lines and that JSON.
"""

import hashlib
import os
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from cachepact.errors import InputError
from cachepact.outputs.files import write_durably
from cachepact.protocol.modes import Mode
from cachepact.protocol.state import Outcome, State
from cachepact.protocol.stored import dump_state, load_outcome, load_state
from cachepact.protocol.terms import Offer
from cachepact.runtime.workspace import THROWAWAY

*_EARLIER_FORMATS, _FORMAT = (b"cachepact checkpoint %d" % number for number in (1, 2, 3))


class Record(BaseModel):
    """What the mediator must remember besides the engine's state.

    Attributes:
        negotiation: The negotiation's id.
        blind: Whether it is in blind mode. The prices and clauses are then unknown.
        by_bids: Whether it is by sealed bids.
        bids: Once those have given an outcome, the digest of each party's bid, or none without a
            deal.
        offers: The terms that all parties allow.
        configured: The terms of the mediator's own config. Format 1 lacks them.
        clauses: The period, the currency and the predecessor, as far as they are stated.
        agreement_format: Fixed at the start, since a party signs only one part.
        disclosure: The SHA-256 of ``disclosure.bin``.
        commitments: By party, the keyed hash of the data with which it began.
        setup_bytes: What had crossed the wire before the first round.
        concluded: The outcome is final, whatever ``gap`` and ``max_rounds`` become.
        time: The Unix time in the draft, once a party may have signed it. Format 3 adds it.
        agreement: ``agreement.json``, once all have signed.
        sealed: In blind mode, by party, its sealed copy of it, in hexadecimal.
        released: The parties known to hold the result.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    negotiation: str
    mode: Mode
    blind: bool = False
    by_bids: bool = False
    bids: dict[str, str] | None = None
    penalty: float | None
    offers: tuple[Offer, ...]
    configured: tuple[Offer, ...] | None = None
    clauses: dict[str, str] = {}
    agreement_format: int = 1
    disclosure: str
    commitments: dict[str, str]
    setup_bytes: int
    concluded: bool = False
    time: int | None = None
    agreement: str | None = None
    sealed: dict[str, str] = {}
    released: tuple[str, ...] = ()


class Store:
    def __init__(self, folder: Path) -> None:
        self._checkpoint = folder / "checkpoint.bin"
        self._disclosure = folder / "disclosure.bin"
        self._record = folder / "record.bin"

    def save_disclosure(self, message: bytes) -> str:
        write_durably(self._disclosure, message, mode=0o600)
        return hashlib.sha256(message).hexdigest()

    def save(self, record: Record, state: State | Outcome) -> None:
        line, stored = record.model_dump_json().encode(), dump_state(state)
        checksum = hashlib.sha256(line + b"\n")
        checksum.update(stored)
        head = b"\n".join((_FORMAT, checksum.hexdigest().encode(), line, b""))
        write_durably(self._checkpoint, head, stored, mode=0o600)  # Joining them would copy it.

    def amend(self, record: Record) -> None:
        """Replace the record of the last checkpoint, whose state is large and stays as it is."""
        line = record.model_dump_json().encode()
        write_durably(self._record, self._checksum(line), b"\n", line, mode=0o600)

    def _checksum(self, line: bytes) -> bytes:
        with self._checkpoint.open("rb") as file:
            return hashlib.sha256(file.readline() + file.readline() + line).hexdigest().encode()

    def load(self) -> tuple[Record, State | Outcome, bytes] | None:
        """Read the record, the engine's state and the disclosure, if there is a checkpoint."""
        if not self._checkpoint.exists():
            return None
        try:
            form, checksum, body = self._checkpoint.read_bytes().split(b"\n", 2)
            if form not in (*_EARLIER_FORMATS, _FORMAT):
                raise ValueError("its format is unknown to this version")
            if hashlib.sha256(body).hexdigest().encode() != checksum:
                raise ValueError("it is damaged")
            line, state = body.split(b"\n", 1)
            if self._record.exists():
                checksum, _, line = self._record.read_bytes().partition(b"\n")
                if checksum != self._checksum(line):
                    raise ValueError(f"{self._record.name} is damaged, or of another checkpoint")
            record, disclosure = Record.model_validate_json(line), self._disclosure.read_bytes()
            if hashlib.sha256(disclosure).hexdigest() != record.disclosure:
                raise ValueError(f"{self._disclosure.name} is damaged")
            return record, (load_state if record.bids is None else load_outcome)(state), disclosure
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot resume from {self._checkpoint}: {error}; restore it, or have every party "
                "start afresh with --force"
            ) from None


class _NoStore(Store):
    """A store that writes nothing, for a run that cannot resume. Checkpoints take much time."""

    def save_disclosure(self, message: bytes) -> str:
        return ""

    def save(self, record: Record, state: State | Outcome) -> None:
        pass

    def amend(self, record: Record) -> None:
        pass


def open_store(folder: Path) -> Store:
    return _NoStore(folder) if os.environ.get(THROWAWAY) else Store(folder)
