"""Who is turned away, in what words, and that the real negotiation goes on regardless."""

import asyncio
import shutil
from dataclasses import replace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from cachepact.agreement.keys import folder as keys
from cachepact.agreement.keys.certificates import Authority, Identity
from cachepact.errors import CachepactError, InputError
from cachepact.runtime.wire import stream
from cachepact.runtime.wire.transport import SERVICE, start_call
from cachepact_mediator import server
from tests.runtime.helpers import (
    TOY,
    certify,
    finish,
    read_rows,
    signed_policy,
    statuses,
    write_rows,
)


@pytest.fixture
def authority(site):
    """The site's authority, replaced by one whose key the test holds."""
    authority = Authority.create(1)
    for name in site.members:
        certify(site.home(name), authority, hosts=["127.0.0.1"] if name == "mediator" else [])
    return authority


def channel(site, key=None, certificate=None):
    trusted = (site.home("cp") / "authority.crt").read_bytes()
    credentials = grpc.ssl_channel_credentials(trusted, key, certificate)
    options = [("grpc.enable_http_proxy", 0)]
    return grpc.aio.secure_channel(f"127.0.0.1:{site.port}", credentials, options)


def cp_channel(site):
    return channel(site, *((site.home("cp") / f).read_bytes() for f in ("tls.key", "tls.crt")))


async def test_strangers_are_refused_while_the_negotiation_goes_on(
    site, authority, log, tmp_path, undisturbed
):
    tasks = [site.start("mediator"), site.start("cp")]
    await log.wait("joined")
    cp, code = Identity("cp", "cp"), grpc.StatusCode
    cases = {
        "no certificate": ((), code.UNAVAILABLE, ""),
        "another authority": (
            certify(tmp_path / "a", Authority.create(1), cp),
            code.UNAVAILABLE,
            "",
        ),
        "expired": (certify(tmp_path / "b", authority, cp, days=-1), code.UNAVAILABLE, ""),
        "a server's certificate": (
            certify(tmp_path / "c", authority, Identity("mediator", "mediator"), hosts=["a.test"]),
            code.UNAVAILABLE,
            "",
        ),
        "the wrong role": (
            certify(tmp_path / "d", authority, Identity("cdn", "cp")),
            code.PERMISSION_DENIED,
            "wrong role",
        ),
        "an unlisted name": (
            certify(tmp_path / "e", authority, Identity("cdn", "other")),
            code.PERMISSION_DENIED,
            "not a party",
        ),
    }
    for case, (pair, expected, words) in cases.items():
        async with channel(site, *pair) as line:
            call = start_call(line)
            assert await call.code() == expected, case
            assert words in await call.details(), case
    async with cp_channel(site) as line:
        call = start_call(line)
        await call.write(b"\xff not a chunk")
        assert "malformed" in await call.details()
    assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}
    assert len(log.lines("joined")) == 2
    assert signed_policy(site.out / "cp") == signed_policy(undisturbed["dcr"] / "cp")


async def test_one_party_cannot_take_all_the_streams(site, log):
    site.start("mediator")
    await log.wait("listening")
    async with cp_channel(site) as line:
        calls = [start_call(line) for _ in range(7)]
        ends = [asyncio.ensure_future(call.code()) for call in calls]
        assert await next(asyncio.as_completed(ends)) == grpc.StatusCode.RESOURCE_EXHAUSTED
        assert await site.agent("cdn").check()
    await finish(*ends)


async def test_the_mediator_reports_its_health(site, log):
    site.start("mediator")
    await log.wait("listening")
    async with cp_channel(site) as line:
        for service in ("", SERVICE):
            request = health_pb2.HealthCheckRequest(service=service)
            answer = await health_pb2_grpc.HealthStub(line).Check(request)
            assert answer.status == health_pb2.HealthCheckResponse.SERVING


async def test_check_passes_a_sound_set_up_and_displaces_nobody(site, log):
    assert "is free" in "".join(await server.check(site.mediator()))
    assert not site.out.exists()
    tasks = [site.start("mediator")]
    await log.wait("listening")
    assert "once the CP joins" in "".join(await site.agent("cdn").check())
    tasks.append(site.start("cp"))
    async with asyncio.timeout(60):
        while "fit the CP's 20 users" not in "".join(await site.agent("cdn").check()):
            await asyncio.sleep(0.02)
    assert "4,000 pairs" in "".join(await site.agent("cp").check())
    with pytest.raises(InputError, match="already in use"):
        await server.check(site.mediator())
    assert not (site.out / "cdn").exists()
    assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}
    assert len(log.lines("joined")) == 2


async def test_check_says_that_nothing_is_listening(site):
    with pytest.raises(CachepactError, match=r"nothing is listening .* start the mediator"):
        await site.agent("cp").check()


async def test_check_names_each_fault_of_a_certificate(site, authority, log):
    site.start("mediator")
    await log.wait("listening")
    site.edit("cdn", mediator_name="mediator.test")
    with pytest.raises(InputError, match=r"mediator.test is not in the mediator's certificate"):
        await site.agent("cdn").check()
    (result,) = await finish(site.start("cdn"))
    assert isinstance(result, InputError), "a real run gives up too, since waiting cannot help"
    certify(site.home("cp"), Authority.create(1))
    with pytest.raises(InputError, match="is from another authority"):
        await site.agent("cp").check()
    certify(site.home("cp"), authority, days=-1)
    with pytest.raises(InputError, match=r"tls.crt expired on .* sign .* again"):
        site.agent("cp")
    site.edit("mediator", public_name="mediator.test")
    with pytest.raises(InputError, match=r"with --host mediator.test"):
        await server.check(site.mediator())


