"""Served against agreed, and a party's own forecast against its outcome."""

import shutil
import stat

import pytest

import cachepact
from cachepact.errors import InputError
from cachepact.outputs.notices import collecting
from tests.billing.helpers import Request, one_swap, settle, south_log, write_log
from tests.commands import invoke, report_text, rows_of, summary_of


@pytest.mark.parametrize("cdn", ["north", "south"])
def test_traffic_as_agreed_gives_the_cp_its_forecast(site, tmp_path, cdn):
    own = site.out / "cdn" / cdn
    users = {row["user"]: row for row in rows_of(own / "audience.csv")}
    sizes = {row["item"]: float(row["size"]) for row in rows_of(own / "catalogue.csv")}
    requests = []
    for row in rows_of(own / "policy.csv"):
        weight, follow, slots = (
            float(users[row["user"]][k]) for k in ("weight", "follow", "slots")
        )
        size = 1e9 * weight * follow / slots * float(row["probability"]) * sizes[row["item"]]
        requests += [Request(row["user"], row["item"], round(size / 10))] * 10
    log = write_log(tmp_path / "log", requests)
    settle(site.out, log, tmp_path / "out", "--cdn", cdn, "--data", site.deal)
    public, private = summary_of(tmp_path / "out"), summary_of(tmp_path / "out-private")
    assert public["volume"]["served"] == pytest.approx(public["volume"]["agreed"])
    assert private["rebate"]["outcome"] == pytest.approx(public["rebate"], abs=0.005)
    for name in ("plays", "revenue", "profit", "gain"):
        assert private[name]["outcome"] == pytest.approx(private[name]["forecast"])


def test_the_cp_s_forecasts_add_up_to_the_gain_that_it_negotiated(site, tmp_path):
    log, gains = south_log(site, tmp_path / "log"), []
    for cdn in ("north", "south"):
        settle(site.out, log, tmp_path / cdn, "--cdn", cdn, "--data", site.deal / "cp")
        gains.append(summary_of(tmp_path / f"{cdn}-private")["gain"]["forecast"])
    assert sum(gains) == pytest.approx(summary_of(site.out / "cp")["gain"])
    assert f"forecast was {gains[1]:+,.2f} EUR" in report_text(tmp_path / "south-private")


def test_a_cdn_s_outcome_is_from_its_logged_misses_and_stays_out_of_the_statement(toy, tmp_path):
    """A hit costs 0.01 and a miss 0.22. The deal moves both users to a cached title."""
    item, results = rows_of(toy / "agreed/cdn/policy.csv")[0]["item"], toy / "agreed/cdn"
    hits, misses = [Request("1", item)] * 8, [Request(None, item, hit="MISS")] * 2
    log = write_log(tmp_path / "log", hits + misses)
    old = write_log(tmp_path / "old", hits[:2] + misses)
    data = shutil.copytree(toy / "deal/cdn", tmp_path / "data")
    placement = data / "placement.csv"  # An unused column, of which a notice tells.
    placement.write_text(placement.read_text().replace("\n", ",secret\n"))
    settle(results, log, tmp_path / "plain")
    done = settle(results, log, tmp_path / "out", "--data", data, "--before", old)
    private = summary_of(tmp_path / "out-private")
    assert private["byte_hit_rate"] == pytest.approx({"before": 0.5, "forecast": 1, "outcome": 0.8})
    assert private["cost"]["outcome"] == pytest.approx(8 * 0.01 + 2 * 0.22)
    assert private["gain"]["outcome"] == pytest.approx(3 * 0.21 - 8 * 0.5 * 0.3)
    assert private["gain"]["forecast"] == pytest.approx(summary_of(results)["gain"])
    assert "Cost of delivery" in done.stdout
    assert "The deal lost 0.57" in report_text(tmp_path / "out-private")
    assert "secret" in report_text(tmp_path / "out-private")
    assert not (tmp_path / "out-private/summary.json").stat().st_mode & stat.S_IROTH
    for path in (tmp_path / "out").iterdir():
        assert path.read_bytes() == (tmp_path / "plain" / path.name).read_bytes()

    with pytest.raises(InputError, match="must lie apart"):
        invoke("settle", results, log, "--out=x", "--data", data, "--private=x/mine")
    write_log(log, [Request("1", item, hit="-")])
    with pytest.raises(InputError, match="no cache status"):
        settle(results, log, tmp_path / "blind", "--data", data)
    (data / "links.csv").unlink()
    with pytest.raises(InputError, match=r"(?s)links.*as they were during that negotiation"):
        settle(results, log, tmp_path / "changed", "--data", data)


def test_rounding_error_is_not_shown_as_a_margin(tmp_path):
    deal = one_swap(tmp_path / "deal", "price = 0.05")
    with collecting():
        cachepact.negotiate(deal, tmp_path / "out")
    results = tmp_path / "out/cdn"
    row = rows_of(results / "policy.csv")[0]
    requests = [Request(row["user"], row["item"], 7 * 10**9)]  # 7 / 100 × 100 is not quite 7.
    settle(results, write_log(tmp_path / "log", requests), tmp_path / "bill", "--data", deal)
    assert summary_of(tmp_path / "bill-private")["margin"]["outcome"] == 0


@pytest.mark.parametrize(
    ("terms", "fee", "usual_fee", "rebate"),
    [
        ("", 480, 400, 144),
        ("rebate_cap = 100", 480, 400, 100),
        ('tiers = "0.05 up to 9TB; 0.02 beyond"', 462, 400, 144),
    ],
)
def test_both_gains_have_the_margin_on_a_larger_title(tmp_path, terms, fee, usual_fee, rebate):
    """100 plays are forecast to move from 100 GB at the origin to 120 GB in the cache. 80 do."""
    deal = one_swap(tmp_path / "deal", f"price = 0.05\n{terms}")
    for table, old, new in (("cp/items", "b,100", "b,120"), ("cdn/caches", "100", "120")):
        path = deal / f"{table}.csv"
        path.write_text(path.read_text().replace(old, new))
    with collecting():
        assert cachepact.negotiate(deal, tmp_path / "out").status == "agreed"
    plays = [Request("ann", "b", size * 10**9) for size in (60, 180) * 40]
    log, cost = write_log(tmp_path / "log", plays), 80 * (120 * 0.005 - 100 * 0.04)
    more = fee - usual_fee - rebate
    for party, gain in (("cp", -more), ("cdn", more - cost)):
        settle(tmp_path / "out" / party, log, tmp_path / party, "--data", deal)
        private = summary_of(tmp_path / f"{party}-private")
        negotiated = summary_of(tmp_path / "out" / party)["gain"]
        assert private["gain"]["forecast"] == pytest.approx(negotiated)
        assert (private["gain"]["outcome"], private["fee"]["outcome"]) == pytest.approx((gain, fee))
