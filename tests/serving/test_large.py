"""Large policies, and the index that is kept of them."""

import pickle
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

from cachepact import CachepactWarning, Policy, read_policy
from cachepact.agreement import tables
from cachepact.agreement.document import Agreement
from cachepact.errors import CachepactError, InputError
from cachepact.serving import large, policy
from tests.serving.helpers import KEYS, STORED, write_signed

FIXTURES = Path(__file__).parents[1] / "fixtures"
LISTS = {"bob": {"c": 1}, "ann": {"d": 0.5, "b": 1, "c": 0.5}, "é": {"b": 0.25, "d": 0.75}}
PLACES = {"cy (top 1: 50%)": {"c": 0.5, "b": 0.5}, "cy (top 2: 50%)": {"b": 1, "c": 1}}


@pytest.fixture(autouse=True)
def kept(tmp_path, monkeypatch):
    """Treat every table as large, and return the folder of the indexes."""
    monkeypatch.setattr(tables, "LARGE_BYTES", 0)
    monkeypatch.setattr(policy, "KEPT_BYTES", 0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/cachepact/policies"


def draws(served, users=(*LISTS, "cy", "eve")):
    return [served.draw(user, list("abcd"), seed) for user in users for seed in range(4)]


def plain(lists):
    return Policy((user, *pair) for user, own in lists.items() for pair in own.items())


def test_the_first_start_and_later_ones_draw_as_a_small_policy_does(tmp_path, kept, monkeypatch):
    many = {f"u{n}": {"abcd"[n % 4]: 1} for n in random.Random(0).sample(range(999), 200)}
    lists, users = LISTS | PLACES | many, [*LISTS, "cy", "", "~", *(f"u{n}" for n in range(999))]
    write_signed(results := tmp_path / "results", lists)
    before, first = sorted(results.iterdir()), read_policy(results, KEYS)
    monkeypatch.setattr(large, "signed_rows", None)  # The table is not parsed again.
    again = read_policy(results, KEYS)
    for served in (first, again, pickle.loads(pickle.dumps(again))):
        assert draws(served) == draws(plain(lists))
        found = {user: drawn.items for user in users if (drawn := served.draw(user, [*"abcd"])).tag}
        assert found.keys() == {*LISTS, "cy", *many}
        assert all(found[user] == [*own] for user, own in many.items())
    assert sorted(results.iterdir()) == before
    assert [path.stat().st_mode & 0o077 for path in (kept, *kept.iterdir())] == [0, 0]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("policy.csv", b"bob,c", b"bob,b"),
        ("catalogue.csv", b"b,", b"a,"),
        ("agreement.json", b'"discount": 0.3', b'"discount": 0.4'),
    ],
)
def test_a_kept_index_hides_no_change_to_the_results(tmp_path, name, old, new):
    write_signed(tmp_path, LISTS)
    read_policy(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(old, new))
    with pytest.raises(CachepactError, match=name):
        read_policy(tmp_path)


def test_an_index_with_any_byte_changed_or_cut_off_is_not_used(tmp_path, kept):
    write_signed(tmp_path, LISTS)
    read_policy(tmp_path)
    signed = Agreement.parse((tmp_path / "agreement.json").read_bytes()).parts["cp"].policy
    (path,) = kept.iterdir()
    whole = path.read_bytes()
    assert large.read_kept(path, signed, 3)
    for at in range(len(whole)):
        flipped = (whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :] for bit in (1, 128))
        for content in (whole[:at], *flipped):
            path.write_bytes(content)
            assert large.read_kept(path, signed, 3) is None, at
    assert draws(read_policy(tmp_path)) == draws(plain(LISTS))
    assert path.read_bytes() == whole


def test_the_index_of_another_policy_is_not_used(tmp_path, kept):
    write_signed(tmp_path / "other", LISTS | {"bob": {"d": 1}})
    read_policy(tmp_path / "other")
    (other,) = kept.iterdir()
    write_signed(tmp_path / "own", LISTS)
    read_policy(tmp_path / "own")
    shutil.copy(other, *({*kept.iterdir()} - {other}))
    assert draws(read_policy(tmp_path / "own")) == draws(plain(LISTS))


@pytest.mark.parametrize(
    ("users", "starts", "is_used"),
    [("ab", [0, 2, 3], True), ("aab", [0, 1, 2, 3], False), ("abc", [0, 2, 3, 3], False)],
)
def test_the_signed_rows_under_other_users_are_not_used(tmp_path, kept, users, starts, is_used):
    write_signed(tmp_path, {"a": {"x": 1, "y": 1}, "b": {"x": 1}})
    signed = Agreement.parse((tmp_path / "agreement.json").read_bytes()).parts["cp"].policy
    edges = [np.array(own, "<i8") for own in (range(len(users) + 1), range(3), starts)]
    arrays = [*edges, np.ones(3, "<f8"), np.array([0, 1, 0], "<i4"), users.encode(), b"xy"]
    parts = [np.array([*map(len, arrays)], "<i8"), *arrays]
    (path := tmp_path / "index").write_bytes(b"".join([b"cachepact policy index 1", *parts]))
    assert bool(large.read_kept(path, signed, 3)) == is_used


def test_a_stored_index_of_format_1_opens(tmp_path):
    signed = Agreement.parse((STORED / "one_cdn/agreement.json").read_bytes()).parts["cp"].policy
    index = large.read_kept(shutil.copy(FIXTURES / "policy_1.index", tmp_path), signed, 3)
    rows = [(user, *pair) for user in "12" for pair in index.pairs(user)]
    assert rows == sorted(tables.POLICY.rows(STORED / "one_cdn/policy.csv"))


def test_only_the_last_four_indexes_stay_and_a_cache_is_not_needed(tmp_path, kept, monkeypatch):
    for item in "abcdef":
        write_signed(tmp_path, {"ann": {item: 1}})
        read_policy(tmp_path)
    assert len([*kept.iterdir()]) == 4
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "policy.csv"))
    with pytest.warns(CachepactWarning, match="index is not kept"):
        assert read_policy(tmp_path).recommend("ann", list("af")) == ["f"]


@pytest.mark.parametrize(
    "lines",
    [
        *("bob,a,0.5", "bob,a,1\nbob,a,1", "bob,a,2", "bob,a,nan", "bob,a,inf", "bob,a,0"),
        "bob,a,1\nbob,b,-0.5\nbob,c,0.5",
        "cy (top 1: 50%),a,1",
        "cy (top 1: 50%),a,1\ncy (top 2: 50%),a,1",
    ],
)
def test_rows_that_are_no_policy_are_refused_as_in_a_small_one(tmp_path, monkeypatch, lines):
    shutil.copy(FIXTURES / "toy_deal_result/summary.json", tmp_path)
    (tmp_path / "policy.csv").write_text(f"user,item,probability\nann,a,1\n{lines}\ndan,a,1\n")
    errors = set()
    for size in (0, 1 << 30):
        monkeypatch.setattr(tables, "LARGE_BYTES", size)
        with pytest.raises(InputError, match=r"bob|cy") as error:
            read_policy(tmp_path)
        errors.add(str(error.value))
    assert len(errors) == 1
