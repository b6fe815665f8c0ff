"""Serving lists

`cachepact serve` picks 10 of 100 candidates, on one core. On the other, wrk keeps 16 connections
busy. It waits for each reply, so a stall shows in the longest time more than in the percentiles.
"""

import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import psutil

import cachepact
from benchmarks.harness import table
from benchmarks.steering.costs import latest_costs
from cachepact.agreement.keys.folder import read_signing_key
from cachepact.serving.feed.document import write_document
from tests.serving.helpers import HOMES, KEYS, write_signed
from tests.serving.http.helpers import PINNED, Client, running, until

CALLS, PASSES, RANKINGS, TITLES = 20_000, 15, 1000, 20_000
MIXED, UNCERTAIN = [1.0] * 9 + [0.3, 0.7], [0.1] * 100
"""A user's probabilities, as in a deal with quality floors, and in the slowest case."""
WRK_SCRIPT = """
local rests, users = {}, 0
function init(args)
  for line in io.lines(args[1]) do rests[#rests + 1] = line end
  users = tonumber(args[2])
end
function request()
  local n = math.random(0, users - 1)
  return wrk.format("POST", nil, nil, '{"user":"user-' .. n .. '",' .. rests[n % #rests + 1])
end
function done(all, latency)
  local e = all.errors
  print(all.requests, all.duration, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99), latency.max)
end
"""


def write_policy(folder, users, probabilities, rankings, rng):
    """Sign a policy in which user n has the candidates ``rankings[n % RANKINGS]``."""
    own = [
        dict(zip(rng.sample(r, len(probabilities)), probabilities, strict=True)) for r in rankings
    ]
    order = rng.sample(range(users), users)
    write_signed(folder, {f"user-{n}": own[n % RANKINGS] for n in order})
    return folder


def start(results):
    """Return the seconds until the first list of the deal, and the megabytes then in use."""
    begun = time.perf_counter()
    with running("--policy", results, *PINNED) as (process, url):
        body = json.dumps({"user": "user-0", "items": ["title-0"]})
        assert json.loads(Client(url).send("POST", "/v1/list", body)[2])["tag"]
        return time.perf_counter() - begun, psutil.Process(process.pid).memory_info().rss / 1e6


def load(name, words, outcomes, scratch, users, seconds, meanwhile=None):
    """Return a row of figures. Every list must have one of ``outcomes``.

    The load ends early when ``meanwhile`` returns.
    """
    served, asking = sorted(os.sched_getaffinity(0))[:2]
    with running(*words, before=("taskset", "-c", str(served))) as (process, url):
        client, server = Client(url), psutil.Process(process.pid)
        command = f"taskset -c {asking} wrk -t1 -c16 -d{seconds}s -s wrk.lua {url}/v1/list --"
        command = [*command.split(), f"{outcomes[0]}.jsonl", str(users)]
        before = sum(server.cpu_times()[:2])
        with subprocess.Popen(command, cwd=scratch, stdout=subprocess.PIPE, text=True) as wrk:
            if meanwhile:
                try:
                    meanwhile(client)
                finally:
                    wrk.send_signal(signal.SIGINT)
            printed = wrk.stdout.read()
        spent, counts = sum(server.cpu_times()[:2]) - before, client.metrics()
    requests, micros, failed, *latencies = map(float, printed.splitlines()[-1].split())
    assert sum(counts[f"lists_total {own}"] for own in outcomes) == counts["list_seconds_count"]
    return [
        name,
        f"{1e6 * requests / micros:,.0f}",
        *(f"{own / 1000:.1f} ms" for own in latencies),
        f"{1e6 * spent / requests:.0f} µs",
        f"{failed:.0f}",
    ]


