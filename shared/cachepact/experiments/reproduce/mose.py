"""Section 2.4 of the thesis, and section IV of the WoWMoM paper, which calls MoSE "QoE".

The two have the same Scenarios 1 and 3, so the paper's figures 3 and 4(c) are the thesis's 2.3 and
2.5(a). Their Scenario 2 differs in the length of the lists. The thesis states none for unequal
sizes but quotes the paper's results, so that panel has the paper's lists of 4.

MoSE is the published greedy, without our search. Only the thesis gives a range for β, and neither
gives values of CawR's tolerance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cachepact.errors import InputError
from cachepact.experiments.ratings.model import Ratings
from cachepact.experiments.reproduce.exhibit import Exhibit, Headline, Inputs
from cachepact.experiments.rows import Rows, highest, lead, line, select, span
from cachepact.experiments.scenarios.mose import mose_scenario
from cachepact.inputs.plan.reader import PlanTables, read_problem, read_problems
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.planning.core.solver import Effort
from cachepact.planning.methods import run, run_all
from cachepact.planning.models.jcrp import JcrpProblem, cawr
from cachepact.planning.models.mose import MoseProblem, mixed_lists, popular_placement
from cachepact.planning.plan import Plan
from cachepact.planning.problem import Decision

BETAS = np.geomspace(0.01, 70, 30).tolist()
TOLERANCES = [0.0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99]
_GREEDY = Effort(search=False, gap=0.5)
"""These figures show no bound, so a loose one will do."""
_ORACLE = Effort(exact=True, gap=0, time_limit=60)
_PARTITIONS = {"MoSE": 1, "2-DMoSE": 2, "4-DMoSE": 4}
_TABLE_2_4 = {
    0.01: (1, 0.9998, 0.9998),
    1: (0.9977, 0.9935, 0.9750),
    1.7: (0.9979, 0.9979, 0.9979),
    3.2: (1, 0.9818, 0.8836),
}
_WOWMOM_TABLE_3 = {0.01: 1, 0.95: 0.9757, 1.7: 0.9979, 2.5: 1}


class _Tradeoff:
    """Hit rate against RQ, which is 0 under policy A and 1 under policy C."""

    def __init__(self, tables: PlanTables) -> None:
        problem, windowed = read_problems(tables, ["mose", "cawr"])
        assert isinstance(problem, MoseProblem) and isinstance(windowed, JcrpProblem)
        self.problem, self.windowed, self.popular = problem, windowed, popular_placement(problem)
        self.best, self.worst = (
            problem.evaluate(mixed_lists(problem, self.popular, gamma))[1]["rq"] for gamma in (0, 1)
        )

    def point(self, method: str, setting: float, decision: Decision) -> dict[str, Any]:
        metrics = self.problem.evaluate(decision)[1]
        quality = (metrics["rq"] - self.worst) / ((self.best - self.worst) or 1)
        return {"method": method, "setting": setting, "rq": quality, "sq": metrics["hit_rate"]}

    def curves(self, betas: Sequence[float], floor: float = 0.0) -> list[dict[str, Any]]:
        suffix, rows = f", r ≥ {floor}" if floor else "", []
        for beta in betas:
            plan = run(self.problem.varied(beta=beta, min_relevance=floor), effort=_GREEDY)
            rows.append(self.point("MoSE" + suffix, beta, plan.decision))
        for tolerance in TOLERANCES:
            decision = cawr(self.windowed.varied(tolerance=tolerance, min_relevance=floor))
            rows.append(self.point("CawR" + suffix, tolerance, decision))
        return rows

    def gammas(self) -> list[dict[str, Any]]:
        return [
            self.point("policy γ", gamma, mixed_lists(self.problem, self.popular, gamma))
            for gamma in (0, 0.5, 1)
        ]


def scenario_1(inputs: Inputs) -> Iterator[Exhibit]:
    """Run Scenario 1 on the thesis's synthetic data, and on any ratings, for personal tastes."""
    panels: dict[str, Ratings | None] = {"synthetic": None}
    if inputs.ratings is not None:
        panels["ratings"] = inputs.ratings
    points, ratios = [], []
    for panel, ratings in panels.items():
        tradeoff = _Tradeoff(mose_scenario(ratings, scenario=1, seed=inputs.seed))
        curves = tradeoff.curves(BETAS)
        for beta in sorted({*BETAS, *_TABLE_2_4, *_WOWMOM_TABLE_3}):
            oracle = run(tradeoff.problem.varied(beta=beta), effort=_ORACLE)
            curves.append(tradeoff.point("oracle", beta, oracle.decision))
            ratios += [{"panel": panel, "beta": beta, **row} for row in _ratios(oracle)]
        points += [{"panel": panel, **row} for row in curves]
    headlines = [_quality_at(0.84, "68% and 20%", select(points, panel="synthetic"))]
    headlines += [
        Headline(
            f"Largest lead in hit rate over CawR ({panel})",
            "it dominates",
            _lead(select(points, panel=panel)),
        )
        for panel in panels
    ]
    charts = [_tradeoff_chart(panel.title(), select(points, panel=panel)) for panel in panels]
    title = "Scenario 1: streaming against recommendation quality"
    yield Exhibit("thesis-figure-2.3", title, points, charts, headlines)

    def worst(beta: float, method: str) -> float:
        return float(min(row["ratio"] for row in select(ratios, beta=beta, method=method)))

    headlines = [
        Headline(
            f"Ratio to the optimum at β = {beta}: MoSE, 2- and 4-DMoSE",
            ", ".join(f"{value:.4f}" for value in published),
            ", ".join(f"{worst(beta, method):.4f}" for method in _PARTITIONS),
        )
        for beta, published in _TABLE_2_4.items()
    ]
    chart = Chart(
        f"The worst of: {', '.join(panels)}",
        Axis("β", log=True),
        Axis("share of the best gain over empty caches", percent=True),
        [Series(method, BETAS, [worst(beta, method) for beta in BETAS]) for method in _PARTITIONS],
    )
    yield Exhibit("thesis-table-2.4", "Scenario 1: approximation ratio", ratios, [chart], headlines)

    greedy = select(ratios, method="MoSE")
    headlines = [
        Headline(
            f"Ratio to the optimum at β = {', '.join(map(str, _WOWMOM_TABLE_3))}",
            ", ".join(f"{value:.4f}" for value in _WOWMOM_TABLE_3.values()),
            ", ".join(f"{worst(beta, 'MoSE'):.4f}" for beta in _WOWMOM_TABLE_3),
        ),
        Headline("Lowest ratio at any β", "0.9757", f"{min(row['ratio'] for row in greedy):.4f}"),
    ]
    yield Exhibit("wowmom-table-3", "Scenario 1: the greedy's ratio", greedy, [], headlines)


