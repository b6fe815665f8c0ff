"""The signed gap, against copies of our mediator that each tell one lie about it."""

import json
import math
from dataclasses import replace

import pytest

import cachepact
from cachepact.agreement.document import Agreement
from cachepact.agreement.verification import verify
from cachepact.errors import CachepactError, Refusal
from cachepact.outputs import words
from cachepact.protocol.engine import Engine
from cachepact.runtime.wire.arrays import pack_vector, unpack_vector
from cachepact_mediator import negotiation
from cachepact_mediator.negotiation import Negotiation
from tests.commands import invoke, report_text
from tests.runtime.helpers import FIXTURES, finish
from tests.runtime.tampering import PAIRS, intercept

MODES = pytest.mark.parametrize("blind", [False, True], ids=["plain", "blind"])


def true_gap(deal, results):
    gains = [summary["gain"] for name, summary in results.items() if name != "mediator"]
    return math.log(cachepact.ccr(cachepact.read_deal(deal)).nash_product / math.prod(gains))


async def refusal(site, party):
    """What ``party`` says, once it and the mediator have ended without any signature."""
    tasks = {name: site.start(name) for name in site.members}
    error, heard = await finish(tasks[party], tasks["mediator"])
    assert isinstance(error, Refusal)
    assert str(error).removeprefix("refused the mediator: ") in str(heard)
    assert not site.signed()
    return str(error)


@MODES
async def test_every_copy_gives_the_sum_of_the_regrets_which_bounds_the_loss(
    make_site, shared_deal, blind
):
    site = make_site(shared_deal, blind=blind, gap=0.02)
    site.edit("cdn2", max_gap=0.02)
    results = await site.run()
    regrets = verify(site.out / "cp").regrets
    assert set(regrets) == {"cp", "cdn1", "cdn2", "cdn3"}
    assert 1e-5 < true_gap(shared_deal, results) <= (gap := math.fsum(regrets.values())) <= 0.02
    for name, member in site.members.items():
        assert json.loads(invoke("verify", member.out, "--json").stdout)["gap"] == gap
        assert f"gap: signed, within {words.gap(gap)} of" in invoke("verify", member.out).stdout
        assert (results[name]["gap"], results[name]["gap_signed"]) == (gap, True)
        assert "regrets that the parties have signed" in report_text(member.out)
    assert list(verify(site.out / "cdn/cdn2").regrets) == ["cdn2"]
    for path in (site.out / "cdn/cdn2").rglob("*.*"):
        assert b"cdn1" not in path.read_bytes()


def test_format_1_says_that_the_gap_is_unsigned():
    folder = FIXTURES / "negotiation_1/one_cdn"
    assert "gap: unsigned" in invoke("verify", folder).stdout
    assert json.loads(invoke("verify", folder, "--json").stdout)["gap"] is None


def test_signers_cannot_state_less_than_their_regrets_or_prices_that_do_not_cancel():
    signed = Agreement.parse((FIXTURES / "negotiation_2/one_cdn/agreement.json").read_bytes())
    draft = signed.model_copy(update={"signatures": {}})
    draft.check(unsigned=draft.parts)
    with pytest.raises(CachepactError, match="understates the gap"):
        draft.model_copy(update={"gap": draft.gap / 2}).check(unsigned=draft.parts)
    cdn = draft.parts["cdn"]
    cdn = cdn.model_copy(update={"proof": cdn.proof.model_copy(update={"prices": "0" * 64})})
    with pytest.raises(CachepactError, match="do not cancel"):
        Agreement.draft("n", "dcr", "0" * 64, draft.parts | {"cdn": cdn}).check(
            unsigned=draft.parts
        )


@MODES
@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_different_prices_get_no_signature(make_site, monkeypatch, blind, party):
    def flatter(message):
        prices = unpack_vector(message.attest.prices["cdn"], "them", PAIRS)
        message.attest.prices["cdn"].CopyFrom(pack_vector(prices * 1.001))

    intercept(monkeypatch, party, "attest", flatter)
    assert "the prices do not cancel" in await refusal(make_site(blind=blind), "cp")


async def test_a_cdns_regret_cannot_be_lowered_on_its_way_to_the_cp(site, monkeypatch):
    def lower(message):
        part = json.loads(message.attest.attestations["cdn"].part)
        part["proof"]["regret"] /= 2
        message.attest.attestations["cdn"].part = json.dumps(part).encode()

    intercept(monkeypatch, "cp", "attest", lower)
    assert "the regret of 'cdn' is not one that it has signed" in await refusal(site, "cp")


