"""A rebate cap and volume tiers: in the terms, in the agreement, and over a run of invoices."""

import asyncio
import random
import shutil
import struct
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import openpyxl
import pytest

import cachepact
from cachepact.agreement.keys.folder import read_signing_key
from cachepact.billing.invoice import SignedInvoice
from cachepact.billing.money import Tariff
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.inputs.terms import read_terms, terms_from, terms_mapping
from cachepact.protocol.tiers import Tier
from tests.billing.helpers import DAY, Request, one_swap, settle, two_cdns, write_log
from tests.commands import invoke, report_text, rows_of, summary_of
from tests.node import VERIFIER, node
from tests.runtime.helpers import Site, finish, read_json, statuses

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
PERIOD = "price = 0.05\nstart = 2026-03-01\nend = 2026-03-11\n"
TIERS = "0.0 up to 1TB; 0.08 up to 5TB; 0.05 beyond"
TERMS = f'{PERIOD}rebate_cap = 160\ntiers = "{TIERS}"'
"""The forecast is 100 plays of 100 GB, each with a rebate of 1.50."""


def terms(**keys):
    return terms_from({"price": 0.05, "discount": 0.3, **keys}, "terms")


@pytest.fixture
def make(tmp_path):
    sites = []

    def make(stated=TERMS, deal=None, **options):
        sites.append(Site(deal or one_swap(tmp_path / "deal", stated), tmp_path, **options))
        return sites[-1]

    yield make
    for site in sites:
        site.close()


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """An agreement made in blind mode, and a log with 12 discounted plays on each of 10 days."""
    root = tmp_path_factory.mktemp("capped")
    site = Site(one_swap(root / "deal", TERMS), root, blind=True)
    assert statuses(asyncio.run(site.run()).values()) == {"agreed"}
    site.close()
    plays = [Request("ann", "b", 10**11, day * DAY + n) for day in range(10) for n in range(12)]
    site.log = write_log(root / "log", [*plays, Request(None, "a", 10**12, 9 * DAY)])
    return site


def invoice(site, out, *words):
    settle(site.out / "cdn", site.log, out, "--sign", site.home("cdn"), *words)
    return out


def amounts(folder):
    return tuple(summary_of(folder)[name] for name in ("fee", "rebate", "due"))


def test_tiers_are_read_as_text_or_as_tables_and_written_back():
    tables = [
        {"up_to": "1 tb", "price": 0},
        {"up_to": "0.005PB", "price": "$0.08"},
        {"price": 0.05},
    ]
    read = terms(tiers=tables, rebate_cap="1,500.50")
    assert read == terms(tiers=TIERS, rebate_cap=1500.5) == terms_from(terms_mapping(read), "")
    assert read.offers[0].tiers == (Tier(10**12, 0), Tier(5 * 10**12, 0.08), Tier(None, 0.05))
    assert terms(tiers="0.06 up to 10TiB, 0.05").offers[0].tiers[0].up_to == 10 * 2**40


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        *(({"rebate_cap": cap}, "rebate_cap must be") for cap in (0, -1, "5%", True, [1], "nan")),
        ({"tiers": []}, "must be a text such as"),
        ({"tiers": "0.05"}, "must number 2 to"),
        ({"tiers": "cheap up to 1TB; 0.05"}, "'cheap' is no tier"),
        ({"tiers": [{"upto": "1TB", "price": 1}, {"price": 0.05}]}, "is no tier"),
        ({"tiers": [{"up_to": 1000, "price": 1}, {"price": 0.05}]}, "with a unit"),
        ({"tiers": "0.08 up to 1TB; 0.05 up to 2TB"}, "the last, which has no end"),
        ({"tiers": "0.08 up to 10TB; 0.06 up to 4TB; 0.05"}, "rising order"),
        ({"tiers": "-0.08 up to 1TB; 0.05"}, "0 or more"),
        ({"tiers": "80 up to 1TB; 50"}, "price is 0.05, but the tiers' run from 50 to 80"),
    ],
)
def test_bad_terms_name_their_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        terms(**keys)


def test_a_price_between_the_tiers_draws_a_warning():
    with pytest.warns(cachepact.CachepactWarning, match="which no tier has"):
        terms(tiers="0.08 up to 1TB; 0.04 beyond")


def test_a_workbook_states_both(tmp_path):
    cachepact.write_template(path := tmp_path / "deal.xlsx")
    book = openpyxl.load_workbook(path)
    for label, value, _ in book["terms"].iter_rows():
        value.value = {"rebate_cap": 500, "tiers": TIERS}.get(label.value, value.value)
    book.save(path)
    assert read_terms(path).offers == terms(rebate_cap=500, tiers=TIERS).offers


