"""What an agent in a sealed negotiation refuses, and what an arbiter finds out."""

import dataclasses
import json
import math
import shutil

import numpy as np
import pytest

import cachepact
from cachepact.agreement.keys.certificates import Authority, Identity
from cachepact.agreement.keys.folder import read_credentials
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.inputs.deal.writer import write_deal
from cachepact.limits import MAX_SHOWN, MAX_TENDERS
from cachepact.protocol.messages import Confirm, Probe, Setting, Tender
from cachepact.protocol.sealed.engine import SealedEngine
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire.rounds import encode_request
from cachepact.runtime.wire.tenders import encode_tender
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator import bids, negotiation
from cachepact_mediator.link import Link
from tests.bargaining.helpers import optimum, random_deal
from tests.runtime.helpers import TOY, certify, finish, read_json, statuses
from tests.runtime.sealed import agents, bids_of, log_product
from tests.runtime.tampering import intercept, verdict

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


def corrupt(monkeypatch, change):
    """Have the mediator hand out ``change(engine, outcome, bids)`` in place of the true outcome."""
    honest = SealedEngine.run

    def run(self):
        exchange, replies, given = honest(self), None, {}
        try:
            while True:
                replies = yield exchange.send(replies)
                given |= replies
        except StopIteration as stop:
            return dataclasses.replace(stop.value, **change(self, stop.value, given))

    monkeypatch.setattr(SealedEngine, "run", run)


def best_by(agenda, score):
    """The policy that gives each user the pairs with the highest score."""
    rows = zip(agenda.offsets, agenda.offsets[1:], agenda.slots, strict=False)
    index = np.concatenate([a + np.sort(np.argsort(-score[a:b])[:n]) for a, b, n in rows])
    return Sparse(index, np.ones(len(index)))


def favouring(party, part):
    def change(engine, outcome, given):
        own = best_by(engine.agenda, given[party].coefficient)
        return {"policy": outcome.policy * (1 - part) + own * part}

    return change


def spiteful(engine, outcome, given):
    """The CDN's best lists, and of those the worst for the CP."""
    score = given["cdn"].coefficient - 1e-3 * given["cp"].coefficient
    return {"policy": best_by(engine.agenda, score)}


@pytest.mark.parametrize(("party", "part"), [("cp", 0.02), ("cdn", 0.02)])
async def test_an_arbiter_exposes_a_mediator_that_favours_one_side(
    make_site, deal, monkeypatch, cli, party, part
):
    corrupt(monkeypatch, favouring(party, part))
    site = make_site(sealed=True)
    results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    assert results[party]["gain"] > cachepact.ccr(deal).gains[party]
    assert cachepact.verify(site.out).gap == 1e-6
    lost = optimum(cachepact.read_deal(deal)) - log_product(site)
    assert lost > 1e-4
    with pytest.raises(CachepactError, match="understated the gap: it signed 1e-06") as found:
        cachepact.verify(site.out / "mediator", bids=bids_of(site))
    assert float(str(found.value).split()[-1]) == pytest.approx(lost, rel=0.01)
    if party == "cp":
        done = cli("verify", site.out / "mediator", "--bids", *bids_of(site), code=1)
        assert f"{lost:.3g}" in done.stderr


async def test_an_arbiter_exposes_a_discount_that_favours_one_side(make_site, monkeypatch):
    def change(engine, outcome, given):
        higher = Setting((outcome.discounts[0] + 0.02,))
        return {"settings": dict.fromkeys(outcome.settings, higher)}

    corrupt(monkeypatch, change)
    site = make_site(discount=(0.1, 0.5), sealed=True)
    assert statuses((await site.run()).values()) == {"agreed"}
    with pytest.raises(CachepactError, match="understated the gap"):
        cachepact.verify(site.out, bids=bids_of(site))


@pytest.mark.parametrize(
    ("party", "change", "cause"),
    [
        ("cdn", favouring("cp", 1), "brings this party no gain"),
        ("cp", spiteful, "brings this party no gain"),
        ("cdn", lambda _, o, __: {"policy": o.policy * 0.99}, "infeasible"),
        ("cdn", lambda e, *_: {"policy": e.agenda.baseline_policy}, "brings this party no gain"),
    ],
    ids=["the cdn loses", "the cp loses", "short lists", "today's lists"],
)
async def test_a_policy_that_loses_or_is_infeasible_is_refused(
    make_site, monkeypatch, party, change, cause
):
    corrupt(monkeypatch, change)
    site = make_site(discount=0.1, sealed=True)
    assert cause in str(await verdict(site, party))
    assert not site.signed()


async def test_a_policy_that_ignores_the_floors_is_refused(make_site, tmp_path, monkeypatch):
    write_deal(random_deal(0), tmp_path / "deal")
    honest = bids.BidTaker._take_bid

    async def take_bid(self, *arguments):
        return dataclasses.replace(await honest(self, *arguments), floor=None)

    monkeypatch.setattr(bids.BidTaker, "_take_bid", take_bid)
    site = make_site(tmp_path / "deal", sealed=True)
    assert "breaks a relevance floor" in str(await verdict(site, "cp"))
    assert not site.signed()