def _ratios(oracle: Plan) -> Iterator[dict[str, Any]]:
    """Yield each greedy's ratio to the optimum, as gains since the objective can be negative."""
    for method, parts in _PARTITIONS.items():
        plan = run(oracle.problem, effort=replace(_GREEDY, partitions=parts))
        yield {
            "method": method,
            "objective": plan.objective,
            "optimum": oracle.objective,
            "ratio": (plan.objective - oracle.empty) / (oracle.objective - oracle.empty),
        }


def scenario_2(inputs: Inputs) -> Iterator[Exhibit]:
    """Run Scenario 2 with the thesis's lists of 2, and with the WoWMoM paper's of 5 and 4."""
    twos, fives = (_Tradeoff(_scenario(inputs, scenario=2, slots=slots)) for slots in (2, 5))
    fours = _Tradeoff(_scenario(inputs, scenario=2, slots=4, unequal_sizes=True, cache_share=0.023))
    free, longer, unequal = twos.curves(BETAS[::2]), fives.curves(BETAS), fours.curves(BETAS)
    equal = free + twos.gammas()
    panels: dict[str, Rows] = {"Equal sizes": equal, "Unequal sizes": unequal}
    try:
        panels["A floor on relevance"] = free + twos.curves(BETAS[::2], 0.6)
    except InputError:  # With these ratings, some user has too few items above the floor.
        panels["A floor on relevance: not feasible"] = free
    headlines = [
        Headline("Largest lead in hit rate over CawR", "10%", _lead(equal)),
        Headline("The same over policy γ", "54%", _lead(equal, "policy γ")),
    ]
    title = "Scenario 2: streaming against recommendation quality"
    yield _tradeoffs("thesis-figure-2.4", title, panels, headlines)

    panels = {"Lists of 5, equal sizes": longer, "Lists of 4, unequal sizes": unequal}
    headlines = [
        _quality_at(0.81, "42% and 16%", longer),
        Headline("Largest lead in hit rate over CawR", "it dominates", _lead(longer)),
        Headline("The same with unequal sizes", "15%", _lead(unequal)),
        Headline("Largest lead in RQ, unequal sizes", "63%", _lead(unequal, "CawR", "rq", "sq")),
    ]
    yield _tradeoffs("wowmom-figure-4", "Scenario 2 with lists of 5 and 4", panels, headlines)


