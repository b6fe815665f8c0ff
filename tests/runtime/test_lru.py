"""Deals on LRU caches between real processes, some of them of the first release."""

import json
import re
import shutil
import signal
import struct

import pytest

import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.errors import Refusal
from cachepact.inputs.deal.writer import write_deal
from cachepact.protocol.engine import Engine
from cachepact.protocol.verdicts import UNCONFIRMED
from tests.bargaining.helpers import che_gains
from tests.bargaining.real_lru import losing_deal, small_cache_deal
from tests.commands import invoke, report_text, summary_of
from tests.runtime.helpers import (
    AGE,
    CAPACITY,
    read_rows,
    signed_policy,
    statuses,
    wait_until,
    write_rows,
)
from tests.runtime.mixed import run_mixed
from tests.runtime.traffic import traffic


def assert_as_in_memory(site, deal):
    negotiation = InMemoryNegotiation(cachepact.read_deal(deal))
    policy = negotiation.run().policy
    signed = [float(row["probability"]) for row in read_rows(site.out / "cp/policy.csv")]
    assert signed == policy.nonzero().value.tolist()
    return policy


async def test_over_grpc_the_cdn_signs_its_exact_gain_and_sends_no_cache_figure(
    make_site, lru_deal
):
    site = make_site(lru_deal)
    results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    deal, policy = cachepact.read_deal(lru_deal), assert_as_in_memory(site, lru_deal)
    exact = che_gains(deal, policy.dense(deal.provider.agenda.pairs))
    assert {name: results[name]["gain"] for name in exact} == pytest.approx(exact)
    heard = b"".join(traffic(site.out / "cdn"))
    for secret in (CAPACITY, AGE, results["cdn"]["hit_rate_after"], results["cdn"]["gain"]):
        assert struct.pack("<d", secret) not in heard
        assert str(secret)[:8].encode() not in heard
    for name in results:
        assert "linearised" in results[name]["gap_covers"]
        assert "linearised at this policy" in report_text(site.members[name].out)
    assert "lru_gain" not in results["cdn"]
    assert "cached items found" in invoke("audit", lru_deal, site.out).stdout


@pytest.fixture
def losing(tmp_path):
    write_deal(losing_deal(), tmp_path / "losing")
    return tmp_path / "losing"


@pytest.mark.parametrize(
    "options", [{}, {"blind": True}, {"mode": "ccrcache"}, {"discount": (0.29, 0.31)}], ids=str
)
async def test_a_cdn_declines_what_its_simulated_caches_lose(make_site, losing, log, options):
    site = make_site(losing, **options)
    for _ in range(2):  # A restart ends the same.
        with pytest.warns(cachepact.CachepactWarning, match="simulated LRU caches give -"):
            results = await site.run()
        assert statuses(results.values()) == {"undecided"}
        for result in results.values():
            assert UNCONFIRMED in result["reason"]
            assert not re.search(r"\d", result["reason"])
    assert not site.signed()
    assert not log.lines("attesting")


async def test_a_cdn_refuses_to_attest_if_the_mediator_does_not_ask_first(
    make_site, losing, log, monkeypatch
):
    def unasked(engine, state):
        yield from ()
        return engine.conclude(state)

    monkeypatch.setattr(Engine, "confirmed", unasked)
    with pytest.warns(cachepact.CachepactWarning, match="simulated LRU caches give -"):
        results = await (site := make_site(losing)).run()
    assert isinstance(results["cdn"], Refusal)
    assert all(UNCONFIRMED in str(error) for error in results.values())
    assert not site.signed()
    assert not log.lines("ratifying")


def test_only_the_declining_cdn_s_files_hold_its_figures(cli, losing, tmp_path):
    done = cli("negotiate", losing, "--out", out := tmp_path / "out", code=4)
    assert "try a lower discount" in " ".join(done.stderr.split())
    told = [path for path in out.rglob("*.*") if b"model promises" in path.read_bytes()]
    assert {path.relative_to(out).parts[0] for path in told} == {"cdn"}
    assert not list(out.rglob("agreement.json"))


