"""Blind mode: what the mediator can read, what it cannot do, and that the deal is the same."""

import asyncio
import json
import re
import shutil
import struct
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.message import Message

import cachepact
from cachepact.agreement.keys.signing import public_text
from cachepact.agreement.transcript import NOTE, read_entries
from cachepact.agreement.verification import verify
from cachepact.errors import InputError, Refusal
from cachepact.experiments.audit.folders import audit_folders
from cachepact.runtime.agent.client import Agent
from cachepact.runtime.wire.arrays import unpack_floats, unpack_vector
from cachepact.runtime.wire.encryption import Keyring
from cachepact.runtime.wire.outline import decode_outline
from cachepact.runtime.wire.stream import Disconnected
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator import server
from cachepact_mediator.link import Link
from tests.billing.helpers import CLAUSES, Request, pairs_of, settle, write_log
from tests.commands import invoke, report_text
from tests.runtime.helpers import (
    PATIENCE,
    TOY,
    Site,
    finish,
    read_json,
    read_rows,
    statuses,
    write_rows,
)
from tests.runtime.regional import two_cdns
from tests.runtime.tampering import intercept, verdict
from tests.runtime.traffic import unpacked

PRICE, SIZE = 0.110731853, 1.000246801


def rewrite(deal, table, change):
    for path in deal.rglob(table):
        write_rows(path, [row | change(row) for row in read_rows(path)])


def rename(deal, change):
    columns = "user", "item", "region"
    rewrite(deal, "*.csv", lambda row: {key: change(row[key]) for key in columns if key in row})


def relayed(folder):
    """The messages between an agent and the mediator, as they were sent."""
    return [
        (pb.AgentMessage if entry.sent else pb.MediatorMessage).FromString(entry.message)
        for entry in read_entries(folder / "transcript.bin")
        if entry.peer != NOTE
    ]


def outline_of(site):
    stored = (site.out / "mediator/state/disclosure.bin").read_bytes()
    return decode_outline(pb.Disclosure.FromString(stored).outline, max_pairs=10**6)


@pytest.fixture(scope="module")
def finished(deal, tmp_path_factory):
    site = Site(deal, tmp_path_factory.mktemp("blind"), blind=True)
    assert statuses(asyncio.run(site.run()).values()) == {"agreed"}
    site.close()
    return site


@pytest.mark.parametrize("blind", [True, False], ids=["blind", "the plain control"])
async def test_planted_ids_sizes_and_prices_reach_only_a_plain_mediator(
    make_site, tmp_path, monkeypatch, blind
):
    two_cdns(deal := tmp_path / "planted")
    rename(deal, lambda name: f"{name[0]}SECRET{name[1:]}")
    rewrite(deal, "items.csv", lambda _: {"size": SIZE})
    rewrite(deal, "caches.csv", lambda row: {"capacity": 1.001 * float(row["capacity"])})
    terms = re.sub("price = .*", f"price = {PRICE}", (deal / "terms.toml").read_text())
    (deal / "terms.toml").write_text(CLAUSES.replace("EUR", "XTS") + terms)
    messages, honest = [], Agent._handshake

    def handshake(self, stream, hello):
        messages.append(hello)
        return honest(self, stream, hello)

    monkeypatch.setattr(Agent, "_handshake", handshake)
    site = make_site(deal, blind=blind, gap=0.01)
    mediator, agents = site.spawn("mediator"), list(site.members)[1:]
    assert statuses(await finish(*map(site.start, agents))) == {"agreed"}
    assert await asyncio.to_thread(mediator.wait, PATIENCE) == 0

    messages += [message for name in agents for message in relayed(site.members[name].out)]
    stored = (site.out / "mediator/state/disclosure.bin").read_bytes()
    files = [*(site.out / "mediator").rglob("*"), site.members["mediator"].config]
    views = {
        "wire": [part for m in messages for part in (m.SerializeToString(), *unpacked(m))],
        "disk": [
            *unpacked(pb.Disclosure.FromString(stored)),
            *(
                path.read_bytes()
                for path in (*files, site.home("mediator") / "log")
                if path.is_file()
            ),
        ],
    }
    marks = {name: [name.encode()] for name in ("uSECRET", "iSECRET", "rSECRET", "2026-03-11")}
    marks |= {number: [struct.pack("<d", number), str(number).encode()] for number in (PRICE, SIZE)}
    marks["currency"] = [b'"XTS"', b"\x03XTS"]  # Random bytes hold any three letters now and then.
    for view, parts in views.items():
        content = b"\n".join(parts)
        found = {name for name, forms in marks.items() if any(form in content for form in forms)}
        assert found == (set() if blind else set(marks)), view
    # Without its nonce, no guess at a price or an id can be tested against a seal.
    for part in read_json(site.out / "cp/agreement.json")["parts"].values():
        for digest in (part["nonce"], part["agenda"], part["policy"], *part["tables"].values()):
            assert (digest.encode() in b"".join(views["wire"] + views["disk"])) != blind


