"""Month after month, each deal from the log that was served under the last."""

import shutil

import pytest

import cachepact
from cachepact.api import stored
from cachepact.errors import CachepactError
from cachepact.outputs.notices import collecting
from tests.commands import rows_of, summary_of
from tests.runtime.helpers import statuses
from tests.runtime.shop import Shop, cdn_profit

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


def first_deal(folder, place_weights=None):
    shop = Shop(folder, place_weights)
    assert cachepact.negotiate(shop.export(1, shop.play(0)), folder / "1").status == "agreed"
    return shop, folder / "1"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    shop, results = first_deal(tmp_path_factory.mktemp("shop"))
    return shop, results, shop.play(1, results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drifts", "weights"), [(False, None), (True, None), (True, [1, 0.5, 0.5, 0.25, 0.25])]
)
def test_three_months_running_the_rebate_is_steady_and_the_forecast_holds(
    tmp_path, drifts, weights
):
    shop, results = first_deal(tmp_path, weights)
    plain, rebates = Shop(tmp_path, weights), []
    for month in (1, 2, 3):
        deal, log = tmp_path / f"deal-{month}", shop.play(month, results)
        invoice = shop.settle(month, results / "cdn", log)
        rebates.append(float(invoice.rebate))
        truth = cdn_profit(log) - rebates[-1] - cdn_profit(plain.play(month))
        _, forecast, outcome = invoice.outcome(deal).rows["gain"]
        assert forecast == pytest.approx(summary_of(results / "cdn")["gain"])
        assert outcome == pytest.approx(truth, rel=0.15)
        _, forecast, outcome = shop.settle(month, results / "cp", log).outcome(deal).rows["gain"]
        assert forecast == pytest.approx(summary_of(results / "cp")["gain"])
        assert outcome == pytest.approx(forecast, rel=0.1)
        if month == 3:
            break
        if drifts:
            shop.ranked = shop.drifted()
        last, results = results, tmp_path / str(month + 1)
        with collecting() as notices:
            bargain = cachepact.negotiate(shop.export(month + 1, log), results, follows=last)
        assert bargain.status == "agreed"
        assert any("the reference lists carry over" in text for text in notices) == drifts
    assert rebates == pytest.approx([rebates[0]] * 3, rel=0.2)
    assert len(cachepact.audit(deal, results)) == 4
    assert len(cachepact.replay(deal, results / "cdn", requests=10_000))
    agreed = stored.read_agreed_policy(stored.read_whole_deal(deal, results), results)
    assert agreed.policy.same_as(bargain.sparse_policy)


async def test_a_cdn_refuses_reference_lists_that_were_swapped(served, make_site):
    shop, results, log = served
    swapped = {user: own[::-1] for user, own in shop.ranked.items()}
    site = make_site(shop.export(2, log, swapped), follows=results)
    tasks = [site.start(name) for name in site.members]
    with pytest.raises(CachepactError, match="reference lists have gone to other old titles"):
        await tasks[-1]
    assert not site.signed()


@pytest.mark.slow
def test_a_lesser_swap_is_refused_if_the_gain_comes_only_from_it(served, tmp_path):
    """The CP moves the two hits out of each list, to be paid for showing them again."""
    shop, results, log = served
    deal = shop.export(2, log, {user: own[2:] + own[:2] for user, own in shop.ranked.items()})
    assert (
        cachepact.negotiate(deal, tmp_path / "low", follows=results, discount=0.05).status
        == "agreed"
    )
    with pytest.raises(CachepactError, match="nothing against the last deal's reference lists"):
        cachepact.negotiate(deal, tmp_path / "high", follows=results, discount=0.4)


async def test_without_the_last_transcript_no_discounted_title_becomes_a_reference(
    served, make_site, tmp_path
):
    shop, results, log = served
    last = shutil.copytree(results, tmp_path / "last")
    for transcript in last.glob("*/transcript*"):
        transcript.unlink()
    site = make_site(shop.export(2, log, shop.drifted()), follows=last)
    with collecting() as notices:
        assert statuses((await site.run()).values()) == {"agreed"}
    assert any("does not hold the last deal's agenda" in text for text in notices)
    old, new = (
        {(row["user"], row["item"]) for row in rows_of(folder / "cp" / name)}
        for folder, name in ((last, "discounted.csv"), (site.out, "policy.csv"))
    )
    cheap = {(row["user"], row["item"]) for row in rows_of(site.out / "cp/discounted.csv")}
    assert old & new <= cheap
    assert len(old & new) > len(old) / 2
