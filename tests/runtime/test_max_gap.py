"""A deal with a wide gap says how unfair it may be, and an agent may decline to sign one."""

import asyncio
import math
import re

import pytest

import cachepact
from cachepact.reports.terminal import show_result
from cachepact_mediator.negotiation import Negotiation
from tests.runtime.helpers import PATIENCE, TOY, finish, read_json, statuses


@pytest.fixture
def limit(undisturbed):
    """The first round after which there is a policy to sign."""
    history = read_json(undisturbed["dcr"] / "mediator/summary.json")["history"]
    return 1 + next(i for i, gap in enumerate(history) if gap is not None)


async def test_every_party_is_told_how_low_the_product_may_be(make_site, deal, limit, capsys):
    site = make_site(max_rounds=limit)
    results = await site.run()
    best = cachepact.ccr(cachepact.read_deal(deal)).nash_product
    achieved = 100 * results["cp"]["gain"] * results["cdn"]["gain"] / best
    for name, summary in results.items():
        show_result(summary, [summary])
        for text in (capsys.readouterr().out, (site.out / name / "report.html").read_text()):
            (stated,) = re.findall(r"Not proven fair.*within ([\d.]+)% of the fairest deal", text)
            shortfall = -100 * math.expm1(-summary["gap"])
            assert shortfall <= float(stated) <= 1.1 * shortfall
            assert 100 - float(stated) <= achieved


def test_a_converged_deal_has_no_caveat(undisturbed):
    assert "ot proven fair" not in (undisturbed["dcr"] / "cp/report.html").read_text()


@pytest.mark.parametrize("cause", ["max_rounds", "gap"])
async def test_above_max_gap_nobody_signs_and_the_run_can_go_on(make_site, limit, cause):
    site = make_site(**{cause: limit if cause == "max_rounds" else 0.5})
    site.edit("cp", max_gap=2e-4)
    results = await site.run()
    assert statuses(results.values()) == {"undecided"}
    assert f"the mediator's `{cause}`" in results["cdn"]["reason"]
    assert not site.signed()
    assert not list(site.out.rglob("policy.csv"))
    site.edit("mediator", max_rounds=1000, gap=1e-4)
    results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    assert results["cp"]["gap"] <= 2e-4


async def test_an_agent_refuses_a_mediator_that_ignores_its_limit(make_site, limit, monkeypatch):
    async def unchanged(_, outcome):
        return outcome

    monkeypatch.setattr(Negotiation, "_within_max_gaps", unchanged)
    site = make_site(max_rounds=limit)
    site.edit("cdn", max_gap=2e-4)
    assert "above this party's `max_gap`" in str((await site.run())["cdn"])
    assert not site.signed()


async def test_a_released_mediator_is_refused_until_it_is_upgraded(make_site, release):
    site = make_site(TOY)
    site.edit("cp", max_gap=0.01)
    mediator, cdn = site.spawn("mediator", env=release.env), site.start("cdn")
    (refusal,) = await finish(site.start("cp"))
    assert "upgrade cachepact-mediator" in str(refusal)
    mediator.kill()
    mediator.wait()
    assert statuses(await finish(site.start("mediator"), site.start("cp"), cdn)) == {"agreed"}


@pytest.mark.parametrize("first", ["cp", "cdn"])
async def test_a_limit_turns_away_a_peer_that_cannot_sign_its_regret(
    make_site, release, log, first
):
    site = make_site(TOY)
    site.edit("cp", max_gap=0.01)
    tasks = [site.start("mediator")]
    if first == "cp":
        tasks.append(site.start("cp"))
        await log.wait("joined", "cp")
    old = site.spawn("cdn", env=release.env)
    if first == "cdn":
        await log.wait("joined", "cdn")
        tasks.append(site.start("cp"))
    assert await asyncio.to_thread(old.wait, PATIENCE) == 2
    assert "upgrade cachepact-cdn" in site.events("cdn")[-1]["message"]
    await log.wait("outdated", "cdn is too old")
    assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}