def readable(site, party):
    """All the numbers that the mediator exchanged with a party, less their order, and the sizes of
    what was sealed."""
    outline = outline_of(site)

    def numbers(message):
        for field, value in message.ListFields():
            if isinstance(value, pb.Vector):
                rows = unpack_vector(value, "it", outline.pairs).dense(outline.pairs)
                rows = np.sort(rows.reshape(len(outline.users), -1))
                yield field.full_name, np.sort(rows, axis=0)
            elif isinstance(value, pb.Array) and field.name in ("penalty", "weight"):
                yield field.full_name, np.sort(unpack_floats(value, "it", value.count))
            elif isinstance(value, float | bool):
                yield field.full_name, float(value)
            elif isinstance(value, bytes):
                # The opening holds the ids, so its length follows theirs.
                yield field.full_name, 0 if isinstance(message, pb.Open) else len(value)
            elif isinstance(value, Message) and not isinstance(value, pb.Array):
                yield from numbers(value)

    return [each for message in relayed(site.members[party].out) for each in numbers(message)]


def other_ids(deal):
    rename(deal, lambda name: f"another {name[::-1]}")


def other_weights(deal):
    rewrite(deal, "users.csv", lambda _: {"weight": 7000})


def other_money(deal):
    rewrite(deal, "scores.csv", lambda row: {"revenue": 137 * float(row["revenue"])})
    rewrite(deal, "links.csv", lambda row: {"cost": 137 * float(row["cost"])})
    terms = tomllib.loads((deal / "terms.toml").read_text())
    (deal / "terms.toml").write_text(tomli_w.dumps(terms | {"price": 137 * terms["price"]}))


async def test_other_ids_or_units_change_only_order_and_rounding(
    make_site, deal, tmp_path, monkeypatch
):
    # The mediator's own coarse rounding would magnify a difference in the last digit.
    monkeypatch.setattr("cachepact.protocol.engine._ROUNDING", 0.0)

    async def seen(folder):
        await (site := make_site(folder, blind=True)).run()
        return readable(site, "cp") + readable(site, "cdn")

    before = await seen(deal)
    assert len(before) > 100
    for change in (other_ids, other_weights, other_money):
        change(other := shutil.copytree(deal, tmp_path / change.__name__))
        for then, now in zip(before, await seen(other), strict=True):
            assert then[0] == now[0]
            assert np.allclose(then[1], now[1], rtol=1e-6, atol=1e-7), (change.__name__, then[0])