def over_http(scratch, results, users, rankings, demand, seconds, rng):
    feed, now = scratch / "feed.json", time.time()
    costs = latest_costs(demand, TITLES // 10)
    write_document(feed, read_signing_key(HOMES["cdn"]), now, {"FRA": (costs, now + 3600)})
    (scratch / "wrk.lua").write_text(WRK_SCRIPT)
    plain = [{"items": ranked} for ranked in rankings]
    scores = (sorted((rng.random() for _ in range(100)), reverse=True) for _ in rankings)
    scored = [own | {"scores": next(scores), "region": "FRA", "slots": 10} for own in plain]
    for name, questions in (("policy", plain), ("steered", scored)):
        (scratch / f"{name}.jsonl").write_text("\n".join(json.dumps(q)[1:] for q in questions))

    def replace_policy(client):
        shutil.rmtree(scratch / "cachepact", ignore_errors=True)
        (results / "policy.csv").touch()
        until(lambda: time.sleep(0.5) or client.metrics()["reloads_total policy taken"], 100)

    policy = ("--policy", results, *PINNED), ["policy"], scratch, users
    by_feed = ("--feed", feed, "--feed-key", KEYS["cdn"]), ["steered", "unchanged"], scratch, users
    rows = [
        load(f"A policy of {users:,} users", *policy, seconds),
        load("A feed", *by_feed, seconds),
        load("That policy, while that core also loads it anew", *policy, 120, replace_policy),
    ]
    header = ["Over HTTP", "Lists a second (target: 5,000)", "Median"]
    header += ["99th percentile (target: under 10 ms)", "Longest", "CPU for each", "Failed"]
    return table(header, rows)


def in_python(cases, rankings, rng):
    """Time each case: a policy, and how many of its users are asked for."""
    floats = [[rng.random() for _ in range(100)] for _ in range(RANKINGS)]

    def seconds(function, calls):
        begun = time.process_time()
        for arguments in calls:
            function(*arguments)
        return (time.process_time() - begun) / CALLS

    def calls(asked):
        picked = (rng.randrange(asked) for _ in range(CALLS))
        return [(f"user-{n}", rankings[n % RANKINGS]) for n in picked]

    passes = [
        [seconds(sorted, [*zip(rng.choices(floats, k=CALLS))])]
        + [seconds(policy.recommend, calls(asked)) for policy, asked in cases]
        for _ in range(PASSES)
    ]
    base, *times = map(min, zip(*passes, strict=True))
    return (
        f"In Python, `recommend` takes {1e6 * min(times):.1f} to {1e6 * max(times):.1f} µs. That "
        f"is at most {max(times) / base:.2f} times as long as sorting 100 floats (target: 5)."
    )


def run(users=1_000_000, seconds=10):
    if not shutil.which("wrk") or len(os.sched_getaffinity(0)) < 2:
        raise SystemExit("this benchmark needs two cores, and wrk on the PATH")
    rng = random.Random(0)
    titles = [f"title-{n}" for n in range(TITLES)]
    demand = rng.choices(titles, [n**-0.8 for n in range(1, TITLES + 1)], k=200_000)
    rankings = [[*dict.fromkeys(rng.sample(demand, 200))][:100] for _ in range(RANKINGS)]
    with tempfile.TemporaryDirectory() as name, patch.dict(os.environ, XDG_CACHE_HOME=name):
        scratch = Path(name)
        results = write_policy(scratch / "results", users, MIXED, rankings, rng)
        (first, _), *later = (start(results) for _ in range(4))
        slowest, megabytes = max(later)
        served = over_http(scratch, results, users, rankings, demand, seconds, rng)
        large = cachepact.read_policy(results)
        small, uncertain = (
            cachepact.read_policy(write_policy(scratch / "small", 1000, own, rankings, rng))
            for own in (MIXED, UNCERTAIN)
        )
    cases = (small, 1000), (large, 1000), (large, users), (uncertain, 1000)
    return (
        f"{served}\n\nWith that policy the first start takes {first:.1f} s, and the slowest of "
        f"three later ones {slowest:.1f} s (target: 3 s), after which the process holds "
        f"{megabytes:.0f} MB.\n\n{in_python(cases, rankings, rng)}"
    )
