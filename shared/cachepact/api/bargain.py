"""The result that every solver of a deal returns to Python."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cachepact.api.display import bargain_charts, bargain_html
from cachepact.api.matrices import data_frame, pair_matrix
from cachepact.arrays import Floats
from cachepact.bargaining.central.ccr import product_bound
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.central.result import SolvedDeal
from cachepact.bargaining.deal import AgreedPolicy, Deal
from cachepact.errors import InputError
from cachepact.protocol.modes import Mode
from cachepact.protocol.result import Result
from cachepact.protocol.sparse import Sparse
from cachepact.reports.reliance import bargained_in

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, kw_only=True)
class Bargain(SolvedDeal):
    """The bargaining solution of a deal, or the reason why there is none.

    Attributes:
        status, reason: ``"agreed"``, ``"no_deal"`` or ``"undecided"``, and why.
        method: ``"ccr"``, ``"dcr"`` or ``"ccrcache"``.
        discount: The agreed discount, by CDN if theirs differ.
        gains: Each party's gain in money, or in its own utility if it has one.
        nash_product: The product of the gains, each raised to its party's ``power``.
        outside_option: Whether ``gains`` are counted from what each party could have alone.
        gap: The proven distance from the best log Nash product. With ``ccrcache`` it covers only
            the final ``placement``. With an open discount it covers only the one chosen, except
            from ``ccr`` or sealed bids on static caches.
        gap_covers: With caches that evict, what the gap is proven for in place of the exact gains.
        solution: ``"nash"``, or the other solution that ``ccr`` was asked for and found.
        power: If they differ, each party's bargaining power as a multiple of the CP's.
        curve: If the discount was open, those tried, each with its part of the best product.
        blockers: With several CDNs, those that stand in the way of a deal.
        rounds: The number of rounds of a negotiation, or None from a central solver.
        sealed: Whether the parties gave sealed bids. ``gap`` is then the mediator's word.
        has_frontier: Whether ``frontier()`` is known. It is not with a party's own utility.
        bound: A proven upper bound on the Nash product, if there is one.
        policy: A DataFrame of ``user, item, probability``. Without a deal it has today's lists.
        placement: A DataFrame of the caches' content, if that was bargained over.
        history: After a negotiation, a DataFrame with a row for each round. It is ``()`` from a
            central solver.

    Examples:
        >>> import cachepact
        >>> bargain = cachepact.ccr(cachepact.deal_scenario(users=20, items=200))
        >>> bargain.status, list(bargain.policy.columns), bargain.matrix().shape
        ('agreed', ['user', 'item', 'probability'], (20, 200))
    """

    history: Any = field(default=(), repr=False)
    sealed: bool = field(default=False, repr=False)
    has_frontier: bool = field(default=True, repr=False)
    _deal: Deal = field(repr=False)
    _reported: Mapping[str, Mapping[str, Any]] | None = field(default=None, repr=False)

    @classmethod
    def solved(cls, deal: Deal, solution: SolvedDeal) -> Self:
        """Build the result of a central solver.

        :meta private:
        """
        found = {own.name: getattr(solution, own.name) for own in fields(solution)}
        return cls(**found, _deal=deal)

    @classmethod
    def negotiated(
        cls,
        deal: Deal,
        mode: Mode,
        outcome: Result,
        policy: Sparse | None,
        placements: Mapping[str, Floats],
        reported: Mapping[str, Mapping[str, Any]],
        history: "pd.DataFrame",
        *,
        has_own_utilities: bool,
        outside_option: bool,
        sealed: bool = False,
    ) -> Self:
        """Build a negotiation's result. ``reported`` has each party's figures, the CP's first.

        :meta private:
        """
        market, terms, agreed = Market.of(deal, deal.terms, mode), deal.terms, outcome.discount
        market.holding_out(outside_option)
        if isinstance(agreed, dict):
            discounts = tuple(agreed.get(name, 0.0) for name in terms.names)
        else:
            discounts = terms.discounts(agreed or sum(terms.common_range) / 2)
        linear, bound = market.at(discounts, placements, policy), None
        if policy is None:
            point = linear.solve()
        else:
            parties = [reported[name] for name in linear.gains]
            gains = np.array([bargained_in(own) for own in parties])
            point = linear.objective.point(gains, outcome.gap, np.empty((0, 0)), np.empty(0))
            if not (terms.is_open or market.refills or market.is_nonlinear or outcome.gap is None):
                bound = product_bound(point.log_product + outcome.gap)
        public = {own.name: getattr(outcome, own.name) for own in fields(Result)}
        public["history"] = history
        return cls(
            **public,
            bound=bound,
            sealed=sealed,
            has_frontier=not has_own_utilities,
            _deal=deal,
            _linear=linear,
            _point=point,
            _policy=policy,
            _reported=reported,
        )

    @property
    def policy(self) -> "pd.DataFrame":
        """``user, item, probability``: the agreed policy or, without a deal, today's lists."""
        return data_frame(self.agenda.policy_columns(self._lists))

    @property
    def placement(self) -> "pd.DataFrame | None":
        """``cache, item, share`` after a ``ccrcache`` deal, and ``cdn`` if there are several."""
        tables = self.placement_tables()
        return data_frame(tables["placement.csv"]) if tables else None

    @property
    def _lists(self) -> Sparse:
        return self.sparse_policy or self.agenda.baseline_policy

    def matrix(self) -> "csr_array[np.float64, tuple[int, int]]":
        """Return ``policy`` as a sparse matrix of ``users`` by ``items``."""
        return pair_matrix(self.agenda, self._lists)

    @property
    def users(self) -> list[str]:
        """The ids of the rows of every matrix."""
        return list(self.agenda.users)

    @property
    def items(self) -> list[str]:
        """The ids of the columns of every matrix."""
        return list(self.agenda.items)

    def frontier(self, points: int = 24) -> list[tuple[float, float]]:
        if not self.has_frontier:
            raise InputError("the frontier is known only where no party has a utility of its own")
        return super().frontier(points)

    def plot(self) -> "Figure":
        """Draw the frontier, the discounts tried and, after a negotiation, its rounds."""
        from cachepact.outputs.figures import open_figure  # Matplotlib is slow to import.

        return open_figure(bargain_charts(self, self.history, has_frontier=self.has_frontier))

    def _repr_html_(self) -> str:
        return bargain_html(self)

    def agreed_policy(self) -> tuple[Deal, AgreedPolicy]:
        """Return what a replay needs, or raise ``InputError`` if there is no deal.

        :meta private:
        """
        if self.sparse_policy is None:
            raise InputError(f"the status is {self.status}, so there is no policy to replay")
        linear = self._linear
        return self._deal, AgreedPolicy(
            linear.market.mode, linear.discounts, self.sparse_policy, linear.placements
        )

    def summary(self) -> dict[str, Any]:
        summary = super().summary()
        if self.rounds is not None:
            gaps = self.history["gap"].tolist()
            summary["history"] = [None if math.isnan(gap) else gap for gap in gaps]
        return summary | ({"sealed": True} if self.sealed else {})

    def party_figures(self) -> dict[str, dict[str, Any]]:
        """Return each party's figures, as it reported them if it negotiated.

        :meta private:
        """
        if self._reported is None:
            return super().party_figures()
        return {name: dict(figures) for name, figures in self._reported.items()}