async def test_the_order_is_another_each_day_even_under_the_same_id(
    make_site, finished, monkeypatch
):
    site = make_site(blind=True, follows=finished.out)
    shutil.copyfile(finished.home("cp") / "signing.key", site.home("cp") / "signing.key")
    shutil.copyfile(finished.home("cp") / "signing.pub", site.home("cp") / "signing.pub")
    same = read_json(finished.out / "cp/agreement.json")["negotiation"]
    monkeypatch.setattr(
        "cachepact_mediator.negotiation.secrets", SimpleNamespace(token_hex=lambda _: same)
    )
    await site.run()
    then, now = outline_of(finished), outline_of(site)
    assert len(np.intersect1d(then.baseline, now.baseline)) < 20  # Of 100; by chance, 2.5.
    assert not np.array_equal(then.weight, now.weight)
    assert verify(site.out).follows == verify(finished.out).agreement


async def test_a_plain_negotiation_can_follow_a_blind_one(make_site, finished):
    site = make_site(follows=finished.out)
    with pytest.warns(cachepact.CachepactWarning, match="start from today's lists"):
        await site.run()
    assert verify(site.out).follows == verify(finished.out).agreement


def test_the_launcher_follows_a_blind_result_in_blind_mode(finished, deal, tmp_path):
    cachepact.negotiate(deal, out=tmp_path / "next", follows=finished.out, blind=True, gap=0.1)
    assert verify(tmp_path / "next").follows == verify(finished.out).agreement
    assert read_json(tmp_path / "next/mediator/agreement.json")["parts"] == {}


def test_the_agents_write_the_same_files_in_the_same_order(finished, undisturbed):
    for party in ("cp", "cdn"):
        blind, plain = finished.out / party, undisturbed["dcr"] / party
        differing = {p.name for p in blind.iterdir()} ^ {p.name for p in plain.iterdir()}
        assert differing <= {"renewal.json"}  # Other tests follow these agreements.
        for table in ("audience.csv", "catalogue.csv"):
            assert (blind / table).read_bytes() == (plain / table).read_bytes()
        for table in ("policy.csv", "discounted.csv"):
            ours, theirs = pairs_of(blind / table), pairs_of(plain / table)
            assert [p for p in ours if p in theirs] == [p for p in theirs if p in ours]
            assert len(set(ours) & set(theirs)) > 0.9 * len(theirs)
        agendas = (
            read_json(f / "agreement.json")["parts"][party]["agenda"] for f in (blind, plain)
        )
        assert len(set(agendas)) == 1
    assert not list((finished.out / "mediator").glob("*.csv"))
    assert "was blind" in report_text(finished.out / "mediator")


@pytest.mark.parametrize("case", ["several CDNs", "left out", "ccrcache", "LRU", "open discount"])
async def test_blind_runs_reach_the_same_gains(
    make_site, deal, shared_deal, lru_deal, tmp_path, case
):
    folder = {"several CDNs": shared_deal, "LRU": lru_deal}.get(case, deal)
    options = {"ccrcache": {"mode": "ccrcache"}, "open discount": {"discount": (0.2, 0.35)}}
    if case == "left out":
        folder = shutil.copytree(shared_deal, tmp_path / "deal")
        terms = tomllib.loads((folder / "terms.toml").read_text())
        terms["cdn"]["cdn2"]["left_out"] = True
        (folder / "terms.toml").write_text(tomli_w.dumps(terms | {"power": {"cp": 2, "cdn": 1}}))
    # With weights that need no rounding, even a search among local optima takes the same path.
    folder = shutil.copytree(folder, tmp_path / "even")
    rewrite(folder, "users.csv", lambda _: {"follow": 0.75})
    site = make_site(folder, blind=True, **options.get(case, {}))
    site.fix_order()
    results, plain = await site.run(), cachepact.dcr(folder, **options.get(case, {}))
    assert statuses(results.values()) == {"agreed"}
    assert results["cp"]["discount"] == pytest.approx(plain.discount)
    changes = {party: np.log(results[party]["gain"] / gain) for party, gain in plain.gains.items()}
    changes["cp"] *= 2 if case == "left out" else 1
    assert abs(sum(changes.values())) <= 2e-4
    assert max(map(abs, changes.values())) <= 0.01
    assert verify(site.out).gap <= max(1e-4, 2 * plain.gap)
    for audit in audit_folders(folder, site.out):
        assert audit.mediator.margins.recovered <= audit.counterparty.margins.recovered / 10


