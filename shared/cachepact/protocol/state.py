"""All that the mediator remembers between rounds, and its stored form."""

import io
import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Literal, TypeAlias
from zipfile import BadZipFile

import numpy as np

from cachepact.errors import CachepactError
from cachepact.protocol.admm import Copy
from cachepact.protocol.messages import Setting
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Terms, reported_discount

STATE_FORMAT = 1

Status: TypeAlias = Literal["agreed", "no_deal", "undecided"]


@dataclass(frozen=True)
class Screen:
    """A task: ask who could gain at all, and, if the discount is open, at which discounts."""

    any_placement: bool


@dataclass(frozen=True)
class Trial:
    """A task: iterate at given discounts until the gap, a proof of no deal or the patience ends it.

    Attributes:
        discounts: One for each CDN; 0 leaves it out.
        cp_discounts: Those that the CP is asked at, if higher: no deal then covers all between.
        start: From the baseline, warm from the last trial or the best, or where the best stopped.
        replacing: For how many rounds the CDNs re-place their caches before they freeze them.
        tightness: A factor on the first penalties. A looser start strays further from the baseline.
        counts: Whether its result may become the deal. If not, it ends once all would accept.
    """

    discounts: tuple[float, ...]
    gap: float
    patience: int | None = None
    start: Literal["baseline", "last", "best", "resume"] = "baseline"
    replacing: int = 0
    tightness: float = 1.0
    cp_discounts: tuple[float, ...] | None = None
    counts: bool = True


@dataclass(frozen=True)
class Finding:
    """What a task showed.

    Attributes:
        status: For a trial, ``agreed`` if all would accept one of its policies.
        score: That policy's log Nash product, less that of the first such policy in any trial.
        unable: For a screen, the parties that cannot gain at all.
        span: For a screen, the discounts outside which some party cannot gain.
    """

    task: Screen | Trial
    status: Status
    score: float | None = None
    unable: tuple[str, ...] = ()
    span: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """A trial's iteration.

    Attributes:
        basis: The policy for which the CDNs have placed their caches, if not as today.
        policy: Of the CP's proposals that all accept, the one with the least proven ``gap``.
    """

    trial: Trial
    copies: dict[str, Copy]
    rounds: int = 0
    basis: Sparse | None = None
    policy: Sparse | None = None
    gap: float | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a negotiation ended.

    Attributes:
        gap: The proven distance from the best log Nash product, at these discounts and placements.
        settings: The circumstances in which each party accepted the policy.
        history: The gap proven in each round; ``None`` where some party would lose.
        curve: Each discount tried, and its Nash product as a part of the best; 0 without a deal.
        blockers: The CDNs that stand in the way of a deal.
    """

    status: Status
    reason: str
    rounds: int
    history: tuple[float | None, ...]
    discounts: tuple[float, ...]
    settings: dict[str, Setting]
    policy: Sparse | None = None
    gap: float | None = None
    curve: tuple[tuple[float, float], ...] = ()
    blockers: tuple[str, ...] = ()

    def summary(self, terms: Terms, party: str | None = None) -> dict[str, Any]:
        """The keys of ``summary.json``, for the mediator or for one party."""
        discount: float | dict[str, float] | None = None
        if self.policy is not None or not terms.is_open:
            discount = reported_discount(terms, self.discounts)
            if party not in (None, CP) and isinstance(discount, dict):
                discount = discount.get(party)
        summary: dict[str, Any] = {
            "status": self.status,
            "reason": self.reason,
            "gap": self.gap,
            "discount": discount,
            "rounds": self.rounds,
            "history": list(self.history),
        }
        if self.curve:
            summary["curve"] = [{"discount": d, "relative_product": p} for d, p in self.curve]
        if self.blockers:
            summary["blockers"] = list(self.blockers)
        return summary


@dataclass(frozen=True, eq=False)
class State:
    """A negotiation between two rounds.

    Attributes:
        findings: Those of the finished tasks, from which the strategy derives the next task.
        run: The trial under way or, if ``is_running`` is false, the last one.
        best: The trial with the highest Nash product so far, and ``best_score`` its score.
    """

    history: tuple[float | None, ...] = ()
    findings: tuple[Finding, ...] = ()
    run: Run | None = None
    is_running: bool = False
    best: Run | None = None
    best_score: float = 0.0
    outcome: Outcome | None = None

    @property
    def rounds(self) -> int:
        return len(self.history)

    @property
    def leader(self) -> Run | None:
        """The trial whose policy would be signed if the negotiation stopped now."""
        run = self.run
        if self.is_running and run and run.policy is not None and run.trial.counts:
            return run if self.best is None or run.trial.start == "resume" else self.best
        return self.best

    @property
    def gap(self) -> float | None:
        return self.leader.gap if self.leader else None


_STORED = {
    kind.__name__: kind
    for kind in (Sparse, Setting, Copy, Screen, Trial, Finding, Run, Outcome, State)
}


def dump_state(state: State) -> bytes:
    """A NumPy archive: the arrays, and a JSON tree that refers to them by name."""
    arrays: dict[str, Any] = {}

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{id(value)}"
            return {"array": arrays.setdefault(name, (str(len(arrays)), value))[0]}
        if is_dataclass(value):
            content = {field.name: tree(getattr(value, field.name)) for field in fields(value)}
            return {type(value).__name__: content}
        if isinstance(value, dict):
            return {"dict": {key: tree(item) for key, item in value.items()}}
        return [tree(item) for item in value] if isinstance(value, tuple) else value

    head = json.dumps({"format": STATE_FORMAT, "state": tree(state)}).encode()
    file = io.BytesIO()
    np.savez(file, head=np.frombuffer(head, np.uint8), **dict(arrays.values()))
    return file.getvalue()


def load_state(data: bytes) -> State:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(map(build, node)) if isinstance(node, list) else node
        ((kind, content),) = node.items()
        if kind == "array":
            return archive[content]
        content = {key: build(item) for key, item in content.items()}
        return content if kind == "dict" else _STORED[kind](**content)

    try:
        archive = np.load(io.BytesIO(data), allow_pickle=False)
        head = json.loads(archive["head"].tobytes())
        if head["format"] != STATE_FORMAT:
            raise CachepactError(
                f"the checkpoint has state format {head['format']}, and this version of cachepact "
                f"reads {STATE_FORMAT}; upgrade it"
            )
        state: State = build(head["state"])
    except (BadZipFile, EOFError, IndexError, KeyError, TypeError, ValueError) as error:
        raise CachepactError("the checkpoint is damaged") from error
    return state
