from collections import Counter

import pytest

from cachepact.cli.commands.reproduce import Paper
from cachepact.experiments.ratings.model import Completion
from cachepact.experiments.reproduce import cawr, crtr, deals, mose, ravir
from cachepact.experiments.reproduce.catalogue import EXPERIMENTS, write_exhibits
from cachepact.experiments.reproduce.exhibit import Inputs
from cachepact.experiments.scenarios.cawr import cawr_scenario
from cachepact.experiments.scenarios.mose import mose_scenario
from tests.commands import invoke, report_text, rows_of, summary_of
from tests.planning.helpers import window

SMALL = Inputs(None, None, users=12, items=120)


def test_the_command_on_real_ratings(cli, data, tmp_path):
    files = data / "ml-latest-small"
    words = "--ratings", files / "ratings.csv", "--titles", files / "movies.csv", "--only", "cawr"
    done = cli("reproduce", *words, "--users", 20, "--items", 1000, cwd=tmp_path)
    out = tmp_path / "reproduction"
    assert {path.name for path in out.glob("[!.]*")} == {
        "cawr-figure-4.csv",
        "cawr-figure-4.png",
        "report.html",
        "summary.json",
    }
    first, *_ = summary_of(out)["headlines"]["cawr-figure-4"]
    rows = [r for r in rows_of(out / "cawr-figure-4.csv") if r["tolerance"] == "0.01"]
    leads = [float(r["cawr"]) / float(r["zd"]) - 1 for r in rows if r["slots"] == "10"]
    assert first["ours"] == f"{max(leads):.1%}"
    assert "not the papers'" in done.stdout and first["ours"] in report_text(out)


def test_every_paper_can_be_chosen():
    assert list(EXPERIMENTS) == list(Paper)


def best_knapsack(value, size, capacity):
    """The 0-1 knapsack over whole sizes, by dynamic programming."""
    best = [(0.0, frozenset())] * (capacity + 1)
    for item, weight in size.items():
        for room in range(capacity, weight - 1, -1):
            total, taken = best[room - weight]
            if total + value[item] > best[room][0]:
                best[room] = total + value[item], taken | {item}
    return best[-1][1]


def published_hit_ratios(tables, tolerance, slots, cache_share):
    """Algorithm 1 of the CawR paper and its ZD and LFU schemes, line by line."""
    follow = dict(zip(tables.users["user"], tables.users["follow"], strict=True))
    size = dict(zip(tables.items["item"], map(int, tables.items["size"]), strict=True))
    capacity = round(cache_share * sum(size.values()))
    scores = {user: {} for user in follow}
    for user, item, score in zip(*(c.tolist() for c in tables.scores.values()), strict=True):
        scores[user][item] = score
    preference = {
        u: {i: s / sum(own.values()) for i, s in own.items()} for u, own in scores.items()
    }

    def utilities(lists):  # (2), (3), (21) and (16)
        return {
            i: sum(
                w * (i in lists[u]) / slots + (1 - w) * preference[u][i] for u, w in follow.items()
            )
            for i in size
        }

    def hit_ratio(utility, cached):  # (5)
        return sum(utility[item] for item in cached) / sum(utility.values())

    initial = {u: sorted(own, key=own.get, reverse=True)[:slots] for u, own in preference.items()}
    cached, final = best_knapsack(utilities(initial), size, capacity), {}
    for user, own in preference.items():
        ranked, length = window(own.items(), slots, tolerance)
        kept = [item for item in initial[user] if item in cached]
        added = [item for item in ranked[:length] if item in cached and item not in kept]
        final[user] = (kept + added + [item for item in initial[user] if item not in kept])[:slots]
    unprompted = {item: sum(own[item] for own in preference.values()) for item in size}
    return {
        "cawr": hit_ratio(utilities(final), cached),
        "zd": hit_ratio(utilities(initial), cached),
        "lfu": hit_ratio(unprompted, best_knapsack(unprompted, size, capacity)),
    }


def test_cawr_is_the_published_algorithm():
    (exhibit,) = cawr.hit_ratios(SMALL)
    tables = cawr_scenario(users=12, items=120)
    for row in exhibit.rows:
        expected = published_hit_ratios(tables, row["tolerance"], row["slots"], row["cache_share"])
        assert {key: row[key] for key in expected} == pytest.approx(expected, abs=1e-12)
    assert sum(row["cawr"] > row["zd"] + 0.01 for row in exhibit.rows) >= 8


def test_dcr_converges_to_ccr():
    figure, table = deals.convergence(SMALL)
    assert [row["iteration"] for row in figure.rows] == [*range(1, 51)] * 2
    *_, after_30, central = table.rows
    slow, fast = figure.rows[49], figure.rows[99]  # The 50th iteration at q = 0.003 and 0.01.
    assert slow["suboptimality"] < 0.0015 and slow["residual"] < 0.04
    assert fast["suboptimality"] < 1e-9 and fast["residual"] < 1e-6
    for row, error in ((after_30, 0.045), (slow, 0.007), (fast, 1e-8)):
        assert row["gain_share_cp"] == pytest.approx(central["gain_share_cp"], rel=error)
        assert row["gain_share_cdn"] == pytest.approx(central["gain_share_cdn"], rel=1e-8)


def test_mose_never_beats_its_oracle(monkeypatch):
    monkeypatch.setattr(mose, "BETAS", [0.01, 70])
    figure, table, wowmom = mose.scenario_1(SMALL)
    assert {row["beta"] for row in wowmom.rows} >= {0.01, 0.95, 1.7, 2.5}
    for row in table.rows:
        assert (0.99 if row["method"] == "MoSE" else 0.95) <= row["ratio"] <= 1 + 1e-9
    ends = [row["rq"] for row in figure.rows if row["method"] == "CawR" and row["setting"] == 0]
    assert ends == [pytest.approx(1)]


