"""The result of a central solver, on which the reports and the library's ``Bargain`` build."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from cachepact.bargaining.central.market import LinearGains
from cachepact.bargaining.deal import Network
from cachepact.bargaining.party_outcome import PartyOutcome
from cachepact.bargaining.placement import placement_tables
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.central.frontier import NashPoint
from cachepact.protocol.modes import refills_caches
from cachepact.protocol.result import Result
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import Terms, reported_discount
from cachepact.protocol.verdicts import Verdict

Solution: TypeAlias = Literal["nash", "kalai-smorodinsky", "egalitarian"]
SOLUTIONS: dict[Solution, str] = {
    "nash": "Nash",
    "kalai-smorodinsky": "Kalai–Smorodinsky",
    "egalitarian": "egalitarian",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedDeal(Result):
    """A deal's solution on its linear model, or the reason why there is none.

    The solvers and the reports know only this class. ``cachepact.Bargain`` extends it with
    DataFrames and plots; those need the reports, so they cannot be defined in this layer.

    Attributes:
        gap: For ``ccr`` it covers the whole range of discounts; for ``ccrcache`` it holds at the
            final discount and placement. With reactive caches it holds at the final discount, for
            their model linearised at the final policy.
        bound: A proven upper bound on the Nash product. For ``ccrcache`` it covers all
            placements, and with reactive caches all policies on the exact model, at the final
            discount.
        solution: ``"nash"``, or the other one that ``ccr`` was asked for and found. ``gap`` is then
            on the log of the least gain or part of an ideal, at the final discount.
    """

    _linear: LinearGains = field(repr=False)
    _point: NashPoint = field(repr=False)
    _policy: Sparse | None = field(default=None, repr=False)
    bound: float | None = None
    solution: Solution = "nash"

    @classmethod
    def of(
        cls, method: str, verdict: Verdict, linear: LinearGains, point: NashPoint, **figures: Any
    ) -> "SolvedDeal":
        """Build the result for a point of the model, with the verdict's status and reason."""
        if verdict.status == "agreed" or not linear.market.terms.is_open:
            figures["discount"] = reported_discount(linear.market.terms, linear.discounts)
        figures["power"] = linear.market.terms.power
        return cls(method=method, **vars(verdict), _linear=linear, _point=point, **figures)

    @property
    def gains(self) -> dict[str, float]:
        """Each party's gain in money, above any outside option; all 0 without a deal."""
        gains = self._point.gains if self.status == "agreed" else 0 * self._point.gains
        return dict(zip(self._linear.gains, (gains + 0.0).tolist(), strict=True))

    @property
    def outside_option(self) -> bool:
        """Whether the parties bargained for their gains above what each could have alone."""
        return self._linear.market.cp.holds_out

    @property
    def nash_product(self) -> float:
        """The product of the gains, each raised to its party's power."""
        with np.errstate(over="ignore"):
            return math.prod((np.array([*self.gains.values()]) ** self._point.power).tolist())

    def frontier(self, points: int = 24) -> list[tuple[float, float]]:
        """Return vertices of the Pareto frontier, as the CP's gain and the sum of the CDNs'."""
        return self._linear.frontier(self._point.gradient, points)

    def summary(self) -> dict[str, Any]:
        """Return the content of ``summary.json``."""
        # A product of nine gains, or of high powers, can leave the range of floats.
        is_in_range = 0 < self.nash_product < math.inf or self.status != "agreed"
        return super().summary() | {
            **self.terms.summary(None),
            **({} if self.solution == "nash" else {"solution": self.solution}),
            **({"outside_option": True} if self.outside_option else {}),
            "gains": self.gains,
            "nash_product": self.nash_product if is_in_range else None,
            "bound": self.bound,
            "parties": self.party_figures(),
        }

    def other_points(
        self, solutions: Iterable[Solution], tolerance: float
    ) -> dict[Solution, NashPoint]:
        """Solve the same deal for other solutions, at the final discount and placement."""
        from cachepact.bargaining.central.proportional import ProportionalSolutions  # Loads HiGHS.

        linear = self._linear
        nash = self._point if self.solution == "nash" and not self._policy else linear.solve()
        others = ProportionalSolutions(linear.vertex, linear.objective, nash, tolerance)
        ways = {
            "nash": lambda: nash,
            "kalai-smorodinsky": others.kalai_smorodinsky,
            "egalitarian": others.egalitarian,
        }
        return {solution: ways[solution]() for solution in solutions}

    def party_figures(self) -> dict[str, dict[str, Any]]:
        """Return each party's figures before and after the deal, by its name."""
        return {name: party.figures() for name, party in self.settlements.items()}

    @property
    def agenda(self) -> Agenda:
        return self._linear.market.agenda

    @property
    def terms(self) -> Terms:
        return self._linear.market.terms

    @property
    def networks(self) -> dict[str, Network]:
        return {name: cdn.network for name, cdn in self._linear.market.cdns.items()}

    @cached_property
    def sparse_policy(self) -> Sparse | None:
        """The agreed policy over the agenda's pairs, or None without a deal."""
        if self.status != "agreed":
            return None
        return self._policy or self._linear.policy(self._point.prices, self._point.weights)

    @property
    def bound_scope(self) -> str:
        """What ``bound`` covers beyond the policies, in words for a report."""
        if refills_caches(self.method):
            return "over all placements"
        label = self._linear.market.reactive_label
        return f"over all that the {label} caches could hold" if self.gap_covers else ""

    @cached_property
    def settlements(self) -> dict[str, PartyOutcome]:
        """What the agreed policy brings each party. It is empty without a deal."""
        return self._linear.party_outcomes(self.sparse_policy) if self.sparse_policy else {}

    def tables(self) -> dict[str, Mapping[str, Any]]:
        """Return the columns of each table of the results, by file name."""
        if self.sparse_policy is None:
            return {}
        policy = self.agenda.policy_columns(self.sparse_policy)
        return {"policy.csv": policy, **self.placement_tables()}

    def placement_tables(self) -> dict[str, Mapping[str, Any]]:
        """Return those of ``tables`` that describe the caches, if these were bargained over."""
        if not refills_caches(self.method) or self.status != "agreed":
            return {}
        market = self._linear.market
        tables: dict[str, dict[str, list[Any]]] = {}
        for name, cdn in market.cdns.items():
            placement = self._linear.placements[name]
            for file, part in placement_tables(cdn.network, market.agenda, placement).items():
                owner = {"cdn": [name] * len(part["item"])} if len(market.terms.offers) > 1 else {}
                for column, values in (owner | part).items():
                    tables.setdefault(file, {}).setdefault(column, []).extend(values)
        return dict(tables)