@pytest.mark.parametrize(
    ("cdn", "blind", "on_paper", "cause"),
    [
        ("cdn", False, False, "the mediator understates the gap"),
        ("cdn", True, False, "the mediator understates the gap"),
        ("cdn", False, True, "the agreement understates the gap"),
        ("cdn", True, True, "its gap or seals were changed"),
        ("cdn2", False, True, "the CP has not attested to the gap"),
    ],
)
async def test_an_understated_gap_gets_no_signature(
    make_site, deal, shared_deal, monkeypatch, cdn, blind, on_paper, cause
):
    def understate(message):
        message.ratify.gap *= 0.99
        if on_paper:
            agreement = json.loads(message.ratify.agreement) | {"gap": message.ratify.gap}
            message.ratify.agreement = json.dumps(agreement)

    site = make_site(deal if cdn == "cdn" else shared_deal, blind=blind, gap=0.02)
    for name in site.members:
        intercept(monkeypatch, name, "ratify", understate)
    tasks = {name: site.start(name) for name in site.members}
    assert cause in str(*await finish(tasks["mediator"]))
    assert not site.signed()


@pytest.fixture
def steered(monkeypatch):
    """A mediator that shrinks both gains to half the best product, and claims a gap of 1e-9."""
    honest = Engine.conclude

    def conclude(self, state):
        outcome = honest(self, state)
        part = math.sqrt(0.5)
        policy = outcome.policy * part + self.agenda.baseline_policy * (1 - part)
        return replace(outcome, policy=replace(policy, value=policy.value.clip(0, 1)), gap=1e-9)

    async def unchanged(_, outcome):
        return outcome

    monkeypatch.setattr(Engine, "conclude", conclude)
    monkeypatch.setattr(Negotiation, "_within_max_gaps", unchanged)


@MODES
@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_half_the_best_product_is_refused_at_a_limit_of_1_percent(
    make_site, steered, blind, party
):
    (site := make_site(blind=blind)).edit(party, max_gap=0.01)
    assert "above this party's `max_gap`" in await refusal(site, party)


async def test_without_a_limit_it_is_signed_with_its_true_gap(site, deal, steered):
    results = await site.run()
    assert true_gap(deal, results) == pytest.approx(math.log(2), abs=1e-3)
    assert true_gap(deal, results) <= verify(site.out).gap == results["cdn"]["gap"]
    assert "Not proven fair" in report_text(site.out / "cdn")
    for party in "cp", "cdn", "mediator":
        assert "own regrets give a wider gap than the" in report_text(site.out / party)


async def test_a_limit_is_not_evaded_by_offering_format_1(site, steered, monkeypatch):
    honest = negotiation.draft

    def draft(session, *rest):
        session.agreement_format = 1
        return honest(session, *rest)

    monkeypatch.setattr(negotiation, "draft", draft)
    site.edit("cdn", max_gap=0.01)
    assert "format 1 leaves the gap unsigned" in await refusal(site, "cdn")


async def test_the_mediator_cannot_choose_the_tangent(make_site, lru_deal, monkeypatch):
    def elsewhere(message):
        message.attest.setting.guess = 30
        message.attest.setting.linearised_at.CopyFrom(message.attest.policy)

    honest, bent = make_site(lru_deal, max_rounds=12), make_site(lru_deal, max_rounds=12)
    for site in honest, bent:
        site.edit("cp", survey=False)  # Otherwise hardly any gap would be left to hide.
    results = await honest.run()
    intercept(monkeypatch, "cdn", "attest", elsewhere)
    await bent.run()
    assert verify(bent.out).regrets == verify(honest.out).regrets
    claimed = min(filter(None, results["cp"]["history"]))  # With an allowance for rounding.
    assert claimed / 2 < results["cp"]["gap"] <= claimed * (1 + 1e-6)
    assert "linearised at this policy" in invoke("verify", bent.out).stdout


async def test_the_caches_cannot_change_after_the_proof(make_site, monkeypatch):
    def other_basis(message):
        assert message.ratify.setting.HasField("basis")
        message.ratify.setting.basis.CopyFrom(message.ratify.policy)

    intercept(monkeypatch, "cdn", "ratify", other_basis)
    assert "names other caches" in await refusal(make_site(mode="ccrcache"), "cdn")
