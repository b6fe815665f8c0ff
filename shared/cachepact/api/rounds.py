"""The rounds of a negotiation, as an owner of every party's data can observe them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cachepact.api.matrices import data_frame, pair_matrix
from cachepact.arrays import Floats
from cachepact.bargaining.deal import Deal
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.protocol.admm import CdnIterate, first_iterate
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.engine import Options
from cachepact.protocol.messages import Proposal, Reply, Request, Step
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.state import Run
from cachepact.protocol.terms import CP

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """The state of ADMM after one round. Its matrices are sparse, of users by items.

    A round that only asks who can gain, as the first does, moves no iterate. Its figures are NaN.
    The iterates follow (3.23) of the thesis exactly only with a fixed ``penalty``.

    A ``Bargain``'s ``history`` has a row of these figures for each round. There ``number`` is
    ``round``, and ``gains`` are the columns ``gain_cp``, ``gain_cdn`` and so on.

    Attributes:
        number: The round's number, from 1.
        discount: The discount that the round tried; the highest, if the CDNs' differ.
        gap: The proven distance of ``policy`` from the best log Nash product at that discount;
            NaN if the round proved none, as when some party would lose.
        primal_residual: ‖ψ − ψ̃‖, over all the CDNs.
        dual_residual: ‖q (ψ̃ − the ψ̃ before)‖, over all the CDNs.
        penalty: The median of the users' q in this round.
        gains: What ``policy`` would bring each party, in money.

    Examples:
        >>> import cachepact
        >>> rounds = []
        >>> _ = cachepact.dcr(cachepact.deal_scenario(users=20, items=200), on_round=rounds.append)
        >>> rounds[0].number, sorted(rounds[-1].gains), rounds[-1].policy.shape
        (1, ['cdn', 'cp'], (20, 200))
    """

    number: int
    discount: float = math.nan
    gap: float = math.nan
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    penalty: float = math.nan
    gains: Mapping[str, float]
    _agenda: Agenda = field(repr=False)
    _policy: Sparse = field(repr=False)
    _before: Mapping[str, CdnIterate] = field(repr=False)
    _after: Mapping[str, CdnIterate] = field(repr=False)

    @cached_property
    def policy(self) -> "csr_array[np.float64, tuple[int, int]]":
        """The CP's proposal ψ, from (3.21)."""
        return pair_matrix(self._agenda, self._policy)

    @cached_property
    def proposals(self) -> "dict[str, csr_array[np.float64, tuple[int, int]]]":
        """Each CDN's proposal ψ̃, from (3.22). The rows of users it does not serve are empty."""
        return {name: pair_matrix(self._agenda, own.proposal) for name, own in self._after.items()}

    @cached_property
    def duals(self) -> "dict[str, csr_array[np.float64, tuple[int, int]]]":
        """Each CDN's dual variables Z, after (3.23)."""
        return {name: pair_matrix(self._agenda, own.dual) for name, own in self._after.items()}

    @cached_property
    def penalties(self) -> dict[str, Floats]:
        """For each CDN, each user's q in this round; 0 for those that it does not serve."""
        return {name: own.penalty.copy() for name, own in self._before.items()}

    def row(self) -> dict[str, float]:
        """Return this round's row of ``Bargain.history``.

        :meta private:
        """
        figures = ("discount", "gap", "primal_residual", "dual_residual", "penalty")
        return {
            "round": self.number,
            **{name: getattr(self, name) for name in figures},
            **{f"gain_{name}": gain for name, gain in self.gains.items()},
        }


class WatchedNegotiation(InMemoryNegotiation):
    """A negotiation in memory that records what each proposal of the CP brings every party."""

    def __init__(self, deal: Deal, options: Options) -> None:
        super().__init__(deal, options)
        self.state = self.engine.start()
        self._policy = self.engine.agenda.baseline_policy
        self._gains: dict[str, float] = {}

    def answer(self, party: str, request: Request) -> Reply:
        reply = super().answer(party, request)
        if isinstance(request, Step) and isinstance(reply, Proposal):
            if party == CP:
                self._policy = reply.policy
            own = self._policy if party == CP else self.engine.slices[party].restrict(self._policy)
            self._gains[party] = self.parties[party].worth(request.setting, own)
        return reply

    def rounds(self) -> Iterator[Round]:
        """Run the negotiation and yield each round. ``state`` is always the latest."""
        engine = self.engine
        iterates = {n: first_iterate(s, engine.options.penalty) for n, s in engine.slices.items()}
        for state in self.states(self.state):
            opening, self.state = engine.next_run(self.state), state
            before, figures = iterates, {}
            if opening is not None and state.run is not None:
                before, iterates = opening.iterates, state.run.iterates
                figures = self._figures(opening, state.run, state.history[-1])
            yield Round(
                number=state.rounds,
                **figures,
                gains={name: self._gains.pop(name, math.nan) for name in self.parties},
                _agenda=engine.agenda,
                _policy=self._policy,
                _before=before,
                _after=iterates,
            )

    def _figures(self, before: Run, after: Run, gap: float | None) -> dict[str, float]:
        primal, dual, penalties = [], [], []
        for name, old in before.iterates.items():
            part, proposal = self.engine.slices[name], after.iterates[name].proposal
            primal.append(part.restrict(self._policy - proposal).value)
            dual.append(part.whole.scaled(proposal - old.proposal, old.penalty).value)
            penalties.append(old.penalty[part.users])
        return {
            "discount": max(before.trial.discounts),
            "gap": math.nan if gap is None else gap,
            "primal_residual": float(np.linalg.norm(np.concatenate(primal))),
            "dual_residual": float(np.linalg.norm(np.concatenate(dual))),
            "penalty": float(np.median(np.concatenate(penalties))),
        }


def history_frame(rows: Sequence[Mapping[str, Any]]) -> "pd.DataFrame":
    return data_frame(rows).astype({"gap": float})
