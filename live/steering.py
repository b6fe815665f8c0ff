"""Live steering on Varnish, with ``feed --follow`` and ``serve`` as processes, and its measurement.

A twin Varnish gets what the same readers would have opened from the recommender's own lists. So the
two origins count the true saving, which ``measure`` must find from one log and the schedule.
"""

import http.client
import json
import math
import shlex
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import cachepact
from live import servers
from live.news import SLOTS, News, quality

BLOCKS, BLOCK_SECONDS, VIEWS_A_SECOND, AT_ONCE = 28, 2, 300, 6
CACHE, FLOOR = "1m", 0.8
"""It holds about 30 stories, so a block spans two eviction ages even at a fifth of the pace."""
ITEM = "--item", r"^/story/(\d+)"
SEED = "live-6"
"""Its coins give as many blocks on as off, in short runs."""
MOST_ERROR = 0.1
MOST_DISPARITY = 0.005
"""The log and the readers may put a request at either end of the test on different sides of it."""


def run_steering(folder, seed):
    """Gives the figures that ``checks`` judges. All that is written goes into ``folder``."""
    folder.mkdir()
    news, log = News(seed), folder / "edge.log"
    cachepact.create_keys(folder / "keys", "cdn")
    with ExitStack() as stack:
        scratch = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(2)]
        origins = [stack.enter_context(servers.origin(news.size_of)) for _ in scratch]
        caches = [
            stack.enter_context(servers.varnish(*own, CACHE, "32m"))
            for own in zip(scratch, origins, strict=True)
        ]
        stack.enter_context(servers.varnish_log(scratch[0], log))
        readers = Readers(news, caches)
        words = "feed", log.name, *ITEM, "--dedicated", "--keys", "keys", "--out", "feed.json"
        feed = stack.enter_context(_process(folder, *words, "--follow", "--every", "0.5s"))
        deadline = time.time() + 120
        while not (folder / "feed.json").exists():
            if feed.poll() is not None or time.time() > deadline:
                raise SystemExit("cachepact feed wrote no feed")
            readers.read_until(time.time() + 0.5)

        test, readers.service = stack.enter_context(_service(folder))
        print(f"\nReading news through Varnish for {test.end - test.start} s.", flush=True)
        readers.read_until(test.start)
        before = [sum(origin.sent) for origin in origins]
        readers.read_until(test.end)
        missed, twin = (sum(own.sent) - sent for own, sent in zip(origins, before, strict=True))
        caches[0].ask("/story/0?last")
        servers.wait_for(lambda: b"?last" in log.read_bytes())

    words = "measure", log.name, *ITEM, "--switchback", "schedule.json", "--out", "measured"
    if subprocess.run(_command(*words), cwd=folder).returncode:
        raise SystemExit("cachepact measure failed")
    summary = json.loads((folder / "measured/summary.json").read_text())
    return {
        "saving": summary["saving"],
        "saved_gb": summary["during_test"]["gb"],
        "missed_gb": summary["on"]["missed_gb"] + summary["off"]["missed_gb"],
        "at_the_origin": {"missed_gb": missed / 1e9, "saved_gb": (twin - missed) / 1e9},
        "least_quality": readers.least_quality,
        "lists": readers.lists,
    }


class Readers:
    """Readers who come at a steady pace, or as fast as this machine can serve them."""

    def __init__(self, news, caches):
        self.news, self.caches, self.service = news, caches, None
        self.least_quality, self.lists = 1.0, Counter()

    def read_until(self, end):
        due = time.time()
        while (now := time.time()) < end:
            opened = [self._visit() for _ in range(AT_ONCE)]
            for cache, stories in zip(self.caches, zip(*opened, strict=True), strict=True):
                cache.fetch_all([f"/story/{story}" for story in stories])
            due = max(due + AT_ONCE / VIEWS_A_SECOND, now - 0.1)
            time.sleep(max(due - time.time(), 0))

    def _visit(self):
        """Give the story that a reader opens, and the one that the own list would have led to."""
        scores, opens = self.news.visit()
        own = [*scores][:SLOTS]
        shown = self._list(scores) if self.service else own
        self.least_quality = min(self.least_quality, quality(scores, shown))
        return opens(shown), opens(own)

    def _list(self, scores):
        asked = {"items": [*scores], "scores": [*scores.values()], "slots": SLOTS}
        body = json.dumps(asked | {"region": "edge", "min_quality": FLOOR}).encode()
        self.service.request("POST", "/v1/list", body, {"Content-Type": "application/json"})
        answer = json.loads(self.service.getresponse().read())
        self.lists[answer["why_not"].get("feed", "feed")] += 1
        return answer["items"]


@contextmanager
def _service(folder):
    """Start ``serve`` with a schedule that has not begun by the time that it answers."""
    words = "serve", "--feed", "feed.json", "--feed-key", "keys/signing.pub", "--port", 0
    for lead in (4, 16, 64):
        start = math.ceil(time.time()) + lead
        test = cachepact.Switchback(
            seed=SEED, start=start, block_seconds=BLOCK_SECONDS, blocks=BLOCKS, washout_seconds=1
        )
        test.write(folder / "schedule.json")
        with _process(folder, *words, "--switchback", "schedule.json") as serve:
            said = folder / "serve.out"
            servers.wait_for(lambda: serve.poll() is not None or "\n" in said.read_text())  # noqa: B023
            if serve.poll() is not None:
                break
            if time.time() < start - 1:
                port = int(said.read_text().splitlines()[0].rpartition(":")[2])
                with closing(http.client.HTTPConnection(servers.HOST, port, timeout=60)) as asking:
                    yield test, asking
                return
    raise SystemExit("cachepact serve did not start")


def _command(*words):
    words = [str(word) for word in words]
    print(f"\n$ cachepact {shlex.join(words)}", flush=True)
    return [sys.executable, "-m", "cachepact", *words]


@contextmanager
def _process(folder, *words):
    with (
        (folder / f"{words[0]}.out").open("w") as said,
        subprocess.Popen(_command(*words), cwd=folder, stdout=said) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


def checks(figures):
    """Each target in words, with what was measured and whether it was met."""
    saving, saved, origin = figures["saving"], figures["saved_gb"], figures["at_the_origin"]
    disparity, lists = abs(figures["missed_gb"] / origin["missed_gb"] - 1), figures["lists"]
    # A true interval misses one run in twenty, and one twice as wide hardly ever.
    allowed = max(saved["high"] - saved["low"], MOST_ERROR * origin["saved_gb"])
    unsteered = sum(n for why, n in lists.items() if why not in ("feed", "off"))
    return [
        (
            "Steering saves misses, with 95% confidence",
            f"{saving['estimate']:.0%} ({saving['low']:.0%} to {saving['high']:.0%})",
            saving["low"] > 0,
        ),
        ("The origin counts the same misses", f"{disparity:.2%} off", disparity <= MOST_DISPARITY),
        (
            "The twin's origin shows that saving",
            f"{1e3 * origin['saved_gb']:.1f} MB against {1e3 * saved['estimate']:.1f}",
            abs(origin["saved_gb"] - saved["estimate"]) <= allowed,
        ),
        (
            "No list is below the floor",
            f"{figures['least_quality']:.3f}",
            figures["least_quality"] >= FLOOR - 1e-12,
        ),
        ("Every list of an on block had a feed", f"{unsteered:,} had none", not unsteered),
    ]
