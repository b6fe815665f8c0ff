"""The Kalai–Smorodinsky and egalitarian solutions, against linear programs over the policy."""

import json

import cvxpy as cp
import numpy as np
import pytest

import cachepact
from cachepact.errors import InputError
from tests.bargaining.helpers import (
    TOY,
    cut,
    feasible,
    gains_of,
    linear_gains,
    lru_deal,
    random_deal,
    thin_deals,
    with_power,
)


def check(deal, solution):
    bargain = cachepact.ccr(deal, solution=solution)
    assert bargain.status == cachepact.ccr(deal).status
    if bargain.status != "agreed":
        return False
    found = gains_of(deal, bargain.sparse_policy.dense(deal.provider.agenda.pairs))
    assert bargain.gains == pytest.approx(found, rel=1e-8)
    y, found = cp.Variable(deal.provider.agenda.pairs), np.array([*found.values()])
    gains = cp.hstack([a @ y + c for a, c in linear_gains(deal).values()]) / found

    def highest(objective, *more):
        return cp.Problem(cp.Maximize(objective), [*feasible(deal, y), *more]).solve(cp.HIGHS)

    scale = np.array([deal.terms.power.get(name, 1) for name in bargain.gains]) / found
    if solution == "kalai-smorodinsky":
        scale *= found * [highest(own, gains >= 0) for own in gains]
    scale /= scale.max()  # So the answer's least g / s is 1.
    assert -1e-7 < np.log(highest(cp.min(gains / scale))) < bargain.gap + 1e-9 < 1e-6
    # Leximin: nobody can gain more except at the cost of a party that is no better off.
    for own, level in zip(gains, 1 / scale, strict=True):
        kept = np.minimum(1, level * scale) * (1 - 1e-9)
        assert highest(own, gains >= kept) < 1 + 1e-4
    return True


@pytest.mark.parametrize("solution", ["kalai-smorodinsky", "egalitarian"])
def test_matches_cvxpy(solution):
    deals = [random_deal(seed, cdns=1 + seed % 3) for seed in range(9)]
    deals += [with_power(deal, 0.25, 2, 1) for deal in deals[:4]] + thin_deals()[:4]
    assert sum(check(deal, solution) for deal in deals) >= 10


def test_only_the_egalitarian_solution_compares_money():
    deal = random_deal(0)
    equal = cachepact.ccr(deal, solution="egalitarian").gains
    assert equal["cp"] == pytest.approx(equal["cdn"])
    fair = cachepact.ccr(deal, solution="kalai-smorodinsky").gains
    rich = cachepact.ccr(random_deal(0, money=1e9), solution="kalai-smorodinsky").gains
    assert rich == pytest.approx({name: 1e9 * gain for name, gain in fair.items()})
    assert fair != pytest.approx(equal, rel=1e-3)


def test_the_command_names_the_solution_and_what_its_gap_is_on(cli, tmp_path):
    out = tmp_path / "out"
    done = cli("solve", "ccr", TOY, "--out", out, "--solution", "egalitarian", "--discount", "auto")
    for text in (done.stdout, (out / "report.html").read_text()):
        assert "highest least gain (egalitarian) at this discount" in " ".join(text.split())
    summary = json.loads((out / "summary.json").read_text())
    assert summary["solution"] == "egalitarian"
    assert summary["nash_product"] <= summary["bound"]
    refused = cli("solve", "ccr", TOY, "--out", tmp_path / "other", "--solution", "ks", code=2)
    assert "kalai-smorodinsky" in refused.stderr


def test_lru_caches_are_refused():
    with pytest.raises(InputError, match="needs static caches"):
        cachepact.ccr(cut(lru_deal(0)), solution="egalitarian")
