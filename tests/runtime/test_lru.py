"""Deals on LRU caches between real processes, some of them of the first release."""

import shutil
import signal
import struct

import pytest

import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation
from tests.analysis.helpers import invoke, report_text, summary_of
from tests.bargaining.helpers import che_gains
from tests.runtime.helpers import (
    AGE,
    CAPACITY,
    read_rows,
    signed_policy,
    statuses,
    wait_until,
    write_rows,
)
from tests.runtime.test_mixed_releases import run_mixed
from tests.runtime.test_negotiate import traffic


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


def test_killed_processes_end_with_the_same_policy(make_site, lru_deal):
    site = make_site(lru_deal)
    cp, cdn = site.spawn("cp"), site.spawn("cdn", die_at="round:20")
    assert wait_until(site.spawn("mediator", die_at="round:7").poll) == -signal.SIGKILL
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
