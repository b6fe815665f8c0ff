"""An agent's files: the record that it keeps across a restart, its transcript and its results."""

import secrets
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from cachepact.agreement.document import Agreement
from cachepact.agreement.drafting import signed_tables
from cachepact.agreement.transcript import Transcript
from cachepact.errors import InputError
from cachepact.inputs.deal.legend import party_titles
from cachepact.outputs.files import write_durably
from cachepact.outputs.manifest import PREVIOUS, STATE
from cachepact.protocol.terms import CP
from cachepact.reports.labels import Legend
from cachepact.reports.party import party_sections
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.agent.role import Review, Role
from cachepact.runtime.events import emit
from cachepact.runtime.heap import release_if_large
from cachepact.runtime.metrics import Meters
from cachepact.runtime.summary import undecided
from cachepact.runtime.wire.encryption import public_key_of
from cachepact.runtime.wire.exchanges import read_round_trips
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.workspace import Workspace

_RECORD = "agent.json"


class AgentRecord(BaseModel):
    """What an agent must remember across a restart. It is kept in ``state/agent.json``.

    Attributes:
        format: The formats differ in what ``commitment`` covers: 2 has another fingerprint of the
            data than 1, and 3 adds the unit of size.
        nonce: Salts this agent's part of the agreement.
        secret: In blind mode, what its keys and the order are derived from. It is erased once the
            negotiation has finished.
        public_key: The public half of its encryption key, by which the mediator knows it.
        time: The Unix time by which the handover of a renewal is set.
        negotiation: The id that the agent is bound to, from its first round on.
        commitment: The keyed hash of the data and terms with which it entered that round.
        asked: In a sealed negotiation, the digest of each request that it has answered.
        shown: The digest of each policy that it has been shown there.
        signed: The ``Part.commitment`` of the one part that it has signed, with any bid's digest.
        finished: The final result is in the folder.
        released: The mediator knows that this agent holds the result.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Literal[1, 2, 3] = 3
    nonce: str
    secret: str | None = None
    public_key: str | None = None
    time: int = 0
    negotiation: str | None = None
    commitment: str | None = None
    asked: tuple[str, ...] = ()
    shown: tuple[str, ...] = ()
    signed: str | None = None
    finished: bool = False
    released: bool = False


def _write_record(path: Path, record: AgentRecord) -> AgentRecord:
    write_durably(path, record.model_dump_json(indent=2).encode() + b"\n", mode=0o600)
    return record


def _erase_secret(path: Path, record: AgentRecord) -> AgentRecord:
    public = public_key_of(bytes.fromhex(record.secret or "")).hex()
    return _write_record(path, record.model_copy(update={"secret": None, "public_key": public}))


@dataclass(frozen=True)
class PastOpening:
    """How a stored negotiation began. Only a CDN is sent an agenda, and only the CP discloses."""

    negotiation: str
    commitment: str
    agenda: pb.Agenda
    disclosure: pb.Disclosure | None


class AgentStore:
    """An agent's output folder. Each change is on disk before its method returns."""

    def __init__(self, workspace: Workspace, role: Role, config: AgentConfig) -> None:
        self._config = config
        self._workspace, self._role, self.folder = workspace, role, workspace.folder
        self._path, self._publishing = workspace.state / _RECORD, threading.Lock()
        try:
            self.record = AgentRecord.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            self.record = AgentRecord(nonce=secrets.token_hex(32))
            self.amend()
        except (OSError, ValidationError):
            raise InputError(
                f"{self._path} is damaged, or from a later version; --force starts afresh"
            ) from None
        self.summary = workspace.summary() if self.record.finished else None

    @classmethod
    def finished(cls, workspace: Workspace, role: Role, config: AgentConfig) -> Self | None:
        """Open the store of a finished negotiation, if the folder has one. Nothing is written."""
        store = cls(workspace, role, config) if (workspace.state / _RECORD).exists() else None
        return store if store and store.record.finished else None

    @cached_property
    def transcript(self) -> Transcript:
        return Transcript(self._workspace.transcript, stores_messages=True)

    @cached_property
    def meters(self) -> Meters:
        return Meters(self.transcript)

    def amend(self, **changes: object) -> None:
        self.record = _write_record(self._path, self.record.model_copy(update=changes))

    def erase_secrets(self) -> None:
        """Erase the secret of a finished negotiation, and of any that ``--force`` moved aside."""
        if self.record.finished and self.record.secret:
            self.record = _erase_secret(self._path, self.record)
        for path in self.folder.glob(f"{PREVIOUS}/*/{STATE}/{_RECORD}"):
            with suppress(OSError, ValidationError):
                if (record := AgentRecord.model_validate_json(path.read_bytes())).secret:
                    _erase_secret(path, record)

    def secret(self) -> bytes:
        """Return the secret for blind mode, which is drawn once and outlasts a restart."""
        if self.record.secret is None:
            self.amend(secret=secrets.token_hex(32))
        return bytes.fromhex(self.record.secret or "")

    def past_opening(self) -> PastOpening | None:
        """Read from the transcript the opening that the party was bound to, or else the last."""
        if not self._workspace.transcript.exists():
            return None
        past, disclosure = None, None
        for trip in read_round_trips(self._workspace.transcript):
            asked, answer = trip.asked, trip.answer
            if answer.HasField("disclosure"):
                disclosure = answer.disclosure
            elif answer.HasField("ready"):
                negotiation, commitment = asked.header.negotiation, answer.ready.commitment.hex()
                past = PastOpening(negotiation, commitment, asked.open.agenda, disclosure)
            elif past is not None and past.commitment == self.record.commitment:
                break
        return past

    def release(self) -> None:
        if self.record.finished:
            self.amend(released=True)

    def suspend(self, reason: str) -> Mapping[str, Any]:
        """Record the run as undecided, unless it has a result, and return the summary."""
        with self._publishing:
            if self.summary is None:
                self.summary = self._own(undecided(self._config.mode, self.meters.round, reason))
                self._workspace.publish(self.summary)
            return self.summary

    def finish(self, public: Mapping[str, Any], deal: tuple[Agreement, Review] | None) -> None:
        with self._publishing:
            summary = self._own(public)
            if deal is None:
                self._workspace.publish(summary)
            else:
                agreement, review = deal
                agenda, served = review.party.agenda, self._role.served()
                tables = signed_tables(agenda, served, review.policy, billing=agreement.format > 1)
                private = self._role.private_tables(review.party_outcome)
                titles = party_titles(self._config.data, is_cp=self._role.name == CP)
                legend = Legend(titles, summary.get("size_unit"))
                details = party_sections(review.party, review.policy, review.party_outcome, legend)
                release_if_large()  # All parties write at once.
                write_bid = review.bid.write if review.bid else None
                self._workspace.publish(
                    summary, details, agreement, {**tables, **private}, write_bid=write_bid
                )
                self._config.record_renewal(agreement)
            self.amend(finished=public["status"] != "undecided")
            self.erase_secrets()
            self.summary = summary
        emit("finished", f"the results are in {self.folder}", status=public["status"])

    def _own(self, public: Mapping[str, Any]) -> dict[str, Any]:
        config, name = self._config, self._role.name
        stated = config.terms.summary(config.stated_unit)
        chosen = {"outside_option": config.outside_option, "renews": config.follows is not None}
        chosen["sealed"] = config.sealed
        chosen = {key: value for key, value in chosen.items() if value}
        return {**public, **stated, **chosen, "party": name, "bytes": self.transcript.total_bytes}