def test_the_other_commands_read_blind_results(finished, deal, tmp_path):
    out, pairs = finished.out, pairs_of(finished.out / "cp/policy.csv")
    assert cachepact.read_policy(out).agreement == verify(out / "mediator").agreement
    assert "blind mediator's copy" in invoke("verify", out / "mediator").stdout
    user = pairs[0][0]
    listed = cachepact.read_policy(out / "cp").recommend(user, [item for _, item in pairs[:100]])
    assert len(listed) == 5
    assert {(user, item) for item in listed} <= set(pairs)
    assert invoke("sample", out, "--ranked", deal, "--out", tmp_path / "lists").exit_code == 0
    drawn = pairs_of(tmp_path / "lists/recommendations.csv")
    assert len(drawn) == 100
    assert set(drawn) <= set(pairs)
    log = write_log(tmp_path / "log", [Request(*pair) for pair in pairs])
    for party in ("cp", "cdn"):
        assert settle(out / party, log, tmp_path / party, "--data", deal).exit_code == 0
    assert invoke("replay", deal, out, "--out", tmp_path / "replay").exit_code == 0
    for read in (cachepact.read_policy, lambda f: settle(f, log, tmp_path / "none")):
        with pytest.raises(InputError, match="a blind mediator's"):
            read(out / "mediator")


def test_the_audit_tells_the_two_views_apart(finished, undisturbed, deal):
    blind, plain = (
        json.loads(invoke("audit", deal, out, "--json").stdout)["parties"]["cdn"]
        for out in (finished.out, undisturbed["dcr"])
    )
    assert plain["mediator"] == plain["counterparty"]
    theirs, seen = blind["counterparty"], blind["mediator"]
    assert theirs["margins"]["recovered"] == pytest.approx(plain["margins"]["recovered"], rel=0.2)
    assert seen["by_position"]["recovered"] == theirs["margins"]["recovered"] > 50
    assert theirs["placement"]["pairs"]["right"] > 50
    assert max(seen["margins"]["recovered"], seen["placement"]["pairs"]["right"]) <= 10
    said = invoke("audit", deal, finished.out).stdout
    assert "to the blind mediator" in said
    assert "nameless pairs" in said


def own_key(share):
    """The mediator's own, signed as well as it can."""
    share.CopyFrom(Keyring("cp", b"mediator", Ed25519PrivateKey.generate()).share)


def flip(holder, field):
    sealed = getattr(holder, field)
    setattr(holder, field, sealed[:40] + bytes([sealed[40] ^ 1]) + sealed[41:])


def earlier(site, party, kind):
    return next(getattr(m, kind) for m in relayed(site.out / party) if m.WhichOneof("body") == kind)


SWAPPED, SPOILT = "is not signed by its pinned key: it was swapped", "was altered, or is replayed"
UNBOUND = "is not bound to this negotiation"
BAD_RELAYS = {
    "the CP's key": ("cdn", "open", lambda m, _: own_key(m.key_shares["cp"]), SWAPPED),
    "the CDN's key": ("cp", "disclose", lambda m, _: own_key(m.key_shares["cdn"]), SWAPPED),
    "half a key": (
        "cp",
        "open",
        lambda m, _: setattr(m.key_shares["cdn"], "key", bytes(32)),
        SWAPPED,
    ),
    "no key for the CP": ("cp", "disclose", lambda m, _: m.Clear(), "only in blind mode"),
    "no key for the CDN": ("cdn", "open", lambda m, _: m.key_shares.clear(), "only in blind mode"),
    "altered opening": ("cdn", "open", lambda m, _: flip(m, "sealed"), SPOILT),
    "no opening": ("cdn", "open", lambda m, _: m.ClearField("sealed"), SPOILT),
    "altered part": ("cp", "attest", lambda m, _: flip(m.attestations["cdn"], "part"), SPOILT),
    "altered draft": ("cdn", "ratify", lambda m, _: flip(m, "sealed"), SPOILT),
    "replayed opening": ("cdn", "open", lambda m, old: m.CopyFrom(old), UNBOUND),
    "replayed slice": ("cdn", "open", lambda m, old: setattr(m, "sealed", old.sealed), SPOILT),
    "replayed key of a CDN": ("cp", "disclose", lambda m, old: m.CopyFrom(old), UNBOUND),
    "replayed key at the opening": ("cp", "open", lambda m, old: m.CopyFrom(old), UNBOUND),
    "replayed part": (
        "cp",
        "attest",
        lambda m, old: m.attestations["cdn"].CopyFrom(old.attestations["cdn"]),
        SPOILT,
    ),
    "replayed draft": ("cdn", "ratify", lambda m, old: setattr(m, "sealed", old.sealed), SPOILT),
}


