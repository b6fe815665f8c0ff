"""Loading a policy, and drawing lists from it."""

import csv
import json
import random
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cachepact
from cachepact import Policy, read_policy
from cachepact.errors import CachepactError, InputError
from cachepact.serving.switchback import Switchback
from tests.serving.helpers import write_signed

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIGNED, UNSIGNED = FIXTURES / "negotiation_1/two_cdns", FIXTURES / "toy_deal_result"
PROBABILITY = {"a": 0.45, "b": 0.0, "c": 0.7, "d": 1.0, "e": 0.6, "f": 0.25}
RANKED = list("fbxedcay")
MIXED = Policy(("ann", item, p) for item, p in PROBABILITY.items())
FIXED = [("ann", "c", 1), ("ann", "a", 1), ("ann", "e", 1), ("7", "10", 1), ("7", "30", 1)]


def fixed_draw(value):
    return SimpleNamespace(random=lambda: value)


@given(st.data(), st.integers(1, 6), st.sampled_from([0, 1e-7, -1e-7]))
def test_lists_have_the_policy_s_marginals_no_repeats_and_the_recommender_s_order(data, slots, off):
    """The policy is a mixture of lists, and the draws go evenly through the unit interval."""
    items = [f"i{n}" for n in range(9)]
    mixed = data.draw(st.lists(st.permutations(items), min_size=1, max_size=7))
    share = {item: sum(item in order[:slots] for order in mixed) / len(mixed) for item in items}
    policy = Policy(("ann", item, p * (1 + off)) for item, p in share.items())
    ranked, steps = data.draw(st.permutations([*items, "other"])), 420
    draws = [0, 1 - 2**-53, *((step + 0.5) / steps for step in range(steps))]
    lists = [policy.recommend("ann", ranked, fixed_draw(draw)) for draw in draws]
    for shown in lists:
        assert len(shown) == slots
        assert shown == [item for item in ranked if item in shown and share.get(item)]
    seen = Counter(item for shown in lists[2:] for item in shown)
    assert {item: seen[item] / steps for item in items} == pytest.approx(share, abs=1e-9)


def test_threads_share_one_policy():
    with ThreadPoolExecutor(8) as pool:
        batches = pool.map(
            lambda _: [MIXED.recommend("ann", RANKED) for _ in range(2500)], range(8)
        )
    lists = [shown for batch in batches for shown in batch]
    assert {len({*shown}) for shown in lists} == {3}
    seen = Counter(item for shown in lists for item in shown)
    assert {item: seen[item] / len(lists) for item in PROBABILITY} == pytest.approx(
        PROBABILITY, abs=0.025
    )


@pytest.mark.parametrize("kind", [int, str, np.int64, random.Random, np.random.default_rng])
def test_a_seed_repeats_its_draw(kind):
    first, again = ([MIXED.recommend("ann", RANKED, kind(n)) for n in range(20)] for _ in range(2))
    assert first == again
    assert len({*map(tuple, first)}) > 2


@pytest.mark.parametrize(
    ("user", "ranked", "shown"),
    [
        ("ann", "xeycba", "eca"),
        ("ann", "xeyba", "xea"),
        ("ann", "xeeyxba", "xea"),
        ("ann", "xyzw", "xyz"),
        ("ann", "ya", "ya"),
        ("ann", "", ""),
        ("nobody", "xxeycba", "xey"),
    ],
)
def test_withdrawn_titles_repeats_and_unknown_users(user, ranked, shown):
    assert Policy(FIXED).recommend(user, list(ranked)) == list(shown)


def test_ids_may_be_numbers_and_rankings_any_sequence():
    policy = Policy(FIXED)
    for ranked in ([20, 30, 40, 10], np.array([20, 30, 40, 10]), iter((20, 30, 40, 10))):
        assert policy.recommend(7, ranked) == [30, 10]
    assert policy.recommend(np.int64(7), [20, 40, 10]) == [20, 10]
    with pytest.raises(TypeError, match="not a set"):
        policy.recommend("ann", {"a"})


def test_outside_the_period_a_user_gets_the_top(monkeypatch):
    start, end = datetime(2026, 3, 1, tzinfo=UTC), datetime(2026, 4, 1, tzinfo=UTC)
    policy, first, after = Policy(FIXED, None, start, end), start.timestamp(), end.timestamp()
    for now, inside in ((first - 1, False), (first, True), (after - 1, True), (after, False)):
        monkeypatch.setattr("time.time", lambda now=now: now)
        assert policy.recommend("7", ["20", "30", "10"]) == (
            ["30", "10"] if inside else ["20", "30"]
        )


