"""Each release's processes negotiate with today's, whichever roles have been upgraded."""

import math
import os
import signal
from itertools import combinations

import pytest

import cachepact
from tests import processes
from tests.billing.helpers import Request, pairs_of, write_log
from tests.commands import invoke
from tests.runtime.helpers import TOY, finish, read_json, wait_until
from tests.runtime.mixed import run_mixed
from tests.runtime.sealed import agents, kinds

ROLES = ("mediator", "cp", "cdn")
MIXES = [mix for count in (1, 2) for mix in combinations(ROLES, count)]


def log_product(site):
    agents = [member for name, member in site.members.items() if name != "mediator"]
    return sum(math.log(read_json(agent.out / "summary.json")["gain"]) for agent in agents)


def assert_fair(site, deal):
    best = math.log(cachepact.ccr(cachepact.read_deal(deal)).nash_product)
    gap = read_json(site.out / "mediator" / "summary.json")["gap"]
    assert best - log_product(site) <= gap <= 1e-4


def test_the_release_s_processes_run_the_release_s_code(release, tmp_path):
    modules = "cachepact", "cachepact_cp", "cachepact_cdn", "cachepact_mediator"
    (tmp_path / "where.py").write_text(f"for name in {modules}: print(__import__(name).__file__)")
    found = processes.run([tmp_path / "where.py"], env=os.environ | release.env).stdout
    assert [line.startswith(str(release.folder)) for line in found.splitlines()] == [True] * 4


@pytest.mark.parametrize("released", MIXES, ids="+".join)
def test_every_mix_of_roles_reaches_the_nash_point(site, deal, release, released):
    run_mixed(site, release, released)
    assert_fair(site, deal)
    assert (cachepact.verify(site.out).format, cachepact.verify(site.out).gap) == (1, None)
    for name in set(ROLES) - set(released):
        assert read_json(site.out / name / "summary.json")["gap_signed"] is False
        assert name == "mediator" or "gap is unsigned" in str(site.events(name))


@pytest.mark.parametrize("released", [("mediator", "cp"), ("cdn",)], ids="+".join)
def test_a_mix_bargains_over_the_caches(make_site, deal, release, released):
    site = make_site(mode="ccrcache")
    run_mixed(site, release, released)
    assert log_product(site) > math.log(cachepact.ccr(cachepact.read_deal(deal)).nash_product)


@pytest.mark.parametrize("released", [("mediator", "cdn2"), ("cp", "cdn1")], ids="+".join)
def test_cdns_of_both_releases_agree_on_a_discount(make_site, shared_deal, release, released):
    site = make_site(shared_deal, discount=(0.29, 0.31))
    run_mixed(site, release, released)
    best = cachepact.ccr(cachepact.read_deal(shared_deal), discount=(0.29, 0.31))
    assert log_product(site) > math.log(best.nash_product) - 0.01


def test_a_negotiation_that_the_release_began_ends_after_an_upgrade(site, deal, release):
    agents = [site.spawn(name, env=release.env) for name in ("cp", "cdn")]
    mediator = site.spawn("mediator", die_at="round:5", env=release.env)
    assert wait_until(mediator.poll) == -signal.SIGKILL
    for agent in agents:
        agent.kill()
        agent.wait()
    run_mixed(site, release, released=())
    assert any("resumes after round 5" in event["message"] for event in site.events("mediator"))
    assert_fair(site, deal)


@pytest.mark.parametrize(
    ("released", "blind"),
    [*((mix, False) for mix in MIXES), (("mediator",), True), (("cp",), True), (("cdn",), True)],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else ["plain", "blind"][value],
)
def test_every_mix_with_the_second_release_signs_format_2(
    make_site, second_release, released, blind
):
    site = make_site(TOY, blind=blind)
    run_mixed(site, second_release, released)
    assert cachepact.verify(site.out).format == 2
    for name in set(ROLES) - set(released):
        logged = {event["release"] for event in site.events(name) if "release" in event}
        assert logged == {cachepact.__version__, "0.1.0 (second release)"}
    assert_fair(site, TOY)


@pytest.mark.parametrize("released", ROLES)
def test_a_mix_on_lru_caches_has_no_survey(make_site, lru_deal, second_release, released):
    site = make_site(lru_deal)
    run_mixed(site, second_release, [released])
    assert log_product(site) > math.log(0.85 * cachepact.ccr(lru_deal).nash_product)
    assert "is a survey" not in str(site.events("cp"))


