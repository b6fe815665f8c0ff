"""Taking up a new policy or feed, and keeping the old one when the new is no good."""

import shutil
import time
from datetime import datetime
from pathlib import Path

import pytest

from cachepact.agreement.keys.signing import read_public_key
from cachepact.serving.http.sources import FeedSource, PolicySource
from tests.serving.helpers import KEYS, write_signed
from tests.serving.http.helpers import write_feed

UNSIGNED = Path(__file__).parents[2] / "fixtures" / "toy_deal_result"


def shown(source):
    source.look()
    source.look()
    if isinstance(source, FeedSource):
        items, outcome = source.feed.choose("FRA", {"a": 1, "b": 0.99, "c": 0.98}, 1)
        return items[0] if outcome == "steered" else outcome
    return source.current().recommend("ann", list("abc"))[0]


def test_a_policy_that_is_copied_file_by_file_is_taken_up_once_it_is_whole(tmp_path):
    served, new = tmp_path / "served", tmp_path / "new"
    old_digest = write_signed(served / "cp", {"ann": {"b": 1}})
    new_digest = write_signed(new, {"ann": {"c": 1}, "bob": {"a": 1}})
    source = PolicySource(served, KEYS, None)
    steps = [("agreement.json", 99), ("agreement.json", None), ("policy.csv", 32)]
    for count, (name, size) in enumerate([*steps, ("policy.csv", None)], start=1):
        (served / "cp" / name).write_bytes((new / name).read_bytes()[:size])
        assert shown(source) == shown(source) == "b"
        assert source.reloads == {"taken": 0, "refused": count}
        assert source.state().agreement == old_digest and source.state().problem
    (served / "cp" / "catalogue.csv").unlink()
    assert shown(source) == "b" and "has no signed catalogue.csv" in source.problem
    shutil.copy(new / "catalogue.csv", served / "cp")
    assert shown(source) == "c"
    assert (source.state().agreement, source.state().problem) == (new_digest, None)
    shutil.rmtree(served)
    assert shown(source) == "c"


def test_an_unsigned_policy_never_replaces_a_signed_one(tmp_path):
    write_signed(tmp_path / "signed", {"ann": {"b": 1}})
    (link := tmp_path / "current").symlink_to("signed")
    source = PolicySource(link, {}, None)
    link.unlink()
    link.symlink_to(UNSIGNED)
    assert shown(source) == "b" and "is not signed" in source.problem


def test_a_deal_that_starts_later_leaves_the_last_in_service_until_then(tmp_path, monkeypatch):
    write_signed(tmp_path, {"ann": {"b": 1}})
    source, start = PolicySource(tmp_path, KEYS, None), "2999-01-01T00:00:00Z"
    write_signed(tmp_path, {"ann": {"a": 1}}, start=start)
    assert shown(source) == "b"
    digest = write_signed(tmp_path, {"ann": {"c": 1}}, start=start)
    (tmp_path / "policy.csv").write_text("user,item,probability\nann,c,1.0\n")
    assert shown(source) == "b" and source.state().next == digest
    monkeypatch.setattr(time, "time", datetime.fromisoformat(start).timestamp)
    assert shown(source) == "c"
    assert (source.state().agreement, source.state().next) == (digest, None)


@pytest.mark.parametrize("fault", ["half", "changed", "other key", "older", "future", "gone"])
def test_a_bad_feed_leaves_the_last_good_one_and_is_counted(tmp_path, fault):
    source = FeedSource(path := tmp_path / "feed.json", read_public_key(KEYS["cdn"]), None)
    assert shown(source) == "missing"
    write_feed(path, "b", time.time() - 10)
    assert shown(source) == "b"
    shift = {"older": -60, "future": 3600}.get(fault, 0)
    write_feed(path, "c", time.time() + shift, signer="cp" if fault == "other key" else "cdn")
    text = path.read_text()
    path.write_text({"half": text[:99], "changed": text.replace('"c"', '"a"')}.get(fault, text))
    if fault == "gone":
        path.unlink()
    assert shown(source) == "b"
    assert source.reloads == {"taken": 1, "refused": 1} and source.state().problem
    write_feed(path, "c")
    assert shown(source) == "c" and source.state().problem is None


def test_without_a_good_feed_the_lists_name_the_present_cause(tmp_path):
    source = FeedSource(path := tmp_path / "feed.json", None, None)
    path.write_text("{")
    assert shown(source) == "damaged"
    write_feed(path, "b", time.time() - 60, seconds=30)
    assert shown(source) == source.state().status == "stale"