@pytest.mark.parametrize("seed", range(30))
def test_however_a_period_is_split_the_fee_is_the_same_and_the_rebate_no_more(seed):
    rng = random.Random(seed)
    ends = sorted(rng.sample(range(1, 10**13), 3))
    prices = [rng.choice((0, 0.001, 0.0315, 0.085)) for _ in range(4)]
    cap = rng.choice((None, Decimal(rng.randrange(1, 99_999)) / 1000))
    tiers = tuple(map(Tier, [*ends, None], prices))
    whole = tariff = Tariff(Decimal("0.0315"), Decimal("0.37"), "USD", "GiB", cap, tiers)
    fees = 0
    for _ in range(rng.randrange(1, 9)):
        discounted = rng.randrange(size := rng.randrange(1, 4 * 10**12))
        fee, rebate, due = tariff.billed(size, discounted)
        assert min(rebate, due) >= 0
        tariff = replace(tariff, earlier=tariff.earlier.plus(size, discounted, rebate))
        fees += fee
    size, discounted, rebates = tariff.earlier
    spans = zip([0, *ends], [*ends, size], prices, strict=True)
    exact = sum(max(min(high, size) - low, 0) * Fraction(str(p)) for low, high, p in spans) / 2**30
    earned = Fraction("0.0315") * Fraction("0.37") * discounted / 2**30
    fee, rebate, _ = whole.billed(size, discounted)
    assert fees == fee
    assert abs(Fraction(fee) - exact) <= Fraction(1, 200)
    assert abs(Fraction(rebate) - min(earned, exact, Fraction(cap or 10**9))) < Fraction(1, 100)
    assert rebates <= rebate <= (cap or rebate)
    assert rebates == rebate or min(prices) < 0.0315


def test_the_invoice_applies_and_shows_both(capped, tmp_path):
    out = invoice(capped, tmp_path / "all")
    # Of 13 TB the first is free, 4 cost 320 and 8 cost 400. The rebate would be 120 × 1.50.
    assert amounts(out) == (720, 160, 560)
    assert (summary_of(out)["rebate_cap"], summary_of(out)["rebate_earned"]) == (160, 180)
    for words in ("above the cap, not paid +20.00", "at 0.08 per GB 4,000", "charges for requests"):
        assert words in report_text(out)
    for table in ("days.csv", "titles.csv"):
        rows = rows_of(out / table)
        assert [sum(Decimal(row[k]) for row in rows) for k in ("fee", "rebate")] == [720, 160]
    assert "add up to 160.00, of a cap of 160" in invoke("verify", out).stdout
    assert f"rebate cap 160, tiers {TIERS}" in invoke("verify", capped.out / "cp").stdout
    assert node(VERIFIER, out) == summary_of(out)["statement"]
    theirs = cachepact.settle(capped.out / "cp", capped.log, tmp_path / "cp", item="^/vod/([^/]+)/")
    assert theirs.summary().items() <= summary_of(out).items()


def test_invoices_that_follow_each_other_share_the_cap_and_the_tiers(capped, tmp_path):
    first = invoice(capped, tmp_path / "1", "--end", "2026-03-01T00:00:10Z")
    second = invoice(capped, tmp_path / "2", "--follows", first, "--end", "2026-03-06")
    third = invoice(capped, tmp_path / "3", "--follows", second)
    assert list(map(amounts, (first, second, third))) == [(0, 0, 0), (370, 90, 280), (350, 70, 280)]
    assert "held over from earlier invoices -15.00" in report_text(second)
    assert len(cachepact.verify((third, first, second))) == 3
    for words in ((), ("--follows", first)):
        with pytest.raises(InputError, match="none is given for the time from"):
            invoice(capped, tmp_path / "gap", "--start", "2026-03-06", *words)


def test_verify_sees_a_cap_that_is_used_twice(make, tmp_path):
    site = make("price = 0.05\nrebate_cap = 160")
    asyncio.run(site.run())
    site.log = write_log(tmp_path / "log", [Request("ann", "b", 10**13, n * DAY) for n in (0, 1)])
    first = invoice(site, tmp_path / "1", "--end", "2026-03-02")
    with pytest.warns(cachepact.CachepactWarning, match="taken to be the first"):
        cachepact.settle(site.out, site.log, tmp_path / "x", item="/vod/(.)", start="2026-03-02")
    second = invoice(site, tmp_path / "2", "--start", "2026-03-02")
    with pytest.raises(CachepactError, match="does not carry on from"):
        cachepact.verify((first, second))
    assert amounts(invoice(site, tmp_path / "3", "--follows", first))[1] == 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rebate": "180.00", "due": "540.00"}, "do not follow from its bytes"),
        ({"rebate": "180.00", "due": "540.00", "rebate_cap": "180"}, "not the agreed ones"),
        ({"tiers": []}, "not the agreed ones"),
    ],
)
def test_a_bill_that_breaks_the_terms_fails_though_it_is_signed(capped, tmp_path, changes, cause):
    path = invoice(capped, tmp_path / "out") / "statement.json"
    content = read_json(path) | {"signatures": {}}
    content["bill"] |= changes
    statement = SignedInvoice.model_validate(content)
    path.write_text(statement.signed_with(read_signing_key(capped.home("cdn"))).text())
    with pytest.raises(CachepactError, match=cause):
        cachepact.verify(path.parent)
    with pytest.raises(AssertionError, match=r"above the cap|not the agreed"):
        node(VERIFIER, path.parent)


