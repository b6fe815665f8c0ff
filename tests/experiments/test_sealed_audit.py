"""The audit of sealed bids, against linear programs and a real attack."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.errors import InputError
from cachepact.experiments.audit.brackets import Choice, bracket_widths
from cachepact.experiments.audit.folders import audit_folders
from cachepact.experiments.audit.sealed import audit_sealed, rehearse
from cachepact.experiments.scenarios.deal import deal_scenario
from tests.bargaining.helpers import linear_gains
from tests.commands import invoke
from tests.protocol.sealed.helpers import sealed, with_provider

SMALL = {"users": 30, "items": 200, "caches": 3, "cache_size": 0.08}


def audited(deal, party, discount=None, *, alone=False):
    negotiation, outcome = sealed(deal, discount=discount)
    evidence = None if alone else rehearse(InMemorySealed(deal, discount=discount))[party]
    own, signed = negotiation.parties[party], (outcome.settings[party], outcome.policy)
    offers = negotiation.engine.terms.offers
    return audit_sealed(own, offers, negotiation.bids[party], signed, evidence)


def width_by_linear_programs(comparisons, count, pair, other):
    """The range of x[pair] − x[other], where each (i, j, most) says x[j] − x[i] ≤ most."""
    unit = np.eye(count)
    rows, limits = [unit[j] - unit[i] for i, j, _ in comparisons], [c[2] for c in comparisons]
    ends = [
        linprog(sign * (unit[pair] - unit[other]), rows, limits, bounds=(None, None))
        for sign in (1, -1)
    ]
    return -ends[0].fun - ends[1].fun if all(end.status == 0 for end in ends) else np.inf


@pytest.mark.parametrize("seed", range(3))
def test_the_brackets_are_the_tightest_that_the_comparisons_allow(seed):
    rng, kind = np.random.default_rng(seed), np.array([0, 1, 2, 3, 4, 4, 5])
    values = rng.random((4, 7))
    choices = [Choice(1.0 * (value >= np.sort(value)[-3]), value) for value in values]
    comparisons = [
        (kind[i], kind[j], value[i] - value[j])
        for policy, value in choices
        for i in np.flatnonzero(policy)
        for j in np.flatnonzero(1 - policy)
    ]
    expected = [
        min(width_by_linear_programs(comparisons, 6, k, j) for j in range(6) if j != k)
        for k in kind
    ]
    assert np.isfinite(expected).sum() > 1
    assert bracket_widths(choices, kind, np.arange(7)) == pytest.approx(expected)


def test_a_cdn_brackets_the_margin_of_each_title_that_gave_way():
    deal = deal_scenario(**SMALL).deal()
    agenda, forms = deal.provider.agenda, linear_gains(deal)
    policy, today = (
        y.dense(agenda.pairs) for y in (sealed(deal)[1].policy, agenda.baseline_policy)
    )
    gains = {party: a @ policy + constant for party, (a, constant) in forms.items()}
    value = forms["cp"][0] + forms["cdn"][0] * gains["cp"] / gains["cdn"]
    margin, widths = linear_gains(deal, (1e-12,))["cp"][0], []
    for old in np.flatnonzero((today == 1) & (policy < 1)):
        new = np.flatnonzero((policy > 0) & (today == 0) & (np.arange(6000) // 200 == old // 200))
        fee = agenda.slot_weight[old // 200] * deal.terms.offers[0].price
        widths.append((value[new] - value[old] + margin[old] - margin[new]).min() / fee)
    leak, alone = audited(deal, "cp").margins, audited(deal, "cp", alone=True).margins
    assert leak.bracketed == alone.bracketed == len(widths)
    assert leak.median_width == pytest.approx(np.median(widths), rel=1e-4)
    assert alone.median_width < leak.median_width
    assert leak.baseline <= 1
    assert not leak.gain_hits
    rebates = (forms["cp"][0] - margin) @ policy
    assert leak.gain_range == pytest.approx((0, rebates / gains["cp"]))


def test_an_open_discount_gives_away_the_gain():
    deal = deal_scenario(**SMALL).deal()
    negotiation, outcome = sealed(deal, discount="auto")
    gains = [own.gain for own in negotiation.party_outcomes(outcome).values()]
    for party, ratio in (("cp", gains[1] / gains[0]), ("cdn", gains[0] / gains[1])):
        audit = audited(deal, party, "auto", alone=True)
        assert audit.margins.gain_hits == audit.by_position.gain_share_hits == 1
        assert audit.margins.gain_range[0] <= ratio <= audit.margins.gain_range[1]


def test_a_floor_shows_ratios_and_lru_caches_narrow_the_brackets():
    deal = deal_scenario(**SMALL, discount=0.15).deal()
    best = np.sort(deal.provider.relevance.reshape(30, -1))[:, -5:].mean(axis=1)
    floored = with_provider(deal, floor=0.98 * best)
    policy = sealed(floored)[1].policy.dense(6000).reshape(30, -1)
    is_tight = (policy * deal.provider.relevance.reshape(30, -1)).sum(axis=1) < 4.9 * best + 1e-6
    assert audited(floored, "cp").margins.at_floor == is_tight.sum() > 0
    on_lru = audited(deal_scenario(**SMALL, discount=0.15, policy="lru").deal(), "cp").margins
    assert on_lru.policies > 1
    assert on_lru.median_width < audited(deal, "cp").margins.median_width


def test_a_mediator_that_knows_the_sizes_names_as_many_titles_as_is_said():
    deal = deal_scenario(**SMALL).deal()
    size = np.random.default_rng(0).uniform(0.9, 1.1, 200)
    size[:50] = 1.0
    agenda = replace(deal.provider.agenda, size=size)
    deal = with_provider(deal, agenda=agenda)
    slopes, named = sealed(deal, discount="auto")[0].bids["cp"].slope.reshape(30, -1), set()
    for row, items in zip(slopes, agenda.item.reshape(30, -1), strict=True):
        # Try each title for the largest entry, and keep the unit under which most sizes match.
        matches = (
            np.abs(row[:, None] * top / row.max() - size) < 1e-11 for top in np.sort(size)[-6:]
        )
        match = max(matches, key=lambda found: found.any(axis=1).sum())
        is_sure = match.sum(axis=1) == 1
        assert np.array_equal(match.argmax(axis=1)[is_sure], items[is_sure])
        named |= set(items[is_sure].tolist())
    assert audited(deal, "cp", "auto", alone=True).by_position.nameable == len(named) == 150


@pytest.mark.slow
def test_the_command_audits_a_real_run(tmp_path):
    deal, out = tmp_path / "deal", tmp_path / "talks"
    deal_scenario(**SMALL, cdns=2, discount=0.15).write(deal)
    invoke("negotiate", deal, "--sealed", "--mode", "ccrcache", "--out", out)
    parties = json.loads(invoke("audit", deal, out, "--json").stdout)["parties"]
    assert len(parties) == 3
    for name, own in parties.items():
        assert own["sealed"]
        assert own["counterparty"]["margins"]["is_exact"]
        assert (own["counterparty"]["margins"]["policies"] > 1) == (name == "cp")
        assert own["mediator"]["by_position"]["recovered"] == own["pairs"]
    assert "the last policy alone" in invoke("audit", deal / "cp", out / "cp").stdout
    shutil.rmtree(deal)
    deal_scenario(**SMALL, cdns=2, discount=0.15, revenue=(0.15, 0.3)).write(deal)
    with pytest.raises(InputError, match="does not give the bid"):
        audit_folders(deal / "cp", out / "cp")