def test_solve_and_sweep_report_no_gain_that_the_cdn_would_decline(losing, tmp_path):
    done = invoke("solve", "ccr", losing, "--out", tmp_path / "ccr", "--json")
    assert (done.exit_code, json.loads(done.stdout)["gains"]["cdn"]) == (4, 0)
    invoke("sweep", "discount", losing, "--values", "0.3", "--out", tmp_path / "sweep")
    (row,) = read_rows(tmp_path / "sweep/sweep.csv")
    assert (row["status"], float(row["gain_cdn"])) == ("undecided", 0)


async def test_a_small_deal_that_holds_is_signed(make_site, tmp_path):
    write_deal(small_cache_deal(3, titles=2.5, discount=0.1), tmp_path / "deal")
    results = await (site := make_site(tmp_path / "deal")).run()
    assert statuses(results.values()) == {"agreed"}
    assert [name for name in results if "simulated_gain" in results[name]] == ["cdn"]
    assert "also simulated" in report_text(site.out / "cdn")


def test_killed_processes_end_with_the_same_policy(make_site, lru_deal):
    """The mediator dies after the survey, and the CDN two rounds later."""
    site = make_site(lru_deal)
    cp, cdn = site.spawn("cp"), site.spawn("cdn", die_at="round:4")
    assert wait_until(site.spawn("mediator", die_at="round:2").poll) == -signal.SIGKILL
    mediator = site.spawn("mediator")
    assert wait_until(cdn.poll) == -signal.SIGKILL
    running = [cp, mediator, site.spawn("cdn")]
    wait_until(lambda: all(process.poll() is not None for process in running))
    assert [process.returncode for process in running] == [0, 0, 0]
    assert_as_in_memory(site, lru_deal)
    assert signed_policy(site.out / "cdn") == signed_policy(site.out / "cp")


def test_a_released_cp_and_a_released_static_cdn_take_part(make_site, release, tmp_path):
    options = {"users": 30, "items": 120, "caches": 2, "cdns": 2, "discount": 0.2}
    cachepact.deal_scenario(**options, cache_size=0.08).write(tmp_path / "deal")
    caches = tmp_path / "deal/cdn/cdn1/caches.csv"
    write_rows(caches, [row | {"policy": "lru"} for row in read_rows(caches)])
    site = make_site(tmp_path / "deal")
    run_mixed(site, release, ("cp", "cdn2"))
    assert "linearised" in summary_of(site.out / "cp")["reason"]
    assert all(summary_of(site.members[name].out)["gain"] > 0 for name in ("cp", "cdn1", "cdn2"))


def test_a_released_mediator_and_the_cdn_are_both_told_what_to_upgrade(
    make_site, lru_deal, release
):
    site = make_site(lru_deal)
    site.spawn("mediator", env=release.env)
    site.spawn("cp")
    assert wait_until(site.spawn("cdn").poll) > 0
    advice = "upgrade cachepact-mediator"
    assert advice in (site.home("cdn") / "log").read_text()
    wait_until(lambda: advice in (site.home("mediator") / "log").read_text())
    assert not site.signed()


@pytest.mark.parametrize("results", ["ccr", "agreed"])
def test_a_static_cdn_alone_is_told_what_lru_caches_would_bring(cli, deal, tmp_path, results):
    words = ("solve", "ccr") if results == "ccr" else ("negotiate",)
    done = cli(*words, deal, "--out", tmp_path / "out")
    assert "On LRU caches of the same size it would" in " ".join(done.stdout.split())
    own = tmp_path / "out" / ("" if results == "ccr" else "cdn")
    text = report_text(own)
    assert text.index("On LRU caches") < text.index("The worst-off users")
    if results == "agreed":
        for other in ("cp", "mediator"):
            assert "lru_gain" not in summary_of(tmp_path / "out" / other)
            assert "On LRU caches" not in report_text(tmp_path / "out" / other)
    else:
        bare = shutil.copytree(deal, tmp_path / "bare")
        (bare / "cdn/popularity.csv").unlink()
        assert "On LRU" not in invoke(*words, bare, "--out", tmp_path / "bare-out").stdout
