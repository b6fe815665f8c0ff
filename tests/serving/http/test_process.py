"""The ``serve`` command as a process, with clients in Node."""

import json
import shutil
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse
from pathlib import Path

import pytest

from tests.node import node
from tests.serving.helpers import KEYS, write_signed
from tests.serving.http.helpers import PINNED, QUESTION, Client, running, until, write_feed

EXAMPLE = Path(__file__).parents[3] / "examples" / "list.mjs"
LOAD = """
const [url, question] = process.argv.slice(1), seen = {};
async function ask(user) {
  const body = JSON.stringify({ ...JSON.parse(question), user });
  const reply = await fetch(`${url}/v1/list`, { method: "POST", body });
  if (reply.status !== 200) throw new Error(await reply.text());
  const { items, agreement, source } = await reply.json(), key = `${source} ${items} ${agreement}`;
  seen[key] = (seen[key] || 0) + 1;
  return items[0];
}
const askUntilLast = async (user) => { while (await ask(user) !== "d"); };
Promise.all(["ann", "eve", "ann", "eve", "ann", "eve"].map(askUntilLast))
  .then(() => console.log(JSON.stringify(seen)));
"""


@pytest.mark.slow
def test_no_request_is_dropped_or_mixed_while_policies_and_feeds_change(tmp_path):
    node("--version")
    others = {f"user-{n}": {f"title-{n % 99}": 1} for n in range(15_000)}  # These need Arrow.
    digests = {t: write_signed(tmp_path / t, {"ann": {t: 1}, **others}) for t in "bcd"}
    write_signed(tmp_path / "bad", {"ann": {"b": 1}, **others})
    table = tmp_path / "bad" / "policy.csv"
    table.write_bytes(table.read_bytes().replace(b"ann,b", b"ann,a"))
    link, feed = tmp_path / "current", tmp_path / "feed.json"
    link.symlink_to("b")
    write_feed(feed, "b")
    words = ("--policy", link, *PINNED, "--feed", feed, "--feed-key", KEYS["cdn"], "--poll", 0.02)
    with ThreadPoolExecutor(1) as pool, running(*words) as (process, url):
        client, load = Client(url), pool.submit(node, "-e", LOAD, url, json.dumps(QUESTION))

        def wait_for(*names, more=1):
            goal = {name: before[name] + more for name in names}
            until(lambda: all(client.metrics()[name] >= goal[name] for name in names))

        for name in ("c", "bad", "b", "bad", "c", "d"):
            before = client.metrics()
            wait_for("lists_total policy", "lists_total steered", more=20)
            (tmp_path / "next").symlink_to(name)
            (tmp_path / "next").replace(link)
            write_feed(feed, name[0], signer="cp" if name == "bad" else "cdn")
            result = "refused" if name == "bad" else "taken"
            wait_for(*(f"reloads_total {source} {result}" for source in ("feed", "policy")))
        seen, counts = json.loads(load.result()), client.metrics()
        process.terminate()
        assert process.wait(20) == 0
        log = process.stderr.read()
    assert seen.keys() == {
        key for t, digest in digests.items() for key in (f"policy {t} {digest}", f"feed {t} null")
    }
    assert sum(seen.values()) == counts["list_seconds_count"]
    assert log.count("is not the policy that was signed") == 2 and "Traceback" not in log


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_drains_and_finishes_the_request_that_has_begun(tmp_path, number):
    write_feed(tmp_path / "feed.json", "c")
    with running("--feed", tmp_path / "feed.json", "--drain", 1.5) as (process, url):
        client, body = Client(url), json.dumps(QUESTION).encode()
        address = "127.0.0.1", int(url.rpartition(":")[2])

        def is_closed():
            with socket.socket() as probe:
                return probe.connect_ex(address) != 0

        with socket.create_connection(address) as slow, socket.create_connection(address):
            head = f"POST /v1/list HTTP/1.1\r\nHost: here\r\nContent-Length: {len(body)}\r\n\r\n"
            slow.sendall(head.encode() + body[:9])
            process.send_signal(number)
            until(lambda: client.call("GET", "/readyz")[0] == 503)
            assert client.ask()["items"] == ["c"]
            until(is_closed)
            slow.sendall(body[9:])
            (reply := HTTPResponse(slow)).begin()
            assert json.load(reply)["items"] == ["c"] and reply.will_close
            assert process.wait(20) == 0
        assert process.stderr.read().startswith("warning: no key is pinned")


@pytest.mark.slow
def test_the_example_in_node_tags_only_the_plays_of_the_deal(tmp_path):
    write_signed(tmp_path, {"ann é": {"c": 1}})
    with running("--policy", tmp_path, *PINNED) as (_, url):
        assert node(EXAMPLE, url, "ann é", *"abc") == "/vod/c/master.m3u8?cachepact=ann%20%C3%A9"
        assert node(EXAMPLE, url, "eve", *"abc") == "/vod/a/master.m3u8"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_unit():
    unit = EXAMPLE.parents[1] / "deploy/systemd/cachepact-serve.service"
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
