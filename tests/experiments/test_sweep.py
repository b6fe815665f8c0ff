import json

import numpy as np
import pytest

from cachepact.api import solvers
from cachepact.api.planners import solve_plan
from cachepact.errors import InputError
from cachepact.experiments.scenarios.deal import deal_scenario
from cachepact.experiments.scenarios.mose import mose_scenario
from cachepact.experiments.sweep.deals import resized, sweep_deal
from cachepact.experiments.sweep.values import Parameter, parse_values
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.figures import write_figure
from tests.bargaining.helpers import random_deal
from tests.commands import invoke, report_text, rows_of


def test_the_toy_deal_by_discount(toy, cli, tmp_path):
    done = cli("sweep", "discount", toy / "deal", "--values", "90%,0.2,0.3", "--out", tmp_path)
    low, middle, high = rows_of(tmp_path / "sweep.csv")
    # Both users get C: the CP gives up 0.05 and saves 0.5ρ, the CDN saves 0.21 and gives up 0.5ρ.
    for row in (low, middle):
        rebate = 0.5 * float(row["discount"])
        assert float(row["gain_cp"]) == pytest.approx(2 * (rebate - 0.05))
        assert float(row["gain_cdn"]) == pytest.approx(2 * (0.21 - rebate))
    assert (high["discount"], high["status"], high["gain_cp"]) == ("0.9", "no_deal", "0.0")
    assert "3 of 3" in done.stderr
    assert "+0.20 (+20.0%)" in done.stdout
    assert "+0.20 (+20.0%)" in report_text(tmp_path)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_discount_at_which_the_cp_does_better_alone_shows_as_a_loss(tmp_path):
    book, out = tmp_path / "deal.xlsx", tmp_path / "out"
    invoke("template", book)
    done = invoke("sweep", "discount", book, "--values", "0.1,0.5", "--out", out)
    solved = invoke("solve", "ccr", book, "--out", tmp_path / "one", "--json")
    alone = json.loads(solved.stdout)["parties"]["cp"]["gain_alone"]
    low, high = (float(row["gain_cp"]) - alone for row in rows_of(out / "sweep.csv"))
    assert low < 0 < high
    for text in (done.stdout, report_text(out)):
        assert f"{low:+,.0f}" in text and f"{high:+,.0f}" in text
        assert "does better without the deal" in " ".join(text.split())


@pytest.mark.parametrize(
    ("parameter", "value", "method", "options"),
    [
        ("beta", 3, "mose", {"beta": 3}),
        ("tolerance", 0.9, "cawr", {"tolerance": 0.9}),
        ("cache-size", 2, "conservative", {"cache_share": 0.15}),
    ],
)
def test_a_row_is_the_plan_of_a_folder_with_that_value(
    planned, tmp_path, parameter, value, method, options
):
    words = "--values", value, "--method", method, "--out", tmp_path, "--json"
    (row,) = json.loads(invoke("sweep", parameter, planned / "plan", *words).stdout)["rows"]
    expected = solve_plan(method, mose_scenario(scenario=1, users=40, **options))
    assert row["objective"] == pytest.approx(expected.objective)
    assert row["objective"] != pytest.approx(
        solve_plan(method, mose_scenario(scenario=1, users=40)).objective
    )


@pytest.mark.parametrize("factor", [0.5, 2])
def test_resized_caches_hold_what_the_scenario_would(factor):
    small = {"users": 20, "items": 200, "caches": 3}
    ours = resized(deal_scenario(cache_size=0.1, **small).deal(), factor)
    theirs = deal_scenario(cache_size=0.1 * factor, **small).deal()
    assert np.array_equal(ours.networks["cdn"].placement, theirs.networks["cdn"].placement)


@pytest.mark.parametrize("seed", range(4))
def test_resizing_keeps_todays_items_within_the_capacity(seed):
    deal = random_deal(seed, cdns=2)
    size = deal.provider.agenda.size
    for factor in (0, 0.4, 1.5):
        for name, network in resized(deal, factor).networks.items():
            assert np.all(size @ network.placement <= network.capacity + 1e-9)
            today = deal.networks[name].placement
            assert np.all((network.placement - today) * (factor - 1) >= -1e-9)
    (row,) = sweep_deal(deal, Parameter.CACHE_SIZE, [1])
    assert row["nash_product"] == solvers.ccr(deal).nash_product


def test_values():
    assert parse_values(Parameter.DISCOUNT, "10%:0.4:4") == [0.1, 0.2, 0.3, 0.4]
    for text in ("", "0.1:0.2", "0.1:0.2:1", "0.1:0.2:9999999", "nan", "0", "30", "a,b"):
        with pytest.raises(InputError):
            parse_values(Parameter.DISCOUNT, text)


def test_a_parameter_that_the_folder_lacks(toy, planned, tmp_path):
    for words, cause in (
        (("beta", toy / "deal"), "has no beta"),
        (("discount", planned / "plan"), "only a deal"),
        (("beta", planned / "plan", "--method", "cawr"), "jcrp has no beta"),
    ):
        with pytest.raises(InputError, match=cause):
            invoke("sweep", *words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_name_is_never_read_as_a_formula(tmp_path):
    series = [Series(r"$\nonsense{$", [0, 1], [0, None])] * 2
    write_figure(tmp_path / "a.svg", [Chart("", Axis(""), Axis(""), series)])
    assert r"$\nonsense{$" in (tmp_path / "a.svg").read_text()