@pytest.mark.parametrize("case", BAD_RELAYS)
async def test_a_swapped_key_or_a_spoilt_seal_gets_no_signature(
    make_site, finished, monkeypatch, case
):
    """The replays come from a negotiation of the same data, id and signing keys."""
    same = read_json(finished.out / "cp/agreement.json")["negotiation"]
    monkeypatch.setattr(
        "cachepact_mediator.negotiation.secrets", SimpleNamespace(token_hex=lambda _: same)
    )
    party, kind, change, cause = BAD_RELAYS[case]
    site, old = make_site(blind=True, gap=0.1), earlier(finished, party, kind)
    for name in ("cp", "cdn"):
        for file in ("signing.key", "signing.pub"):
            shutil.copyfile(finished.home(name) / file, site.home(name) / file)
    intercept(monkeypatch, party, kind, lambda message: change(getattr(message, kind), old))
    error = await verdict(site, party)
    assert isinstance(error, Refusal)
    assert cause in str(error)
    assert not site.signed()


@pytest.mark.parametrize(("party", "kind"), [("cp", "disclose"), ("cdn", "open")])
async def test_a_key_without_its_binding_is_announced_or_refused(
    make_site, monkeypatch, party, kind
):
    intercept(monkeypatch, party, kind, lambda message: getattr(message, kind).bindings.clear())
    with pytest.warns(cachepact.CachepactWarning, match=UNBOUND):
        assert statuses((await make_site(TOY, blind=True).run()).values()) == {"agreed"}
    strict = make_site(TOY, blind=True)
    strict.edit(party, allow_older_peers=False)
    assert UNBOUND in str(await verdict(strict, party))


def holders(site, secret):
    return [p for p in site.out.rglob("*") if p.is_file() and secret in p.read_bytes()]


async def test_the_secret_is_erased_and_a_lost_receipt_does_not_need_it(make_site, monkeypatch):
    site, honest, lost = make_site(TOY, blind=True), Link._round_trip, []
    site.fix_order()

    async def round_trip(self, request, limit):
        answer = await honest(self, request, limit)
        if answer.HasField("receipt") and self.party not in lost:
            lost.append(self.party)
            raise Disconnected
        return answer

    assert holders(site, b"2" * 64)
    monkeypatch.setattr(Link, "_round_trip", round_trip)
    assert statuses((await site.run()).values()) == {"agreed"}
    assert sorted(lost) == ["cdn", "cp"]
    assert not holders(site, b"2" * 64)
    for party in lost:
        record = read_json(site.out / party / "state/agent.json")
        assert (record["secret"], record["released"]) == (None, True)


async def test_the_secret_of_an_abandoned_negotiation_is_erased(make_site):
    site = make_site(TOY, blind=True)
    site.fix_order()
    assert statuses((await site.run(afresh=True)).values()) == {"agreed"}
    assert list(site.out.glob("cp/previous/*/state/agent.json"))
    assert not holders(site, b"2" * 64)