@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_a_party_signs_only_beside_the_digest_of_its_own_bid(make_site, monkeypatch, party):
    honest = bids.BidTaker._digest
    monkeypatch.setattr(
        bids.BidTaker, "_digest", lambda s, p, o: "0" * 64 if p == party else honest(s, p, o)
    )
    site = make_site(TOY, sealed=True)
    assert "not for this party's last bid" in str(await verdict(site, party))
    assert not site.signed()


async def test_a_gap_that_rests_on_an_earlier_tangent_is_refused(make_site, lru_deal, monkeypatch):
    honest = bids.BidTaker._take_bid

    async def keep_the_first(self, tender, link):
        first, bid = self._hashes.get(link.party), await honest(self, tender, link)
        self._hashes[link.party] = first or self._hashes[link.party]
        return bid

    monkeypatch.setattr(bids.BidTaker, "_take_bid", keep_the_first)
    site = make_site(lru_deal, sealed=True)
    assert "not for this party's last bid" in str(await verdict(site, "cdn"))


@pytest.mark.parametrize("signer", ["a party", "a stranger"])
async def test_only_the_certified_mediator_vouches_for_the_gap(
    make_site, tmp_path, monkeypatch, signer
):
    site, honest = make_site(TOY, sealed=True), negotiation.sign_claim
    certify(
        tmp_path / "other",
        Authority.create(1),
        Identity("mediator", "mediator"),
        hosts=["127.0.0.1"],
    )
    other = read_credentials(site.home("cdn") if signer == "a party" else tmp_path / "other")
    monkeypatch.setattr(negotiation, "sign_claim", lambda _, *rest: honest(other, *rest))
    assert "not signed by a mediator that the authority" in str(await verdict(site, "cp"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda attest: setattr(attest.claim, "gap", 1e-9), "signature of the gap"),
        (lambda attest: setattr(attest.claim, "gap", math.nan), "out of range"),
        (lambda attest: attest.ClearField("claim"), "claim is not JSON"),
        (lambda attest: setattr(attest, "format", 2), "cannot name sealed bids"),
    ],
)
async def test_the_cp_drafts_only_a_sound_claim(make_site, monkeypatch, change, cause):
    intercept(monkeypatch, "cp", "attest", lambda message: change(message.attest))
    assert cause in str(await verdict(make_site(TOY, sealed=True), "cp"))


@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_an_agent_without_sealed_gives_no_bid(make_site, monkeypatch, party):
    tender = encode_tender(Tender(Setting(()))).tender
    intercept(monkeypatch, party, "probe", lambda message: message.tender.CopyFrom(tender))
    assert "its config lacks `sealed = true`" in str(
        await verdict(make_site(TOY, blind=True), party)
    )


@pytest.mark.parametrize("kind", ["probe", "step", "assess", "separate", "compare"])
@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_a_sealed_agent_answers_no_request_of_admm(make_site, monkeypatch, party, kind):
    def change(message):
        message.probe.CopyFrom(encode_request(Probe(Setting((0.3,)))).probe)
        getattr(message, kind).SetInParent()

    intercept(monkeypatch, party, "tender", change)
    assert f"answers no {kind}" in str(await verdict(make_site(TOY, sealed=True), party))


def asking(monkeypatch, party, requests):
    """Have the mediator send these requests and no others. Return the list of those answered."""
    answered = []

    def run(self):
        for request in requests(self.agenda):
            yield {party: request}
            answered.append(request)
        raise Refusal("all were answered")

    monkeypatch.setattr(SealedEngine, "run", run)
    return answered


def policies(agenda, first, last):
    scores = (np.random.default_rng(n).random(agenda.pairs) for n in range(first, last))
    return [best_by(agenda, score) for score in scores]


async def test_a_cdn_considers_twelve_policies_however_often_all_restart(
    make_site, lru_deal, monkeypatch
):
    site = make_site(lru_deal, sealed=True)

    async def life(requests):
        answered = asking(monkeypatch, "cdn", requests)
        return len(answered), str((await site.run())["mediator"]), answered

    def tenders(first, last):
        return lambda agenda: [Tender(Setting((), None, p)) for p in policies(agenda, first, last)]

    for first, last in ((0, 7), (5, MAX_SHOWN), (0, MAX_SHOWN)):
        _, ending, answered = await life(tenders(first, last))
        assert (ending, len(answered)) == ("all were answered", last - first)
    for requests in (
        tenders(MAX_SHOWN, MAX_SHOWN + 1),
        lambda agenda: [Confirm(Setting((0.2,)), *policies(agenda, 50, 51))],
    ):
        assert "more policies than the 12" in (await life(requests))[1]


