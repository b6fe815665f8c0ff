"""All that the mediator remembers between rounds."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, TypeVar

from cachepact.protocol.admm import CdnIterate
from cachepact.protocol.messages import Setting
from cachepact.protocol.result import Result, Status
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP
from cachepact.protocol.verdicts import Verdict


@dataclass(frozen=True)
class FeasibilityCheck:
    """A task: ask who could gain at all, and, if the discount is open, at which discounts."""

    any_placement: bool


@dataclass(frozen=True)
class Trial:
    """A task: run ADMM at given discounts, until the gap, a proof of no deal or ``max_rounds``.

    Attributes:
        discounts: One for each CDN; 0 leaves it out.
        cp_discounts: Higher ones for the CP alone. No deal then rules out every discount between.
        start: Cold from the ``baseline``; warm from the iterates of the ``last`` or the ``best``
            trial, from the ``precedent``, or from a ``survey`` in its first round; or
            ``resume`` the best trial where it stopped.
        placement_rounds: For how many rounds the CDNs re-place their caches, then freeze them.
        penalty_scale: A factor on a cold start's penalties. Lower ones allow longer first steps.
        is_candidate: Whether its result may become the deal. If not, it only asks if one exists.
        nonlinear: The CDNs that linearise their gains anew at each of the CP's proposals.
        guesses: The ``Setting.guess`` of each first round, in which those CDNs take no tangent.
        lags: For each round after the guesses, they take the tangent only this part of the way
            from today's lists to the CP's proposal.
    """

    discounts: tuple[float, ...]
    gap: float
    max_rounds: int | None = None
    start: Literal["baseline", "last", "best", "precedent", "survey", "resume"] = "baseline"
    placement_rounds: int = 0
    penalty_scale: float = 1.0
    cp_discounts: tuple[float, ...] | None = None
    is_candidate: bool = True
    nonlinear: tuple[str, ...] = ()
    guesses: tuple[float, ...] = ()
    lags: tuple[float, ...] = ()

    @property
    def opening_rounds(self) -> int:
        """The first rounds, which prove no gap because the gains in them are not the final ones."""
        return max(self.placement_rounds, len(self.guesses) + len(self.lags))


@dataclass(frozen=True)
class Finding:
    """The result of a task.

    Attributes:
        status: For a trial, ``agreed`` if all would accept one of its policies.
        score: That policy's log Nash product, less that of the first such policy in any trial.
        unable: For a check, the parties that cannot gain at all.
        span: For a check, the discounts outside which some party cannot gain.
        ceilings: With a span, the discount above which each CDN cannot gain.
        nonlinear: For a check, the CDNs whose gains must be linearised.
        may_survey: For a check, whether every party offers to take part in a survey.
        rounds: For a trial, how many it has taken.
    """

    task: FeasibilityCheck | Trial
    status: Status
    score: float | None = None
    unable: tuple[str, ...] = ()
    span: tuple[float, float] | None = None
    ceilings: dict[str, float] = field(default_factory=dict)
    nonlinear: tuple[str, ...] = ()
    may_survey: bool = False
    rounds: int = 0


_T = TypeVar("_T")
Task: TypeAlias = FeasibilityCheck | Trial
Tasks: TypeAlias = Generator[Task, Finding, _T]
"""A part of a strategy. It yields tasks, is sent their findings, and returns a result."""


@dataclass(frozen=True, eq=False)
class Run:
    """The ADMM iterates of a trial, and the best policy that it has found.

    Attributes:
        basis: The policy for which the CDNs have placed their caches, if not as today.
        policy: Of the CP's proposals that all accept, the one with the least proven ``gap``.
        prices: By CDN, what the CP pays it in that proof, over the whole agenda.
        damping: With nonlinear gains, the least of each penalty, as a part of the first.
        last_gap: The gap that the latest round proved, if any.
    """

    trial: Trial
    iterates: dict[str, CdnIterate]
    rounds: int = 0
    basis: Sparse | None = None
    policy: Sparse | None = None
    gap: float | None = None
    prices: dict[str, Sparse] = field(default_factory=dict)
    damping: float = 0.0
    last_gap: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Result):
    """A negotiation's result and, after a deal, what the parties are to sign.

    Attributes:
        settings: The circumstances in which each party accepted the policy.
        prices: By party, over its own agenda, the prices at which the regrets sum to the gap or
            less. They cancel. Empty if the proof comes from a checkpoint of format 1.
    """

    settings: dict[str, Setting]
    prices: dict[str, Sparse] = field(default_factory=dict)
    policy: Sparse | None

    @property
    def discounts(self) -> tuple[float, ...]:
        return self.settings[CP].discounts


@dataclass(frozen=True, eq=False)
class State:
    """A negotiation between two rounds.

    Attributes:
        findings: The results of the finished tasks, from which the strategy derives the next task.
        run: The trial under way or, if ``is_running`` is false, the last one.
        best: The trial with the highest Nash product so far, and ``best_score`` its score.
        precedent: By CDN, the iterates that the last negotiation left, over this one's agenda.
    """

    history: tuple[float | None, ...] = ()
    findings: tuple[Finding, ...] = ()
    run: Run | None = None
    is_running: bool = False
    best: Run | None = None
    best_score: float = 0.0
    verdict: Verdict | None = None
    precedent: dict[str, CdnIterate] = field(default_factory=dict)

    @property
    def rounds(self) -> int:
        return len(self.history)

    @property
    def leader(self) -> Run | None:
        """The trial whose policy would be signed if the negotiation stopped now."""
        run = self.run
        if self.is_running and run and run.policy is not None and run.trial.is_candidate:
            return run if self.best is None or run.trial.start == "resume" else self.best
        return self.best

    @property
    def gap(self) -> float | None:
        return self.leader.gap if self.leader else None