async def test_check_names_a_mediator_whose_certificate_expired_as_it_ran(
    site, authority, log, monkeypatch
):
    valid = keys.read_credentials(site.home("mediator"))
    _, expired = certify(site.home("mediator"), authority, days=-1, hosts=["127.0.0.1"])
    monkeypatch.setattr(server, "_credentials", lambda _: replace(valid, certificate_pem=expired))
    site.start("mediator")
    await log.wait("listening")
    with pytest.raises(InputError, match="the mediator's certificate has expired"):
        await site.agent("cp").check()


async def test_check_names_each_difference_in_the_terms(site, log, monkeypatch):
    site.start("mediator")
    await log.wait("listening")
    site.edit("cdn", discount=0.25)
    with pytest.raises(
        InputError, match=r"different terms: .* 0.3 at the mediator and 0.25 at cdn"
    ):
        await site.agent("cdn").check()
    site.edit("cdn", price=9)
    with pytest.raises(InputError, match=r"different terms: the price"):
        await site.agent("cdn").check()
    site.edit("cp", mode="ccrcache")
    with pytest.raises(InputError, match="different terms: the mode"):
        await site.agent("cp").check()
    monkeypatch.setattr(stream, "VERSION", 2)
    with pytest.raises(InputError, match="protocol version 1 and the agent version 2"):
        await site.agent("cp").check()


async def test_a_party_can_mend_its_set_up_while_the_others_wait(site, deal, tmp_path, log):
    tasks = [site.start("mediator"), site.start("cp")]
    shutil.copytree(deal / "cdn", tmp_path / "data")
    links = read_rows(deal / "cdn" / "links.csv")
    unknown = links[0]["user"]
    write_rows(tmp_path / "data" / "links.csv", [row for row in links if row["user"] != unknown])
    site.edit("cdn", data=str(tmp_path / "data"))
    (result,) = await finish(site.start("cdn"))
    assert isinstance(result, InputError)
    assert repr(unknown) in str(result)
    with pytest.raises(InputError, match=repr(unknown)):
        await site.agent("cdn").check()

    site.edit("cdn", data=str(deal / "cdn"), signing_keys={"cp": "signing.pub"})
    (result,) = await finish(site.start("cdn"))
    assert "[signing_keys] pins" in str(result)
    with pytest.raises(InputError, match="confirm the key"):
        await site.agent("cdn").check()
    await log.wait("failed", times=2)
    assert not any(unknown in line for line in log.lines("failed") + log.lines("refused"))

    site.edit("cdn", signing_keys={"cp": str(site.home("cp") / "signing.pub")})
    assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}


async def test_an_agenda_over_the_limit_is_refused(site):
    site.edit("mediator", max_pairs=3999)
    site.start("mediator")
    (result,) = await finish(site.start("cp"))
    assert "oversized: 4,000 pairs, against at most 3,999" in str(result)


async def test_the_discount_is_searched_where_all_ranges_overlap(make_site):
    site = make_site(discount="auto")
    site.edit("cp", discount=[0.33, 0.6])
    site.edit("cdn", discount="0.05:0.36")
    results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    (discount,) = {result["discount"] for result in results.values()}
    assert 0.33 <= discount <= 0.36


async def test_ranges_that_do_not_overlap_are_bad_input_for_all(make_site):
    site = make_site(discount="auto")
    site.edit("cp", discount=[0.4, 0.6])
    site.edit("cdn", discount=[0.1, 0.3])
    for result in (await site.run()).values():
        assert isinstance(result, InputError)
        assert "do not overlap" in str(result)


@pytest.mark.parametrize("blind", [False, True], ids=["plain", "blind"])
@pytest.mark.parametrize("fault", ["unit", "tables", "mode"])
async def test_the_cp_hears_why_its_cdn_has_left(make_site, tmp_path, log, fault, blind):
    site = make_site(deal := shutil.copytree(TOY, tmp_path / "deal"), blind=blind)
    config, links = site.members["cdn"].config, deal / "cdn/links.csv"
    sound = {path: path.read_bytes() for path in (config, links)}
    if fault == "tables":
        write_rows(links, [row | {"user": f"secret{row['user']}"} for row in read_rows(links)])
    else:
        site.edit("cdn", **{"size_unit": "TB"} if fault == "unit" else {"mode": "ccrcache"})
    waiting = [site.start("mediator"), site.start("cp")]
    await log.wait("joined", "cp")
    assert isinstance(*await finish(site.start("cdn")), InputError)
    told = {"unit": "its `size_unit` differs", "tables": "its own log", "mode": "about `mode`"}
    await log.wait("absent", told[fault])
    assert not log.lines("disconnected")
    assert not any("secret" in line or "TB" in line for line in log.lines("absent"))
    for path, content in sound.items():
        path.write_bytes(content)
    assert statuses(await finish(*waiting, site.start("cdn"))) == {"agreed"}
