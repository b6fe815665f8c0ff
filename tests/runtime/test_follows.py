"""A negotiation that follows another names it, starts from it, and survives a crash."""

import json
import shutil
import signal

import pytest

from cachepact.agreement.verification import verify
from cachepact.errors import InputError
from cachepact.experiments.scenarios.deal import deal_scenario
from cachepact.outputs.notices import collecting
from tests.runtime.helpers import (
    FIXTURES,
    TOY,
    finish,
    read_json,
    signed_policy,
    statuses,
    wait_until,
)
from tests.runtime.tampering import verdict


def test_negotiate_follows_its_own_output_even_in_place(cli, deal, undisturbed, tmp_path):
    out = shutil.copytree(undisturbed["dcr"], tmp_path / "out")
    last, cold = verify(out).agreement, read_json(out / "mediator/summary.json")["rounds"]
    done = cli("negotiate", deal, "--out", out, "--follows", out, "--force", "--json")
    assert json.loads(done.stdout)["rounds"] <= cold / 2
    assert verify(out / "cdn").follows == last
    assert f"follows: agreement {last[:16]}" in cli("verify", out).stdout
    refused = cli("negotiate", deal, "--out", tmp_path / "x", "--follows", deal, code=2)
    assert "ended in a deal" in " ".join(refused.stderr.split())


async def test_a_crash_changes_nothing_even_if_the_precedent_is_gone(
    make_site, undisturbed, tmp_path
):
    last = shutil.copytree(undisturbed["dcr"], tmp_path / "last")
    calm, site = (make_site(discount=0.25, follows=last) for _ in range(2))
    await calm.run()
    mediator = site.spawn("mediator", die_at="convened")
    agents = [site.spawn(name) for name in ("cp", "cdn")]
    assert wait_until(mediator.poll) == -signal.SIGKILL
    (last / "mediator/precedent.npz").unlink()
    assert statuses(await finish(site.start("mediator"))) == {"agreed"}
    assert [agent.wait() for agent in agents] == [0, 0]
    assert signed_policy(site.out / "cp") == signed_policy(calm.out / "cp")


async def test_a_new_cdn_does_not_hear_of_the_last_agreement(make_site, shared_deal, tmp_path, log):
    deal_scenario(users=20, items=200, seed=1, cdns=2).write(tmp_path / "two")
    first = make_site(tmp_path / "two")
    await first.run()
    last, site = verify(first.out).agreement, make_site(shared_deal, follows=first.out)
    assert statuses((await site.run()).values()) == {"agreed"}
    assert log.lines("warm")[0].endswith("for cdn1, cdn2")
    assert verify(site.out).follows == verify(site.out / "cdn/cdn1").follows == last
    for path in (site.out / "cdn/cdn3").rglob("*.*"):
        assert last.encode() not in path.read_bytes()
    site.edit("cdn3", follows=str(first.out / "cdn/cdn1"))
    with pytest.raises(InputError, match="no part for 'cdn3'"):
        site.agent("cdn3")


@pytest.mark.parametrize("damage", [None, b"", b"PK\x03\x04 cut short"])
async def test_without_a_usable_precedent_the_start_is_cold(make_site, tmp_path, damage):
    last = shutil.copytree(FIXTURES / "negotiation_1/one_cdn", tmp_path / "last")
    if damage is not None:
        (last / "precedent.npz").write_bytes(damage)
    site = make_site(TOY)
    for name in site.members:
        site.edit(name, follows=str(last))
    with collecting() as notices:
        assert statuses((await site.run()).values()) == {"agreed"}
    assert any("the rounds start from today's lists" in notice for notice in notices)
    assert verify(site.out).follows == verify(last).agreement


async def test_a_blind_cdn_that_forgets_the_last_deal_is_told_the_option(make_site, undisturbed):
    site = make_site(blind=True)
    site.edit("cp", follows=str(undisturbed["dcr"] / "cp"))
    site.start("mediator"), site.start("cp")
    (error,) = await finish(site.start("cdn"))
    assert "each agent gives --follows" in str(error)


async def test_each_party_must_name_the_same_sound_agreement(make_site, undisturbed, tmp_path):
    site = make_site(follows=undisturbed["dcr"])
    site.edit("cdn", follows=str(undisturbed["ccrcache"] / "cdn"))
    assert "different terms: `follows` is" in str(await verdict(site, "cdn"))
    last = shutil.copytree(undisturbed["dcr"] / "cp", tmp_path / "last")
    path = last / "agreement.json"
    path.write_text(path.read_text().replace('"discount": 0.3', '"discount": 0.4'))
    for changes, cause in [
        ({}, "not the one that was sealed"),
        ({"out": str(last)}, "another --out"),
    ]:
        site.edit("cp", follows=str(last), **changes)
        with pytest.raises(InputError, match=cause):
            site.agent("cp")