def hit_rate_of_the_best_lists(tables, slots, capacity):
    """The WoWMoM paper's (1) and (3), with the most relevant lists and the best cache for them."""
    follow = dict(zip(tables.users["user"], tables.users["follow"], strict=True))
    size = dict(zip(tables.items["item"], map(int, tables.items["size"]), strict=True))
    scores, demand = {user: {} for user in follow}, Counter()
    for user, item, score in zip(*(c.tolist() for c in tables.scores.values()), strict=True):
        scores[user][item] = score
    for user, own in scores.items():
        listed, total = sorted(own, key=own.get)[-slots:], sum(own.values())
        for item, score in own.items():
            demand[item] += follow[user] * (item in listed) / slots
            demand[item] += (1 - follow[user]) * score / total
    cached = best_knapsack(demand, size, round(capacity * sum(size.values())))
    return sum(demand[item] for item in cached) / len(follow)


def test_the_wowmom_paper_s_panels_have_its_own_settings(monkeypatch):
    monkeypatch.setattr(mose, "BETAS", [0.01, 1, 1e9])
    monkeypatch.setattr(mose, "TOLERANCES", [0.0, 0.3])
    _, figure = mose.scenario_2(Inputs(None, None, users=12, items=600))
    for slots, capacity, unequal in ((5, 0.01, False), (4, 0.023, True)):
        tables = mose_scenario(scenario=2, users=12, items=600, unequal_sizes=unequal)
        expected = hit_rate_of_the_best_lists(tables, slots, capacity)
        own = [row for row in figure.rows if row["panel"].startswith(f"Lists of {slots}")]
        eager, _, strict, undistorted, _ = own
        assert undistorted["sq"] == pytest.approx(expected, abs=1e-12)
        assert strict["rq"] == pytest.approx(1) and 0.9 * expected < strict["sq"] < expected + 1e-9
        assert eager["sq"] > expected + 0.1


def test_a_lead_is_taken_where_the_other_quality_is_no_lower():
    points = {"MoSE": [(0.3, 0.9), (0.6, 0.81), (1, 0.4)], "CawR": [(0.2, 0.85), (0.5, 0.6)]}
    rows = [{"method": m, "rq": rq, "sq": sq} for m, own in points.items() for rq, sq in own]
    assert mose._lead(rows) == "35.0%"  # 0.81 over 0.6
    assert mose._lead(rows, "CawR", "rq", "sq") == "50.0%"  # 0.3 over 0.2
    assert mose._quality_at(0.81, "", rows).ours == "60.0% and 20.0%"


def test_the_other_experiments_fill_their_files(monkeypatch, tmp_path):
    monkeypatch.setattr(mose, "BETAS", [0.01, 1, 70])
    monkeypatch.setattr(crtr, "SHARES", (0.004, 0.02))
    monkeypatch.setattr(ravir, "CAPACITIES", (50,))
    monkeypatch.setattr(deals, "DISCOUNTS", [0.1, 0.9])
    done = mose.scenario_1, deals.convergence, cawr.hit_ratios, crtr.completions
    rest = [own for some in EXPERIMENTS.values() for own in some if own not in done]
    exhibits = [exhibit for experiment in rest for exhibit in experiment(SMALL)]
    assert len({exhibit.name for exhibit in exhibits}) == 12
    for exhibit in exhibits:
        series = [series for chart in exhibit.charts for series in chart.series]
        assert exhibit.headlines and all(any(y is not None for y in own.y) for own in series)
    write_exhibits(tmp_path, exhibits[-4:-3], "")
    assert rows_of(tmp_path / "crtr-figure-4.csv")[-1]["cores"] == "no limit"


def test_the_nearest_completion_is_chosen_by_the_quality(monkeypatch, tmp_path):
    monkeypatch.setattr(crtr, "SHARES", (0.004, 0.02))
    monkeypatch.setattr(crtr, "CORES", {"20": 20.0})
    monkeypatch.setattr(crtr, "COMPLETIONS", (Completion(), Completion(0.3, 0.005)))
    (exhibit,) = crtr.completions(SMALL)
    usual, sparse = exhibit.rows[:2], exhibit.rows[2:]
    assert [row["profit"] for row in usual] == [
        row["profit"] for row in next(crtr.transcoding(SMALL)).rows
    ]
    assert all(few["profit"] < full["profit"] for few, full in zip(sparse, usual, strict=True))
    for rows, name in ((usual, "100% of"), (sparse, "30% of")):
        quality = sorted(row["recommendation_quality"] for row in rows)
        monkeypatch.setattr(crtr, "_PUBLISHED_QUALITY", quality)
        assert next(crtr.completions(SMALL)).headlines[-1].ours.startswith(name)
    write_exhibits(tmp_path, [exhibit], "")
    assert len(rows_of(tmp_path / "crtr-table-completions.csv")) == 4


def test_options_that_an_experiment_ignores_are_announced(monkeypatch, tmp_path):
    monkeypatch.setitem(EXPERIMENTS, "mose", [lambda inputs: iter(())])
    ratings, titles = tmp_path / "ratings.csv", tmp_path / "titles.csv"
    ratings.write_text("user,item,rating\nann,a,5\nbob,b,3\n")
    titles.write_text("item,title,genres\na,A,Drama\nb,B,Comedy\n")
    words = "--ratings", ratings, "--titles", titles, "--only", "mose", "--users", 9
    done = invoke("reproduce", *words, "--out", tmp_path / "out")
    for text in (done.stderr, report_text(tmp_path / "out")):
        assert "--titles is ignored" in text and "do not apply to MoSE's Scenario 1" in text