async def test_a_cdn_gives_only_so_many_bids_at_one_policy(make_site, lru_deal, monkeypatch):
    def guesses(agenda):
        return (Tender(Setting((), None, agenda.baseline_policy, 1 + n / 99)) for n in range(99))

    answered = asking(monkeypatch, "cdn", guesses)
    assert "more bids than the 32" in str(await verdict(make_site(lru_deal, sealed=True), "cdn"))
    assert len(answered) == MAX_TENDERS


@pytest.mark.parametrize(
    "second",
    [
        lambda agenda: Tender(Setting(()), is_ceiling=True),
        lambda agenda: Tender(Setting((), guess=1.0)),
        lambda agenda: Tender(Setting((), agenda.baseline_policy)),
        lambda agenda: Tender(Setting((0.2,))),
        lambda agenda: Confirm(Setting((0.3,)), agenda.baseline_policy),
    ],
)
async def test_the_cp_bids_once(make_site, monkeypatch, second):
    answered = asking(monkeypatch, "cp", lambda a: [*[Tender(Setting(()))] * 2, second(a)])
    assert isinstance(await verdict(make_site(TOY, sealed=True), "cp"), Refusal)
    assert len(answered) == 2


async def test_the_cp_does_not_bid_again_on_a_narrower_range(make_site, monkeypatch):
    site = make_site(TOY, discount=(0.2, 0.4), sealed=True)
    asking(monkeypatch, "cp", lambda _: [Tender(Setting(()))])
    assert "all were answered" in str((await site.run())["mediator"])
    intercept(monkeypatch, "cp", "open", lambda m: setattr(m.open.offers[0], "high", 0.2))
    assert "more bids than the 1" in str(await verdict(site, "cp"))


async def test_a_party_that_has_bid_cannot_be_turned_to_admm(make_site, monkeypatch):
    site = make_site(TOY, sealed=True)
    asking(monkeypatch, "cp", lambda _: [Tender(Setting(()))])
    await site.run()
    for name in site.members:
        site.edit(name, sealed=False)
    assert "began with another mode" in str(*await finish(site.start("mediator")))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.replace(b'"pairs":', b'"pairs":9'), "for another party or agenda"),
        (lambda data: data.replace(b'"constant":', b'"constant":271828e999,"":'), "is malformed"),
        (lambda data: data if data[:4] == b"cach" else data[:-8], "size that is due"),
        (lambda data: data if data[:4] == b"cach" else b"\xff" * len(data), "not finite"),
    ],
)
async def test_the_mediator_rejects_an_unsound_bid_without_quoting_it(
    make_site, monkeypatch, change, cause
):
    honest = Link._round_trip

    async def round_trip(self, request, limit):
        answer = await honest(self, request, limit)
        if self.party == "cdn" and answer.HasField("bid_piece"):
            answer.bid_piece.CopyFrom(pb.BidPiece(data=change(answer.bid_piece.data)))
        return answer

    monkeypatch.setattr(Link, "_round_trip", round_trip)
    told = str(await verdict(make_site(TOY, sealed=True), "mediator"))
    assert cause in told
    assert "cdn" in told
    assert "271828" not in told


async def test_an_arbiter_takes_only_the_signed_bids_and_all_of_them(
    make_site, shared_deal, undisturbed, tmp_path
):
    site, other = make_site(shared_deal, sealed=True), make_site(shared_deal, sealed=True)
    await site.run()
    await other.run()
    *most, last = bids_of(site)
    assert cachepact.verify(agents(site)["cdn1"], bids=agents(site).values()).true_gap < 1e-6
    changed = bytearray(last.read_bytes())
    changed[1000] ^= 1
    (tmp_path / "changed").write_bytes(changed)
    for given, kind, cause in (
        ([], InputError, "all 4 parties"),
        (most, InputError, "only those of cp, cdn1, cdn2 are given"),
        ([*most, most[0]], InputError, "given twice"),
        ([*most, tmp_path / "none"], InputError, "cannot read"),
        ([*most, site.out / "cp/policy.csv"], InputError, "not a sealed bid"),
        ([*most, tmp_path / "changed"], CachepactError, "not a bid that this agreement names"),
        ([*most, bids_of(other)[-1]], CachepactError, "not a bid that this agreement names"),
    ):
        with pytest.raises(kind, match=cause):
            cachepact.verify(site.out / "mediator", bids=given)
    with pytest.raises(InputError, match="not reached by sealed bids"):
        cachepact.verify(undisturbed["dcr"], bids=most)

    copy = shutil.copytree(site.out / "mediator", tmp_path / "copy")
    agreement = read_json(copy / "agreement.json")
    (copy / "agreement.json").write_text(json.dumps(agreement | {"gap": 0.5}))
    with pytest.raises(CachepactError, match="mediator's signature of the gap"):
        cachepact.verify(copy)