def test_a_changed_cap_breaks_the_agreement(capped, tmp_path):
    path = shutil.copytree(capped.out / "cdn", tmp_path / "cdn") / "agreement.json"
    path.write_text(path.read_text().replace('"rebate_cap": 160.0', '"rebate_cap": 16.0'))
    with pytest.raises(CachepactError, match="not the one that was sealed"):
        cachepact.verify(path.parent)
    with pytest.raises(AssertionError, match="not the one that it signed"):
        node(VERIFIER, path.parent)


def test_a_blind_mediator_holds_neither(capped):
    assert "rebate_cap" not in capped.members["mediator"].config.read_text()
    kept = b"".join(p.read_bytes() for p in (capped.out / "mediator").rglob("*") if p.is_file())
    for number in (160.0, 0.08):
        assert struct.pack("<d", number) not in kept
    assert b"160.0" not in kept


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("change", [{"rebate_cap": 150}, {"tiers": "0.08 up to 5TB; 0.05"}])
async def test_parties_with_other_terms_do_not_sign(make, blind, change):
    site = make(blind=blind)
    site.edit("cdn", **change)
    site.start("mediator"), site.start("cp")
    (error,) = await finish(site.start("cdn"))
    assert f"different terms: `{next(iter(change))}`" in str(error)
    assert not blind or "not in terms.toml" in str(error)
    assert not site.signed()
    for task in site.tasks:
        task.cancel()
    await finish(*site.tasks)


async def test_a_cap_below_the_forecast_draws_a_warning(make):
    with pytest.warns(cachepact.CachepactWarning, match="150, is above its `rebate_cap` of 100"):
        assert statuses((await make(f"{PERIOD}rebate_cap = 100").run()).values()) == {"agreed"}


async def test_the_cp_does_not_sign_what_the_cap_turns_into_a_loss(make, tmp_path):
    deal = one_swap(tmp_path / "deal", f"{PERIOD}rebate_cap = 49")
    items = deal / "cp/items.csv"  # The new title earns 0.50 less on each of 100 plays.
    items.write_text(items.read_text().replace("b,100,10", "b,100,9.5"))
    site = make(deal=deal)
    results = await site.run()
    assert isinstance(results["cp"], Refusal)
    assert "no gain once `rebate_cap` is applied" in str(results["cp"])
    assert not site.signed()


async def test_a_cdn_does_not_learn_a_rival_s_cap(make, tmp_path):
    deal = two_cdns(tmp_path / "deal")
    path = deal / "terms.toml"
    path.write_text(path.read_text().replace("[cdn.north]", "[cdn.north]\nrebate_cap = 0.0123456"))
    site = make(deal=deal)
    with pytest.warns(cachepact.CachepactWarning, match="rebate of 'north'") as caught:
        assert statuses((await site.run()).values()) == {"agreed"}
    rebate = read_json(site.out / "cdn/north/summary.json")["discount_amount"]
    warned = [str(w.message) for w in caught if "rebate of 'north'" in str(w.message)]
    assert [f"{rebate:.6g}, is above" in text for text in warned] == [True, True]
    assert "0.0123456" in (site.out / "cp/agreement.json").read_text()
    kept = b"".join(p.read_bytes() for p in (site.out / "cdn/south").rglob("*") if p.is_file())
    assert b"0123456" not in kept
    assert struct.pack("<d", 0.0123456) not in kept


def test_a_price_that_is_not_the_marginal_tier_s_draws_warnings(make, tmp_path):
    site = make(f'{PERIOD}tiers = "0.05 up to 1TB; 0.02 beyond"')
    with pytest.warns(cachepact.CachepactWarning, match="10,000 GB, reach the tier"):
        asyncio.run(site.run())
    log = write_log(tmp_path / "log", [Request("ann", "b", 2 * 10**12)])
    with pytest.warns(cachepact.CachepactWarning, match="2,000 GB, ends in the tier"):
        bill = cachepact.settle(site.out, log, tmp_path / "invoice", item="/vod/(.)")
    assert (bill.fee, bill.rebate) == (50 + 20, 30)