def _tradeoffs(name: str, title: str, panels: dict[str, Rows], lines: list[Headline]) -> Exhibit:
    points = [{"panel": panel, **row} for panel, rows in panels.items() for row in rows]
    charts = [_tradeoff_chart(panel, rows) for panel, rows in panels.items()]
    return Exhibit(name, title, points, charts, lines)


def scenario_3(inputs: Inputs) -> Iterator[Exhibit]:
    methods = {"mose": "MoSE", "a-femto": "A-femto", "c-femto": "C-femto"}
    panels: dict[str, dict[str, Any]] = {
        "Bitrate, and φ = log r": {},
        "Bitrate, and φ = r": {"rq": "linear"},
        "Log bitrate, and φ = log r": {"log_bitrate": True},
    }
    rows: list[dict[str, Any]] = []
    for panel, options in panels.items():
        problem = read_problem(_scenario(inputs, scenario=3, **options), "mose")
        for beta in (0.01, 0.5, 1, 2, 4, 7, 10, 15, 20):
            plans = run_all(problem.varied(beta=beta), methods, _GREEDY)
            rows.append({"panel": panel, "beta": beta} | {p.method: p.objective for p in plans})
    charts = []
    for panel in panels:
        own = select(rows, panel=panel)
        series = [line(name, own, "beta", key) for key, name in methods.items()]
        charts.append(Chart(panel, Axis("β"), Axis("MoSE objective"), series))
    first = select(rows, panel=rows[0]["panel"])
    overtakes = next((f"by β = {r['beta']}" for r in first if r["c-femto"] > r["a-femto"]), "no")
    wins = sum(row["mose"] >= max(row["a-femto"], row["c-femto"]) for row in rows)
    first_lead = span([lead(rows[0]["mose"], rows[0]["a-femto"])])
    headlines = [
        Headline("Cases in which MoSE is highest", "all", f"{wins} of {len(rows)}"),
        Headline("MoSE's lead over A-femto at β near 0", "none", first_lead),
        Headline("C-femto overtakes A-femto", "as β grows", overtakes),
    ]
    yield Exhibit("thesis-figure-2.5", "Scenario 3: a network of caches", rows, charts, headlines)


def _scenario(inputs: Inputs, **options: Any) -> PlanTables:
    return mose_scenario(
        inputs.ratings, seed=inputs.seed, users=inputs.users, items=inputs.items, **options
    )


def _tradeoff_chart(title: str, rows: Rows) -> Chart:
    series = [
        line(name, select(rows, method=name), "rq", "sq", "dashed" if name == "oracle" else "line")
        for name in dict.fromkeys(row["method"] for row in rows)
    ]
    across = Axis("RQ, from policy A to policy C", percent=True)
    return Chart(title, across, Axis("SQ, the hit rate", percent=True), series)


def _best(rows: Rows, key: str, other: str, at_least: float) -> float | None:
    """Return the highest ``key`` among the points whose ``other`` is high enough."""
    return max((row[key] for row in rows if row[other] >= at_least - 1e-9), default=None)


def _quality_at(hit_rate: float, published: str, rows: Rows) -> Headline:
    """Return the headline of the best RQ that MoSE and CawR reach with at least ``hit_rate``."""
    best = (_best(select(rows, method=name), "rq", "sq", hit_rate) for name in ("MoSE", "CawR"))
    ours = " and ".join(span([quality]) for quality in best)
    return Headline(f"Best RQ at a hit rate of {hit_rate:.0%}, MoSE and CawR", published, ours)


def _lead(rows: Rows, rival: str = "CawR", key: str = "sq", other: str = "rq") -> str:
    """Format MoSE's largest lead in ``key`` over a point of ``rival``, at no lower an ``other``."""
    ours, theirs = select(rows, method="MoSE"), select(rows, method=rival)
    return highest(lead(_best(ours, key, other, row[other]) or 0, row[key]) for row in theirs)