@pytest.mark.slow
def test_over_2_gb_can_be_sealed():
    key = Ed25519PrivateKey.generate()
    keyring = Keyring("cp", b"secret", key)
    channel = keyring.channel("id", "cp", keyring.share, public_text(key))
    opened = channel.decrypt("opening", channel.encrypt("opening", bytes(2**31) + b"end"))
    assert (len(opened), opened[-4:]) == (2**31 + 3, b"\0end")


async def test_a_deal_too_large_for_one_message_is_named(make_site, monkeypatch):
    monkeypatch.setattr("cachepact.runtime.wire.stream.MAX_MESSAGE_BYTES", 4000)
    assert "the deal is too large" in str(await verdict(make_site(TOY, blind=True), "cp"))


async def test_one_cdn_cannot_open_anothers_slice(make_site, shared_deal, monkeypatch):
    site = make_site(shared_deal, blind=True)

    def cross(message):
        (answer,) = (m for m in relayed(site.out / "cp") if m.WhichOneof("body") == "disclosure")
        message.open.sealed = answer.disclosure.sealed["cdn1"]

    intercept(monkeypatch, "cdn2", "open", cross)
    assert SPOILT in str(await verdict(site, "cdn2"))


@pytest.mark.parametrize(("key", "value"), [("price", 0.4321), ("currency", "XTS")])
async def test_other_terms_are_named_only_in_the_cdns_own_error(make_site, log, key, value):
    site = make_site(TOY, blind=True)
    config = site.members["cdn"].config.read_text()
    site.edit("cdn", **{key: value})
    tasks = [site.start("mediator"), site.start("cp")]
    (error,) = await finish(site.start("cdn"))
    assert isinstance(error, InputError)
    assert re.search(f"`{key}` is .* at the CP and {value} here", str(error))
    await log.wait("absent", f"cdn has left: cdn refuses: its `{key}` differs from the CP's")
    assert not any(str(value) in record.getMessage() for record in log.records)
    site.members["cdn"].config.write_text(config)
    assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}


async def test_a_mediator_with_a_price_follows_blind_agents_and_mixes_none(make_site, log):
    site = make_site(TOY)
    site.edit("cp", blind=True)
    tasks = [site.start("mediator"), site.start("cp")]
    await log.wait("joined", "cp")
    assert "`blind` is true at another party and false at cdn" in str(
        *await finish(site.start("cdn"))
    )
    site.edit("cdn", blind=True)
    assert "data: the tables are sound" in "\n".join(await site.agent("cdn").check())
    with pytest.warns(cachepact.CachepactWarning, match="does not use `price`"):
        assert statuses(await finish(*tasks, site.start("cdn"))) == {"agreed"}
    assert verify(site.out / "mediator").terms == {}
    assert statuses((await site.run()).values()) == {"agreed"}  # Each prints its stored result.


async def test_a_mediator_without_a_price_admits_only_blind_agents(make_site):
    site = make_site(TOY, blind=True)
    path = site.members["mediator"].config
    path.write_text(path.read_text().replace("blind = true", ""))
    assert any(line.startswith("blind: ") for line in await server.check(site.mediator()))
    site.edit("cp", blind=False)
    site.start("mediator")
    assert "has no price" in str(*await finish(site.start("cp")))


async def test_there_is_no_fallback_for_the_first_release(make_site, release):
    site = make_site(TOY)
    site.edit("cp", blind=True)
    old = site.spawn("mediator", env=release.env)
    error = str(*await finish(site.start("cp")))
    assert "too old to negotiate in blind mode; upgrade cachepact-mediator" in error
    old.kill()
    old.wait()
    site.edit("mediator", blind=True)
    site.start("mediator")
    assert await asyncio.to_thread(site.spawn("cdn", env=release.env).wait, PATIENCE) == 2
    assert "too old to negotiate in blind mode" in site.events("cdn")[-1]["message"]
