"""Sealed bids between the real processes, in every variant, and all that follows a deal."""

import json
import math
import shutil
import stat
import tomllib

import numpy as np
import pytest

import cachepact
from cachepact.agreement.bid_file import read_bid
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.errors import InputError
from cachepact.inputs.deal.writer import write_deal
from cachepact.limits import MAX_SHOWN
from cachepact.protocol.engine import Options
from cachepact.runtime.transcript_header import read_header
from cachepact.runtime.wire.exchanges import read_round_trips
from cachepact.runtime.wire.tenders import SEALED_REQUESTS, decode_tender
from cachepact_mediator.config import MediatorConfig
from tests.bargaining.helpers import optimum, random_deal
from tests.bargaining.utility import examples
from tests.billing.helpers import Request, pairs_of, write_log
from tests.commands import invoke, report_text
from tests.importers.cdn import video
from tests.runtime.helpers import TOY, finish, read_json, statuses
from tests.runtime.sealed import agents, bids_of, kinds, log_product
from tests.runtime.shop import Shop

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


async def agreed(site):
    """Run to a deal whose signed gap an arbiter confirms from the blind mediator's copy."""
    results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    assert cachepact.verify(site.out).transcripts == len(site.members)
    checked = cachepact.verify(site.out / "mediator", bids=bids_of(site)[::-1])
    assert checked.sealed
    assert checked.true_gap <= checked.gap == results["cp"]["gap"]
    return results


def in_memory(folder, mode="dcr"):
    """The log Nash product of the same search without the wire, where ties fall otherwise."""
    negotiation = InMemorySealed(cachepact.read_deal(folder), Options(mode))
    outcome, slices = negotiation.run(), negotiation.engine.slices
    policies = {"cp": outcome.policy} | {
        n: own.restrict(outcome.policy) for n, own in slices.items()
    }
    parties = negotiation.parties.items()
    return sum(math.log(own.accept(outcome.settings[n], policies[n]).gain) for n, own in parties)


def with_terms(source, folder, terms):
    deal = shutil.copytree(source, folder / "deal")
    (deal / "terms.toml").write_text(terms + "\n" + (deal / "terms.toml").read_text())
    return deal


@pytest.mark.parametrize(("seed", "cdns"), [(0, 1), (6, 1), (12, 2), (15, 3)])
async def test_ragged_deals_with_floors_reach_cvxpy_s_optimum(make_site, tmp_path, seed, cdns):
    write_deal(deal := random_deal(seed, cdns=cdns), tmp_path / "deal")
    await agreed(site := make_site(tmp_path / "deal", sealed=True))
    assert read_bid(site.out / "cp/bid").bid.floor is not None
    assert log_product(site) == pytest.approx(optimum(deal), abs=1e-6)


@pytest.mark.slow
async def test_eight_cdns_each_see_only_their_own(make_site, tmp_path):
    (scenario := cachepact.deal_scenario(users=48, items=200, cdns=8)).write(tmp_path / "deal")
    results = await agreed(site := make_site(tmp_path / "deal", sealed=True))
    assert results["cp"]["gap"] == 1e-6
    best = cachepact.ccr(scenario).nash_product
    assert log_product(site) == pytest.approx(math.log(best), abs=1e-6)
    seen = b"".join(path.read_bytes() for path in agents(site)["cdn3"].glob("*.*"))
    assert [name for name in site.members if f'"{name}"'.encode() in seen] == ["cp", "cdn3"]


async def test_a_cdn_that_is_left_out_gives_no_bid(make_site, shared_deal, tmp_path):
    deal = shutil.copytree(shared_deal, tmp_path / "deal")
    terms = (deal / "terms.toml").read_text()
    (deal / "terms.toml").write_text(terms.replace("[cdn.cdn2]", "[cdn.cdn2]\nleft_out = true"))
    await agreed(site := make_site(deal, sealed=True))
    assert list(agents(site)) == ["cp", "cdn1", "cdn3"]
    assert log_product(site) == pytest.approx(math.log(cachepact.ccr(deal).nash_product), abs=1e-6)


async def test_unequal_power(make_site, deal, tmp_path):
    folder = with_terms(deal, tmp_path, "power = { cp = 3, cdn = 1 }")
    await agreed(site := make_site(folder, sealed=True))
    best = optimum(cachepact.read_deal(folder))
    assert log_product(site, {"cdn": 1 / 3}) == pytest.approx(best, abs=1e-6)


async def test_of_an_open_discount_the_parties_learn_only_the_agreed_one(make_site, deal):
    with pytest.warns(cachepact.CachepactWarning, match="A fixed discount keeps it private"):
        results = await agreed(site := make_site(deal, discount="auto", sealed=True))
    best = cachepact.ccr(deal, discount="auto")
    assert log_product(site) == pytest.approx(math.log(best.nash_product), abs=1e-6)
    assert results["cdn"]["discount"] == pytest.approx(best.discount, abs=1e-3)
    assert not any("curve" in summary for summary in results.values())
    assert kinds(site.out / "cdn").count("tender") == 1


