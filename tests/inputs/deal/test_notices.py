"""Defaults, guesses and doubts about a deal folder are used rightly, or announced."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cachepact
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import open_cp
from cachepact.cli.app import app
from cachepact.errors import InputError
from cachepact.inputs.check import check_folder
from cachepact.inputs.deal.cp import part_findings, read_provider, warn_about_parts
from cachepact.inputs.deal.profit import baseline_only, cdn_accounts, cp_accounts
from cachepact.inputs.terms import read_terms, terms_from
from cachepact.outputs.notices import collecting
from cachepact.protocol.agenda import Slice
from cachepact.protocol.messages import Setting
from tests.inputs.deal.helpers import COMPLETE, read

TWO = Path(__file__).parents[2] / "fixtures" / "two_cdn_deal"


def edited(name, old, new):
    assert old in COMPLETE[name]
    return {name: COMPLETE[name].replace(old, new)}


def test_a_complete_folder_gets_no_notice(folder):
    assert read(folder({"cp/items.csv": "item,size,title\na,3,x\nb,3,y"}))[1] == []


@pytest.mark.parametrize("header", ["size_gb", "Size GB", "SizeGB", "size in bytes", "Size, MiB"])
def test_a_size_may_end_in_its_unit(folder, header):
    deal, notices = read(folder(edited("cp/items.csv", "size", f'"{header}"')))
    assert deal.provider.agenda.size.tolist() == [3, 3] and notices == []


def test_the_exact_header_wins_over_one_with_a_unit(folder):
    deal, _ = read(folder({"cp/items.csv": "item,size_mb,size\na,3000,3\nb,2000,2"}))
    assert deal.provider.agenda.size.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (edited("cp/users.csv", "weight", "Monthly requests"), ["weight is 1", "'Monthly req"]),
        (edited("cp/users.csv", "u,1,1,1", "u,1,1,"), ["weight is 1", "1 blank cell of users"]),
        ({"cp/users.csv": "user,follow,slots,weight,Floor\nu,1,1,1,0"}, ["no floor", "'Floor'"]),
        ({"cp/items.csv": None, "cp/titles.csv": "item,size"}, ["size is 1", "file 'titles.csv'"]),
        ({"cp/items.csv": "item,size_gb,size_mb\na,1,2\nb,1,2"}, ["size is 1", "'size_mb'"]),
        (edited("cp/scores.csv", "baseline", "shown"), ["lists are invented", "'shown' of scores"]),
        ({"cp/scores.csv": "user,item,score,revenue\nu,a,1,1"}, ["lists are invented"]),
        ({"cdn/placement.csv": "cache,item,part\nedge,b,0.5"}, ["share is 1", "'part'"]),
        ({"items.csv": "item,size"}, ["move items.csv into cp/"]),
        (edited("cp/items.csv", "a,3", "a,30"), ["of the CP today is negative", "pays 3.00"]),
        (edited("cdn/links.csv", "0.06", "0.2"), ["of the CDN today is negative", "pays 0.60"]),
        (edited("cdn/links.csv", "0.001", "0.07"), ["links.csv, row 2", "never used", "'edge'"]),
        (
            edited("cp/items.csv", "size", "Size (GB)")
            | edited("cdn/links.csv", "cost", "Cost ($/TB)"),
            ["GB in 'Size (GB)' of cp/items.csv", "TB in 'Cost ($/TB)' of cdn/links.csv"],
        ),
        (
            edited("cp/items.csv", "size", "size_gb")
            | edited("cdn/caches.csv", "capacity", "Capacity GiB"),
            ["GB in 'size_gb'", "GiB in 'Capacity GiB'"],
        ),
        (
            edited("cp/items.csv", "size", "size_gigabytes")
            | edited("terms.toml", "0.1", "0.1  # per TB, net"),
            ["GB in 'size_gigabytes'", "TB in 'price = 0.1"],
        ),
        (
            edited("cp/scores.csv", "revenue", "Revenue (EUR)")
            | edited("terms.toml", "0.1", '"$0.1"'),
            ["units of money differ", "EUR in", "USD in"],
        ),
    ],
)
def test_a_default_or_doubt_is_announced(folder, changes, words):
    (notice,) = read(folder(changes))[1]
    assert [word for word in words if word not in notice] == []


def test_units_that_agree_get_no_notice(folder):
    sizes, costs = ("size", "Size (gigabytes)"), ("cost", "cost_per_gb")
    path = folder(edited("cp/items.csv", *sizes) | edited("cdn/links.csv", *costs))
    assert read(path)[1] == []


@pytest.mark.parametrize(
    ("ranks", "chosen", "guess"),
    [
        (["", "2", "", "1"], "bd", None),
        (["-1", "2", "-1", "1"], "bd", None),
        (["4", "3", "1", "2"], "cd", "the lowest ranks"),
        (["3", "1", "2", "0"], "bd", "rank 0 is first place"),
        (["0", "2", "1", "0"], "bc", "unranked if several"),
        (["", "", "", "1"], "ad", "slots that rank leaves empty"),
    ],
)
def test_rank_gives_the_baseline(folder, ranks, chosen, guess):
    rows = [f"u,{item},1,{9 - at},{ranks[at]}" for at, item in enumerate("abcd")]
    changes = {
        "cp/users.csv": "user,follow,slots,weight\nu,1,2,1",
        "cp/items.csv": "item,size\na,1\nb,1\nc,1\nd,1",
        "cp/scores.csv": "\n".join(["user,item,Score,revenue,Rank", *rows]),
    }
    deal, notices = read(folder(changes))
    assert "".join("abcd"[pair] for pair in deal.provider.agenda.baseline) == chosen
    assert guess in notices[0] if guess else notices == []


@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (["gold", "tin"], 0),
        (["n/a", "1"], 1),
        ([np.inf, 1], 1),
        (np.array(["2020-01-02", "2020-01-01"], "datetime64[s]"), 0),
    ],
)
def test_a_rank_that_is_no_number_is_blank_with_a_warning(folder, ranks, chosen):
    scores = {"user": ["u", "u"], "item": ["a", "b"], "relevance": [1, 1], "revenue": [1, 0.9]}
    deal = folder({"cp/scores.csv": None})
    table = pd.DataFrame(scores | {"rank": ranks})
    if isinstance(ranks, list):
        table.to_csv(deal / "cp/scores.csv", index=False)
    else:
        table.to_parquet(deal / "cp/scores.parquet")
    found, notices = read(deal)
    assert found.provider.agenda.baseline.tolist() == [chosen]
    assert "rank is" in notices[0]
    assert f"read as blank: {2 - chosen}." in notices[0]
    assert any("invented" in notice for notice in notices) == (chosen == 0)


def test_rank_and_score_are_not_read_beside_baseline_and_relevance(folder):
    scores = "user,item,score,relevance,revenue,rank,baseline\nu,a,x,2,1,gold,0\nu,b,y,3,1,tin,1"
    provider = read(folder({"cp/scores.csv": scores}))[0].provider
    assert (provider.relevance.tolist(), provider.agenda.baseline.tolist()) == ([2, 3], [1])


@pytest.mark.parametrize(("price", "value"), [("1,250", 1250), ("$1.250", 1.25)])
def test_an_ambiguous_price_is_announced(price, value):
    with pytest.warns(cachepact.CachepactWarning, match=r"ambiguous.*1250") as caught:
        assert terms_from({"price": price, "discount": 0.3}, "terms").offers[0].price == value
    assert "1.25" in str(caught[0].message)


@pytest.mark.parametrize("price", [1.125, "0,125", "1,250.00", "1,25"])
def test_a_clear_price_is_not(price):
    with collecting() as notices:
        terms_from({"price": price, "discount": 0.3}, "terms")
    assert notices == []


@pytest.mark.parametrize("mode", ["dcr", "ccrcache"])
def test_the_profits_of_the_warning_are_those_of_the_parties(mode):
    deal = cachepact.deal_scenario(users=12, items=60, cdns=2, caches=3, cache_size=0.3).deal()
    agenda, terms = deal.provider.agenda, deal.terms
    revenue, fees = cp_accounts(deal.provider, terms)
    assert revenue - fees == pytest.approx(
        open_cp(deal.provider, terms).gain(Setting((0.3, 0.3))).before
    )
    for offer, share in zip(terms.offers, deal.provider.shares, strict=True):
        network, own = deal.networks[offer.name], deal.slice_of(offer.name).agenda
        network.placement[...] *= np.random.default_rng(0).random(network.placement.shape)
        party = CdnParty(network, own, offer, mode)
        before = party.appraise(party.gain(Setting((0.3,))), own.baseline_policy).profit_before
        today = Slice(baseline_only(agenda), share).agenda
        fees, costs = cdn_accounts(network, today, offer.price, mode)
        assert fees - costs == pytest.approx(before)


def test_parts_announce_what_the_whole_does(folder):
    changes = {
        "cp/users.csv": "user,follow,slots\nu,1,1\nv,1,1",
        "cp/scores.csv": "user,item,relevance,revenue\nu,a,1,0.4\nv,a,1,0.1",
    }
    path = folder(changes)
    with collecting() as whole:
        read_provider(path / "cp", read_terms(path))
    with collecting() as parted:
        parts = [read_provider(path / "cp", read_terms(path), part=(n, 2)) for n in range(2)]
        warn_about_parts([part_findings(part) for part in parts])
    assert parted == whole and "earns 0.50 and pays 0.60" in whole[1]


@pytest.mark.parametrize("words", [["solve", "ccr"], ["sweep", "discount"], ["check"]])
def test_commands_say_it_once_on_stderr_and_in_the_report(folder, tmp_path, words):
    path, out = folder(edited("cp/users.csv", "weight", "<i>Requests")), tmp_path / "out"
    options = {"check": [], "solve": ["--out", out], "sweep": ["--out", out, "--values", "0.3"]}
    done = CliRunner().invoke(app, [*words, str(path), *map(str, options[words[0]])])
    assert done.exit_code == 0, done.output
    assert done.stderr.count("warning: cp/: by default, weight is 1") == 1
    if words != ["check"]:
        report = (out / "report.html").read_text("utf-8")
        assert "'<i>Requests'" in html.unescape(report) and "<i>Requests" not in report


def test_each_agent_keeps_its_notices_to_itself(cli, tmp_path):
    deal, out = shutil.copytree(TWO, tmp_path / "deal"), tmp_path / "out"
    (deal / "cp/secret_titles.csv").write_text("item\n")
    (deal / "cp/items.csv").write_text((TWO / "cp/items.csv").read_text().replace(",1\n", ",\n"))
    links = deal / "cdn/north/links.csv"
    rows = [row.split(",") for row in links.read_text().splitlines()]
    dear = [[*row[:2], str(float(row[2]) + 1)] for row in rows[1:]]
    links.write_text("\n".join(map(",".join, [rows[0], *dear])))
    done = cli("negotiate", deal, "--out", out, "--json")
    for words, owner in (("secret_titles", "cp"), ("north today is negative", "cdn/north")):
        assert done.stderr.count(words) == 1
        files = [path for path in out.rglob("*") if path.is_file()]
        holders = {path for path in files if words.encode() in path.read_bytes()}
        assert holders == {out / owner / "report.html", out / owner / "log.jsonl"}
    assert json.loads(done.stdout)["status"] == "agreed"


@pytest.mark.parametrize("origin", ["Origin", "ORIGIN"])
def test_the_origin_may_have_capitals(folder, origin):
    network = read(folder(edited("cdn/links.csv", "origin", origin)))[0].networks["cdn"]
    assert (network.origin_cost.tolist(), network.link_cost.tolist()) == ([0.06], [0.001])
    with pytest.raises(InputError, match=f"row 3: '{origin}' holds everything") as caught:
        read(folder(edited("cdn/links.csv", "origin", origin) | caches_with(origin)))
    assert len(caught.value.problems) == 1


def caches_with(name):
    return {"cdn/caches.csv": f"cache,capacity\nedge,9\n{name},9"}


def test_a_cache_may_still_be_named_origin_with_a_capital(folder):
    changes = caches_with("Origin") | edited("cdn/links.csv", "edge", "Origin")
    network = read(folder(changes))[0].networks["cdn"]
    assert (network.link_cache.tolist(), network.origin_cost.tolist()) == ([1], [0.06])


@pytest.mark.parametrize("reader", [cachepact.read_deal, check_folder])
def test_tables_that_lie_flat_are_named_as_the_cause(folder, reader):
    flat = {Path(name).name: text for name, text in COMPLETE.items()}
    with pytest.raises(InputError, match=r"users.csv into cp/, and caches.csv, .* into cdn/$"):
        reader(folder(dict.fromkeys(COMPLETE) | flat))


def test_a_faulty_header_is_listed_with_what_is_missing_and_ambiguous(folder):
    items = "filmId,Length,FileSizeSD,FileSizeHD\na,90,1,4\nb,90,1,4"
    with pytest.raises(InputError) as caught:
        read(folder({"cp/items.csv": items}))
    missing, ambiguous = caught.value.problems
    assert "'item'; the header has 'filmId', 'Length', 'FileSizeSD', 'FileSizeHD'" in missing
    assert "'size' is ambiguous: it could be any of 'FileSizeSD', 'FileSizeHD'" in ambiguous


def test_terms_may_be_pasted_with_their_fence_and_named_in_capitals(folder):
    path = folder({"terms.toml": None, "Terms.TOML": "```toml\nprice = 0.2\ndiscount = 0.3\n```"})
    assert read(path)[0].terms.offers[0].price == 0.2
