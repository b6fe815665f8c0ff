"""A reader uses a feed only while it can be trusted, and counts why it did not."""

import gc
import json
import os
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import pytest
import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact import InputError
from cachepact.serving.feed import watch
from cachepact.serving.feed.document import read_document, write_document
from cachepact.serving.feed.reader import Feed, read_feed
from cachepact.serving.feed.rule import Costs
from cachepact.serving.switchback import Switchback
from tests.node import node
from tests.serving.feed.helpers import KEY, PUBLIC, SCORES, write

ROOT = Path(__file__).parents[3]
FIXTURE = ROOT / "tests/fixtures/feed_1.json"
ISSUED = 1_772_323_200.25
REGIONS = {
    "FRA": (Costs({"a": -0.05, 'é "\n😀': 0.25, "7": -0.05}, 1.8, 0.4), ISSUED + 3600),
    "AMS": (Costs({"b": 0.0}, 1.0, 0.5), ISSUED + 60),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "feed.json"


def first(feed, region="FRA"):
    (title,), outcome = feed.choose(region, SCORES, 1)
    return title, outcome


def edited(path, change, *, signed=False):
    stored = json.loads(path.read_bytes())
    change(stored)
    if signed:
        del stored["signature"]
        stored["signature"] = KEY.sign(rfc8785.dumps(stored)).hex()
    path.write_text(json.dumps(stored, indent=1))


def test_format_1_is_written_as_it_was_and_still_opens(path):
    write_document(path, KEY, ISSUED, REGIONS)
    assert path.read_bytes() == FIXTURE.read_bytes()
    assert read_document(FIXTURE, PUBLIC) == (PUBLIC, ISSUED, REGIONS)


def test_the_file_is_in_the_form_of_rfc_8785(path):
    titles = [chr(code) for code in (*range(0x200), 0x2028, 0xFFFF, 0x1F600)]
    write_document(path, KEY, ISSUED, {"é": (Costs(dict.fromkeys(titles, 1e9), 1, 0), ISSUED)})
    assert path.read_bytes() == rfc8785.dumps(json.loads(path.read_bytes())) + b"\n"


def test_each_region_expires_by_itself():
    now = ISSUED
    feed = Feed(FIXTURE, PUBLIC, clock=lambda: now)
    feed.refresh()
    assert [first(feed), first(feed, "AMS")] == [("a", "steered"), ("b", "steered")]
    now += 60
    assert [first(feed), first(feed, "AMS")] == [("a", "steered"), ("cold", "stale")]
    assert first(feed, "LHR") == first(feed, None) == ("cold", "unknown_region")
    now += 3600
    assert feed.status == "stale" and "expired at 2026-03-01T01:00:00.250Z" in feed.problem
    assert +Counter(feed.counts) == {"steered": 3, "stale": 1, "unknown_region": 2}


def test_the_manuals_javascript_verifies_the_fixture_and_refuses_a_changed_one(path):
    code = (
        (ROOT / "docs/reference/stored-formats.md")
        .read_text()
        .partition("```js\n")[2]
        .partition("```")[0]
    )
    script = path.with_name("costs.mjs")
    use = "console.log(costsOf(...process.argv.slice(2), 'FRA', new Date('2026-03-01'))('7'))"
    script.write_text(f"{code}\n{use}")
    assert float(node(script, FIXTURE, PUBLIC)) == pytest.approx(0.45)
    path.write_bytes(FIXTURE.read_bytes().replace(b"-50", b"-51"))
    with pytest.raises(AssertionError, match="forged"):
        node(script, path, PUBLIC)


SPOILERS = {
    "deleted": ("missing", Path.unlink),
    "a folder": ("missing", lambda path: (path.unlink(), path.mkdir())),
    "empty": ("damaged", lambda path: path.write_bytes(b"")),
    "cut": ("damaged", lambda path: path.write_bytes(path.read_bytes()[:-20])),
    "a list": ("damaged", lambda path: path.write_text("[1]")),
    "deep": ("damaged", lambda path: path.write_text("[" * 100_000)),
    "a cost as text": (
        "damaged",
        lambda path: edited(path, lambda s: s["regions"][0].update(mean="1"), signed=True),
    ),
    "changed": ("forged", lambda p: p.write_bytes(p.read_bytes().replace(b'"a"', b'"b"'))),
    "extended": ("forged", lambda path: edited(path, lambda s: s.update(more=1))),
    "unsigned": ("forged", lambda path: edited(path, lambda s: s.pop("signature"))),
    "another's": ("forged", lambda path: write(path, key=Ed25519PrivateKey.generate())),
    "later": ("unsupported", lambda path: edited(path, lambda s: s.update(format=2))),
    "expired": ("stale", lambda path: write(path, valid=0)),
    "from the future": ("stale", lambda path: write(path, issued=time.time() + 3600)),
}


@pytest.mark.parametrize(("cause", "spoil"), SPOILERS.values(), ids=SPOILERS)
def test_a_bad_feed_leaves_the_own_list_until_a_good_one_comes(path, cause, spoil):
    feed = read_feed(write(path), PUBLIC)
    assert first(feed) == ("a", "steered")
    spoil(path)
    feed.refresh()
    for own in (feed, read_feed(path, PUBLIC)):
        assert (first(own), own.status, own.counts[cause]) == (("cold", cause), cause, 1)
        assert str(path) in own.problem
    if path.is_dir():
        path.rmdir()
    write(path, "b")
    feed.refresh()
    assert (first(feed), feed.status, feed.problem) == (("b", "steered"), "fresh", None)


def test_no_changed_byte_gives_other_costs(path):
    content, whole = FIXTURE.read_bytes(), read_document(FIXTURE, None)
    feed = Feed(path, clock=lambda: ISSUED)
    for at in range(0, len(content), 3):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        feed._stamp = None
        feed.refresh()
        assert feed.status != "fresh" or read_document(path, None) == whole


def test_a_reformatted_feed_is_still_signed(path):
    edited(write(path), lambda _: None)
    assert read_feed(path, PUBLIC).status == "fresh"


def test_without_a_key_anyone_may_sign(path):
    feed = read_feed(write(path, key=Ed25519PrivateKey.generate()))
    assert feed.status == "fresh" and feed.key != PUBLIC


def test_a_bad_key_is_an_error(path):
    with pytest.raises(InputError, match="cannot read the signing key"):
        read_feed(write(path), path.with_name("signing.pub"))


def test_it_never_goes_back_to_an_older_feed(path):
    feed = read_feed(write(path, "b"))
    write(path, "a", time.time() - 5)
    feed.refresh()
    assert first(feed) == ("b", "steered") and "before one" in feed.problem
    path.unlink()
    feed.refresh()
    write(path, "a", time.time() - 5)
    feed.refresh()
    assert first(feed) == ("cold", "older")


def test_it_obeys_a_switchback(path):
    test, now = Switchback(seed="s", start=0, block_seconds=10, blocks=20), 0
    test.write(path)
    feed = Feed(switchback=path, clock=lambda: now)
    feed.update({"FRA": Costs({"a": 0.0}, 1.0, 0.5)})
    for now in range(0, 200, 10):
        assert first(feed) == (("a", "steered") if test.is_on("FRA", now) else ("cold", "off"))
    assert 0 < feed.counts["off"] < 20


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_threads_share_it_while_it_takes_up_files_and_its_own_ends_with_it(path, monkeypatch):
    monkeypatch.setattr(watch, "SECONDS", 0.005)
    before = {*threading.enumerate()}
    feeds, done, served = [read_feed(write(path))], threading.Event(), []
    (watcher,) = {*threading.enumerate()} - before

    def serve():
        while not done.is_set():
            served.append(first(feeds[0]))

    threads = [threading.Thread(target=serve) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        for title in "bab":
            write(path, title)
            wait_for(lambda title=title: served and served[-1][0] == title)
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert feeds.pop().counts["steered"] == len(served)
    gc.collect(0)
    wait_for(lambda: not watcher.is_alive())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_takes_up_files_and_imports_no_numerical_library(path):
    program = """
import os, sys, time
from cachepact.serving.feed import reader, watch
watch.SECONDS, (path, new) = 0.01, sys.argv[1:]
feed = reader.read_feed(path)
if os.fork():
    sys.exit(os.wait()[1] > 0)
os.rename(new, path)
while feed.rerank("FRA", {"x": 1, "a": 1}, 1) != ["a"]:
    assert time.process_time() < 10
assert not {"pandas", "polars", "pydantic"} & {*sys.modules}
"""
    words = [sys.executable, "-c", program, path, write(path.with_name("new"))]
    assert subprocess.run(words, timeout=60).returncode == 0