async def test_no_deal_is_proven_and_blames_nobody(make_site, deal):
    assert optimum(cachepact.read_deal(deal), (0.9,)) is None
    site = make_site(deal, discount=0.9, sealed=True)
    results = await site.run()
    assert statuses(results.values()) == {"no_deal"}
    assert "CDN" not in results["cp"]["reason"]
    assert "no party or arbiter can check" in (site.out / "cp" / "report.html").read_text()
    assert not site.signed()
    assert not list(site.out.rglob("bid"))


@pytest.mark.parametrize(("caches", "mode"), [("lru", "dcr"), ("static", "ccrcache")])
async def test_a_cdn_bids_again_at_few_policies_and_the_cp_sees_only_the_last(
    make_site, deal, lru_deal, caches, mode
):
    folder = lru_deal if caches == "lru" else deal
    await agreed(site := make_site(folder, mode=mode, sealed=True))
    best = (cachepact.ccr if mode == "dcr" else cachepact.ccrcache)(folder)
    assert log_product(site) >= math.log(0.9 * best.nash_product)
    assert log_product(site) == pytest.approx(in_memory(folder, mode), abs=0.02)
    assert cachepact.verify(site.out).gap_covers == best.gap_covers
    header = read_header(transcript := site.out / "cdn/transcript.bin")
    assert (header.is_sealed, header.mode) == (True, mode)
    settings = [
        decode_tender(trip.asked, header.agenda).setting
        for trip in read_round_trips(transcript)
        if trip.asked.WhichOneof("body") in SEALED_REQUESTS
    ]
    policies = filter(None, (setting.basis or setting.linearised_at for setting in settings))
    assert 1 < len({p.index.tobytes() + p.value.tobytes() for p in policies}) <= MAX_SHOWN
    once = ["disclose", "open", "tender", "next_piece", "attest", "attest", "ratify", "close"]
    assert kinds(site.out / "cp") == once


@pytest.mark.slow
async def test_video(make_site, tmp_path):
    views, deal = video.draw_views(), tmp_path / "deal"
    cdn = video.import_cdn(video.served(views), deal / "cdn")
    video.import_cp(views, deal / "cp", sizes=cdn.sizes)
    (deal / "terms.toml").write_text("price = 10\ndiscount = 0.1\n")
    results = await agreed(site := make_site(deal, sealed=True))
    assert log_product(site) == pytest.approx(in_memory(deal), abs=0.02)
    assert results["cdn"]["gain_low"] > 0


@pytest.mark.slow
async def test_the_outside_option(make_site, deal):
    site = make_site(deal, mode="ccrcache", sealed=True)
    for name in agents(site):
        site.edit(name, outside_option=True)
    results = await agreed(site)
    assert results["cdn"]["gain"] > results["cdn"]["gain_alone"] > 0


async def test_a_bid_of_many_pieces(make_site, deal, monkeypatch):
    for module in ("cachepact.runtime.agent.bidding", "cachepact_mediator.bids"):
        monkeypatch.setattr(f"{module}.PIECE_BYTES", 7001)
    await agreed(site := make_site(deal, discount=(0.2, 0.4), sealed=True))
    assert kinds(site.out / "cp").count("next_piece") == math.ceil(2 * 4000 * 8 / 7001)


async def test_a_utility_that_is_not_linear_is_refused_before_any_bid(make_site, tmp_path):
    write_deal(random_deal(4), tmp_path / "deal")
    site = make_site(tmp_path / "deal", sealed=True)
    site.edit("cp", utility=f"{examples.__file__}:diversity")
    *_, cp = [site.start(name) for name in ("mediator", "cdn", "cp")]
    (error,) = await finish(cp)
    assert isinstance(error, InputError)
    assert "linear" in str(error)
    assert not any("tender" in kinds(folder) for folder in agents(site).values())


async def test_a_gap_above_a_party_s_limit_is_not_signed(make_site):
    site = make_site(TOY, sealed=True)
    site.edit("cdn", max_gap=1e-7)
    assert statuses((await site.run()).values()) == {"undecided"}
    assert not site.signed()
    site.edit("cdn", max_gap=1e-6)
    await agreed(site)
    assert kinds(site.out / "cp").count("tender") == 1


async def test_bids_are_in_one_private_file_and_nowhere_else(make_site, deal, log):
    await agreed(site := make_site(deal, sealed=True))
    files = [path for path in site.out.rglob("*") if path.is_file()]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    said = "\n".join(f"{record.getMessage()} {record.fields}" for record in log.records)
    for own in bids_of(site):
        kept = read_bid(own)
        numbers = kept.bid.coefficient[np.flatnonzero(kept.bid.coefficient)[::97]]
        salt = json.loads(own.read_bytes().split(b"\n")[1])["salt"]
        for mark in (salt.encode(), *(number.tobytes() for number in numbers)):
            assert [path for path in files if mark in path.read_bytes()] == [own]
        assert salt not in said
        assert not any(f"{number:.10g}"[:9] in said for number in numbers)
        assert b"u0" not in own.read_bytes().split(b"\n")[1]
    assert repr(kept.bid).count(".") < 5