@pytest.mark.parametrize("rounds", [5, 30], ids=["in the first start", "in a later one"])
def test_an_lru_negotiation_ends_after_an_upgrade(make_site, lru_deal, second_release, rounds):
    site = make_site(lru_deal)
    agents = [site.spawn(name, env=second_release.env) for name in ("cp", "cdn")]
    mediator = site.spawn("mediator", die_at=f"round:{rounds}", env=second_release.env)
    assert wait_until(mediator.poll) == -signal.SIGKILL
    for agent in agents:
        agent.kill()
        agent.wait()
    run_mixed(site, second_release, released=())
    assert f"resumes after round {rounds}" in str(site.events("mediator"))
    assert log_product(site) > math.log(0.85 * cachepact.ccr(lru_deal).nash_product)


def test_this_version_is_that_of_no_earlier_release(release, second_release):
    for earlier in (release, second_release):
        assert (
            f'"{cachepact.__version__}"'
            not in (earlier.folder / "site/cachepact/__init__.py").read_text()
        )


def test_an_invoice_is_countersigned_across_releases(make_site, second_release, tmp_path):
    site = make_site(TOY)
    run_mixed(site, second_release, ("cp",))
    pairs = pairs_of(site.out / "cp/policy.csv")
    log = write_log(tmp_path / "log", [Request(*pair) for pair in pairs])

    def words(party, out, *more):
        options = "--item", "^/vod/([^/]+)/", "--sign", site.home(party), "--out", tmp_path / out
        return "settle", site.out / party, log, *options, *more

    for name, first, second in (
        ("a", invoke, second_release.run),
        ("b", second_release.run, invoke),
    ):
        first(*words("cdn", name))
        second(*words("cp", f"{name}-both", "--against", tmp_path / name))
        for checked in (
            invoke("verify", tmp_path / f"{name}-both").stdout,
            second_release.run("verify", tmp_path / f"{name}-both"),
        ):
            assert "signed by cdn, cp" in checked


async def test_a_party_can_turn_older_peers_away(make_site, second_release):
    site = make_site(TOY)
    site.edit("cdn", allow_older_peers=False)
    old = site.spawn("mediator", env=second_release.env)
    site.start("cp")
    assert "upgrade cachepact-mediator" in str(*await finish(site.start("cdn")))
    assert old.poll() is None
    assert not site.signed()


@pytest.mark.parametrize("blind", [False, True], ids=["plain", "blind"])
@pytest.mark.parametrize("released", ROLES)
def test_a_rebate_cap_names_the_process_to_upgrade(make_site, second_release, released, blind):
    site = make_site(TOY, blind=blind)
    for name in set(ROLES) - {released} - ({"mediator"} if blind else set()):
        site.edit(name, rebate_cap=100)
    for name in ROLES:
        site.spawn(name, env=second_release.env if name == released else None)
    witness = "cp" if released == "mediator" else "mediator"
    wait_until(lambda: f"upgrade cachepact-{released}" in str(site.events(witness)))
    assert "too old to sign `rebate_cap`" in str(site.events(witness))
    assert not site.signed()


@pytest.mark.slow
@pytest.mark.parametrize("which", ["release", "second_release"])
@pytest.mark.parametrize("released", ROLES)
def test_sealed_bids_name_the_process_to_upgrade_before_any_bid(
    make_site, request, released, which
):
    site, earlier = make_site(TOY, sealed=True), request.getfixturevalue(which)
    config = site.members[released].config  # A release knows no such keys.
    unknown = ("sealed", "blind", "size_unit") if which == "release" else ("sealed",)
    lines = [line for line in config.read_text().splitlines() if not line.startswith(unknown)]
    price = ["price = 0.5"] if released == "mediator" and which == "release" else []
    config.write_text("\n".join([*price, *lines]))
    for name in ROLES:
        site.spawn(name, env=earlier.env if name == released else None)
    witnesses = ["cp"] if released == "mediator" else ROLES
    for witness in witnesses:
        wait_until(lambda: f"upgrade cachepact-{released}" in str(site.events(witness)))  # noqa: B023
    if (released, which) != ("mediator", "release"):  # That one already fails at blind mode.
        assert "negotiate by sealed bids" in str(site.events(witnesses[0]))
    begun = [out for out in agents(site).values() if (out / "transcript.bin").exists()]
    assert not any("tender" in kinds(out) for out in begun)
