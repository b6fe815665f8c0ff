"""The results that the planners return to Python."""

from dataclasses import fields
from typing import TYPE_CHECKING, Self

import numpy as np

from cachepact.api.matrices import data_frame
from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.notebook import notebook_html
from cachepact.planning import plan
from cachepact.reports.plans import metric_label, metric_text, trade_chart, within

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array


class Plan(plan.Plan):
    """What to cache and recommend, and how near the best possible that is.

    Attributes:
        method, status: The planner's name, and whether it proved the plan optimal.
        objective, bound: The plan's value, and a proven upper bound on the best one.
        empty: The objective with empty caches, from which ``gap`` is measured.
        gap: The share of the best possible gain over empty caches that the plan may lack.
        summary: The content of ``summary.json``.
        metrics: Further figures by name, such as ``hit_rate``.
        seconds: The time that solving took.
        recommendations, placement, requests: The plan's tables, as DataFrames.
        problem, decision: The model and its solution, whose insides are internal.

    Examples:
        >>> import cachepact
        >>> plan = cachepact.solve_plan("mose", cachepact.mose_scenario(users=20, items=100))
        >>> list(plan.recommendations.columns), plan.matrix().shape
        (['user', 'rank', 'item'], (20, 100))
    """

    @classmethod
    def solved(cls, found: plan.Plan) -> Self:
        """Wrap a planner's result.

        :meta private:
        """
        return cls(**{own.name: getattr(found, own.name) for own in fields(found)})

    @property
    def users(self) -> list[str]:
        """The ids of the rows of ``matrix``."""
        return list(self.problem.audience.users)

    @property
    def items(self) -> list[str]:
        """The ids of the columns of ``matrix``."""
        return list(self.problem.audience.items)

    def matrix(self) -> "csr_array[np.float64, tuple[int, int]]":
        """Return a sparse matrix of ``users`` by ``items``, with 1 for each recommendation."""
        from scipy.sparse import csr_array  # Slow to import.

        audience, pairs = self.problem.audience, self.decision.pairs
        at = audience.user_of(pairs), audience.item[pairs]
        return csr_array((np.ones(len(pairs)), at), (len(audience.users), len(audience.items)))

    def plot(self) -> "Figure":
        """Draw the objective between empty caches and the bound, and the users' quality."""
        from cachepact.outputs.figures import open_figure  # Matplotlib is slow to import.

        charts = [_objectives(f"The {self.problem.name} objective", [self])]
        if len(self.decision.pairs):
            got, best = self.problem.audience.list_relevance(self.decision.pairs)
            quality = np.sort(np.divide(got, best, out=np.ones(len(got)), where=best > 0))
            users = (np.arange(1, len(got) + 1) / len(got)).tolist()
            across = Axis("users, the worst-off first", percent=True)
            up = Axis("of the most relevant list", percent=True)
            series = [Series(self.method, users, quality.tolist())]
            charts.append(Chart("Recommendation quality", across, up, series))
        return open_figure(charts)

    def _repr_html_(self) -> str:
        rows = [
            ("objective", f"{self.objective:,.6g}"),
            ("bound", f"{self.bound:,.6g}"),
            ("proven within", within(self)),
            *((metric_label(key), metric_text(key, value)) for key, value in self.metrics.items()),
        ]
        return notebook_html(f"{self.method}: {self.status}", ("figure", "value"), rows)


class Comparison(list[Plan]):
    """A list of plans of the same data, grouped by model."""

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each plan, with the keys of its ``summary`` as columns."""
        return data_frame([own.summary for own in self])

    def plot(self) -> "Figure":
        """Draw, for each model, the methods' objectives and what each method trades."""
        from cachepact.outputs.figures import open_figure  # Matplotlib is slow to import.

        charts = []
        for model in dict.fromkeys(own.problem.name for own in self):
            plans = [own for own in self if own.problem.name == model]
            charts += [_objectives(f"The {model} objective", plans), trade_chart(plans)]
        return open_figure(charts, columns=2)

    def _repr_html_(self) -> str:
        rows = [
            (
                own.method,
                own.problem.name,
                f"{own.objective:,.6g}",
                f"{own.bound:,.6g}",
                within(own),
                words.percent(own.metrics["hit_rate"]),
                words.percent(own.metrics["recommendation_quality"]),
            )
            for own in self
        ]
        header = ("method", "model", "objective", "bound", "within", "hit rate", "rec. quality")
        return notebook_html(f"{words.count(len(self), 'method')} on the same data", header, rows)


def _objectives(title: str, plans: list[Plan]) -> Chart:
    places = range(len(plans))
    series = [
        Series("reached", places, [own.objective - own.empty for own in plans]),
        Series("up to the bound", places, [own.bound - own.objective for own in plans], colour=4),
    ]
    names = [own.method for own in plans]
    return Chart(title, Axis(""), Axis("gain over empty caches"), series, names)