@pytest.mark.slow
def test_the_command_says_whose_word_the_gap_is(cli, tmp_path):
    word = "the mediator's signed word, until an arbiter checks it"
    printed = cli("negotiate", TOY, "--sealed", "--out", out := tmp_path / "out").stdout
    for text in (printed, *(report_text(out / name) for name in ("mediator", "cp", "cdn"))):
        assert word in text
        assert "Proven" not in text
        assert "regret" not in text
    assert "on the mediator's signed word" in invoke("verify", out / "cdn").stdout
    assert json.loads(invoke("verify", out, "--json").stdout)["true_gap"] is None
    bids = "--bids", out / "cp/bid", out / "cdn/bid"
    assert "the true gap is" in invoke("verify", out / "mediator", *bids).stdout
    assert json.loads(invoke("verify", out, *bids, "--json").stdout)["true_gap"] < 1e-9


@pytest.mark.slow
def test_a_sealed_deal_is_served_settled_and_replaced(tmp_path):
    keys = {party: tmp_path / f"{party}-keys" for party in ("cp", "cdn")}
    for party, folder in keys.items():
        invoke("keys", "new", folder, "--role", party)
    bargain = cachepact.negotiate(TOY, out := tmp_path / "out", sealed=True, sign=keys)
    assert bargain.gains == pytest.approx(cachepact.ccr(TOY).gains)
    assert "signed word" in bargain._repr_html_()
    pins = {party: str(folder / "signing.pub") for party, folder in keys.items()}
    pairs = pairs_of(out / "cp/policy.csv")
    user, item = pairs[0]
    assert cachepact.read_policy(out / "cp", pins).recommend(user, ["A", "B", "C"]) == [item]
    log = write_log(tmp_path / "log", [Request(*pair) for pair in pairs])
    options = {"item": "^/vod/([^/]+)/"}
    first = cachepact.settle(out / "cdn", log, out=tmp_path / "1", sign=keys["cdn"], **options)
    cachepact.settle(out / "cp", log, out=tmp_path / "2", sign=keys["cp"], against=first, **options)
    assert float(cachepact.verify(tmp_path / "2", pins).rebate) == pytest.approx(2 * 0.5 * 0.3)
    cachepact.negotiate(TOY, out, force=True)
    assert not (out / "cp/bid").exists()
    assert len(list(out.rglob("bid"))) == 2  # Kept beside the agreement that names them.


@pytest.mark.slow
async def test_a_sealed_deal_is_renewed_from_the_log_served_under_it(make_site, tmp_path):
    shop = Shop(tmp_path)
    await agreed(first := make_site(shop.export(1, shop.play(0)), sealed=True))
    log = shop.play(1, first.out)
    invoice = shop.settle(1, first.out / "cdn", log)
    _, forecast, outcome = invoice.outcome(tmp_path / "deal-1").rows["gain"]
    assert forecast == pytest.approx(read_json(first.out / "cdn/summary.json")["gain"])
    assert outcome > 0
    await agreed(second := make_site(shop.export(2, log), follows=first.out, sealed=True))
    old, new = cachepact.verify(first.out), cachepact.verify(second.out)
    assert (new.follows, new.handovers) == (old.agreement, old.renewed)


@pytest.mark.parametrize("role", ["mediator", "cp", "cdn"])
def test_init_writes_sealed_only_when_asked(tmp_path, role):
    invoke("init", role, "--sealed", "--out", tmp_path / "sealed.toml")
    assert tomllib.loads((tmp_path / "sealed.toml").read_text())["sealed"] is True
    assert "sealed" not in tomllib.loads(cachepact.write_config(role, tmp_path / "c").read_text())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("blind = false", "implies blind mode"),
        ("penalty = 0.1\ngap = 0.1", "leave out `gap` and `penalty`"),
    ],
)
def test_settings_that_sealed_bids_cannot_honour_are_refused(tmp_path, line, cause):
    config = tmp_path / "mediator.toml"
    config.write_text(f'keys = "k"\nout = "o"\ndiscount = 0.3\nsealed = true\n{line}\n')
    with pytest.raises(InputError, match=cause):
        MediatorConfig.read(config)
    with pytest.raises(InputError, match="leave out `max_rounds`"):
        cachepact.negotiate(TOY, sealed=True, max_rounds=5)


@pytest.mark.parametrize("odd", ["mediator", "cp", "cdn"])
async def test_a_process_that_has_not_asked_for_sealed_bids_is_named(make_site, log, odd):
    site = make_site(TOY, sealed=True)
    site.edit(odd, sealed=False)
    tasks = {name: site.start(name) for name in site.members}
    refused = "cp" if odd == "mediator" else odd
    here, there = ("false", "true") if odd == "mediator" else ("true", "false")
    expected = f"`sealed` is {here} at the mediator and {there} at {refused}"
    assert expected in str(*await finish(tasks[refused]))
    if odd != "mediator":
        await log.wait("absent", f"{odd} has left")
        assert all("mediator's about `sealed`" in line for line in log.lines("absent"))
    assert not log.lines("bidding")
    assert not (site.out / "mediator/summary.json").exists()
    assert read_json(site.out / refused / "state/agent.json")["negotiation"] is None