@pytest.mark.parametrize("off", [0, 9e-5, -9e-5])
@pytest.mark.parametrize("draw", [0, 1e-5, 0.3, 0.5, 1 - 1e-5, 1 - 2**-53])
def test_a_sure_title_is_always_shown_though_the_sum_is_rounded(off, draw):
    chances = {"a": 1, "b": 0.3, "c": 1, "d": 0.7 + off, "e": 1}
    shown = Policy(("ann", *pair) for pair in chances.items()).recommend(
        "ann", list("xabcde"), fixed_draw(draw)
    )
    assert shown in (list("abce"), list("acde"))


def test_an_off_block_gives_the_top_and_no_tag(tmp_path, monkeypatch):
    places = {"cy (top 1: 50%)": {"d": 1}, "cy (top 2: 50%)": {"c": 1, "d": 1}}
    write_signed(tmp_path, {"ann": {"c": 1}, **places})
    test = Switchback(seed="demo", start=0, block_seconds=60, blocks=4, groups={"FRA": "FRA"})
    test.write(tmp_path / "test.json")
    policy, ranked = read_policy(tmp_path, switchback=tmp_path / "test.json"), list("abcd")
    for block, is_on in enumerate([False, False, True, True, True]):
        monkeypatch.setattr("time.time", lambda block=block: 60 * block + 59)
        for user, agreed, top in (("ann", "c", "a"), ("cy", "dc", "ab")):
            expected = ([*agreed], user, None) if is_on else ([*top], None, "off")
            assert policy.draw(user, ranked, region="FRA") == expected
            assert policy.recommend(user, ranked, region="FRA") == expected[0]
    assert policy.draw("cy (top 1: 50%)", ranked, region="FRA")[1:] == (None, "unknown_user")
    with pytest.raises(InputError, match="name the region"):
        policy.recommend("ann", ranked)


@pytest.mark.parametrize(
    "rows", [[], [("a", 0.5)], [("a", 1), ("a", 1)], [("a", 2)], [("a", float("nan"))]]
)
def test_rows_that_are_no_policy_are_refused(rows):
    with pytest.raises(InputError, match=r"policy\.csv"):
        Policy(("ann", *row) for row in rows)


def test_signed_results_are_served_without_a_numerical_library():
    with (SIGNED / "cp/policy.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    own = {row["item"]: float(row["probability"]) for row in rows if row["user"] == rows[0]["user"]}
    script = f"""
import cachepact, json, sys
policy = cachepact.read_policy({str(SIGNED)!r})
shown = policy.recommend({rows[0]["user"]!r}, {["new", *own]!r})
print(json.dumps([policy.agreement, shown, list(sys.modules)]))
"""
    agreement, shown, modules = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert agreement == cachepact.verify(SIGNED).agreement
    assert len(shown) == round(sum(own.values())) and {*shown} <= own.keys()
    assert not {*modules} & {"numpy", "numba", "pandas", "pyarrow", "grpc", "rich", "typer"}


def test_changed_results_are_refused(tmp_path):
    keys = cachepact.verify(SIGNED).keys
    assert read_policy(SIGNED / "cp", keys).agreement
    with pytest.raises(CachepactError, match="not with the key expected"):
        read_policy(SIGNED, {"east": keys["west"]})
    with pytest.raises(CachepactError, match="not a signer"):
        read_policy(SIGNED, {"north": keys["west"]})
    with pytest.raises(InputError, match="name the CP's results"):
        read_policy(SIGNED / "cdn/east")

    folder = shutil.copytree(SIGNED, tmp_path / "out") / "cp"
    with (folder / "policy.csv").open("a") as file:
        file.write("someone,something,1\n")
    with pytest.raises(CachepactError, match="not the policy that was signed"):
        read_policy(folder)
    agreement = json.loads((folder / "agreement.json").read_text())
    agreement["parts"]["cp"]["terms"]["east"]["discount"] = 0.99
    (folder / "agreement.json").write_text(json.dumps(agreement))
    with pytest.raises(CachepactError, match="not the one that was sealed"):
        read_policy(folder)
    (folder / "agreement.json").unlink()
    for place in (folder, folder.parent):
        with pytest.raises(CachepactError, match="is not signed"):
            read_policy(place)
    with pytest.raises(InputError, match="only a deal that was agreed"):
        read_policy(tmp_path)


def test_the_results_of_solve_load_with_a_warning_unless_keys_are_expected():
    with pytest.warns(cachepact.CachepactWarning, match="nobody signed"):
        policy = read_policy(UNSIGNED)
    assert policy.agreement is None
    user = (UNSIGNED / "policy.csv").read_text().splitlines()[1].partition(",")[0]
    assert policy.recommend(user, list("ABCD")) == ["C"]
    with pytest.raises(CachepactError, match="is not signed"):
        read_policy(UNSIGNED, cachepact.verify(SIGNED).keys)
