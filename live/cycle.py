"""From today's lists to the bill, with the commands that the two companies would run.

The case is a hard one for the forecast. A title has under seven plays on average from which to
measure it, and the CP steers to long titles, of which viewers see less. Viewers play one after
another, and Varnish runs with ``lru_interval=0``, so that it evicts in exact LRU order.
"""

import json
import math
import re
import shlex
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import cachepact
from cachepact.experiments.tour.service import SLOTS, todays_list
from live import servers
from live.service import VideoService

WARM_UP, PLAYS = 300, 4_000
"""Plays before the first period, and in each of the two."""
CACHE, LOG_SPACE = "24m", "640m"
# For a GB, and 10,000 times a real CDN's, as the titles are that much smaller.
PRICE, EDGE_COST, ORIGIN_COST, DISCOUNT = 200, 20, 150, 0.2
ITEM = "--item", "^/vod/([^/]+)/"
LEAST_RISE, MOST_ERROR = 0.15, 0.03


def run_cycle(folder, seed):
    """Gives the figures that ``checks`` judges. All that is written goes into ``folder``."""
    print("Encoding the titles with ffmpeg.", flush=True)
    service = VideoService(seed, folder / "video")

    def run(*words):
        words = [str(word) for word in words]
        print(f"\n$ cachepact {shlex.join(words)}", flush=True)
        if subprocess.run([sys.executable, "-m", "cachepact", *words], cwd=folder).returncode:
            raise SystemExit(f"cachepact {words[0]} failed")

    with (
        tempfile.TemporaryDirectory() as scratch,
        servers.serving(service.answer) as origin,
        servers.varnish(Path(scratch), origin, CACHE, LOG_SPACE) as cache,
    ):

        def serve(name, recommend):
            """One period: its views, and the bytes that viewers received and the origin sent."""
            logged, fetched = cache.requests, len(origin.asked)
            views, received = service.play(cache, recommend, PLAYS)
            cache.connection.close()  # The next request opens another.
            (folder / name).write_bytes(b"".join(cache.log().splitlines(keepends=True)[logged:]))
            missed = sum(len(service.answer(url, {})[2]) for url in origin.asked[fetched:])
            return views, received, missed

        print(f"Serving today's lists through Varnish: {PLAYS:,} plays.", flush=True)
        service.play(cache, todays_list, WARM_UP)
        views, received_before, missed_before = serve("before.log", todays_list)
        ended = _next_second()

        service.export(folder, views)
        period = "--period", f"{_seconds_in(folder / 'before.log')}s"
        run(
            *("import", "cdn", "before.log", *ITEM, "--out", "deal/cdn", *period),
            *("--edge-cost", EDGE_COST, "--origin-cost", ORIGIN_COST),
            "--dedicated",
        )
        run(
            *("import", "cp", "--scores", "scores.csv", "--titles", "titles.csv"),
            *("--sizes", "deal/cdn/sizes.csv", "--views", "views.csv", "--slots", SLOTS),
            *("--out", "deal/cp", *period),
        )
        # The next period has as many plays, however long this machine takes over them.
        (folder / "deal/terms.toml").write_text(
            f'price = {PRICE}\ndiscount = {DISCOUNT}\ncurrency = "EUR"\n'
            f"start = {_moment(ended)}\nend = {_moment(ended + 3600)}\n"
        )
        run("negotiate", "deal", "--out", "agreed")

        print(f"\nServing the agreed lists through the same Varnish: {PLAYS:,} plays.", flush=True)
        policy = cachepact.read_policy(folder / "agreed")
        _, received, missed = serve("after.log", policy.recommend)

    for party, more in (("cdn", ("--before", "before.log")), ("cp", ())):
        words = "--out", f"statement-{party}", "--data", f"deal/{party}", *more
        run("settle", f"agreed/{party}", "after.log", *ITEM, *words)

    def summary(name):
        return json.loads((folder / name / "summary.json").read_text())

    cdn, cp = summary("statement-cdn-private"), summary("statement-cp-private")
    return {
        "byte_hit_rate": cdn["byte_hit_rate"],
        "at_the_origin": {
            "before": 1 - missed_before / received_before,
            "outcome": 1 - missed / received,
        },
        "received": received,
        "cdn_gain": cdn["gain"],
        "cp_gain": cp["gain"],
        "statements": [summary(f"statement-{party}") for party in ("cdn", "cp")],
        "quality": summary("agreed/cp")["quality_after"],
    }


def checks(figures):
    """Each target in words, with what was measured and whether it was met."""
    rate, (ours, theirs) = figures["byte_hit_rate"], figures["statements"]
    rise, error = rate["outcome"] - rate["before"], rate["outcome"] - rate["forecast"]
    disparity = max(abs(rate[when] - own) for when, own in figures["at_the_origin"].items())
    cdn, cp = figures["cdn_gain"]["outcome"], figures["cp_gain"]["outcome"]
    return [
        ("The byte hit rate rises by 15 points or more", f"{100 * rise:+.1f}", rise >= LEAST_RISE),
        (
            "It ends within 3 points of the forecast",
            f"{100 * error:+.1f}",
            abs(error) <= MOST_ERROR,
        ),
        ("The origin's own count gives the same rates", f"{100 * disparity:.1f}", disparity < 1e-9),
        ("The CDN gains, after the rebate", f"{cdn:+.2f}", cdn > 0),
        ("The CP gains", f"{cp:+.2f}", cp > 0),
        (
            "The bill has the bytes that viewers received",
            f"{ours['bytes']:,}",
            ours["bytes"] == figures["received"],
        ),
        ("Both draw up the same statement", ours["statement"][:8], ours == theirs),
    ]


def comparison(figures):
    """The header and rows of forecast against outcome."""
    rate = figures["byte_hit_rate"]
    rows = [["Byte hit rate", *(f"{rate[when]:.1%}" for when in ("before", "forecast", "outcome"))]]
    for name, gain in (("The CDN's", figures["cdn_gain"]), ("The CP's", figures["cp_gain"])):
        rows.append([f"{name} gain, EUR", "", f"{gain['forecast']:.2f}", f"{gain['outcome']:.2f}"])
    return ["On Varnish", "Before", "Forecast", "Outcome"], rows


def _seconds_in(log):
    """As the period, this keeps the import from scaling the traffic."""
    stamps = set(re.findall(r"\[(.*?)\]", log.read_text()))
    times = [datetime.strptime(stamp, "%d/%b/%Y:%H:%M:%S %z").timestamp() for stamp in stamps]
    return round(max(times) - min(times)) + 1


def _next_second():
    """Wait for it: the log's times are whole seconds, and each must lie in one period."""
    second = math.floor(time.time()) + 1
    time.sleep(max(second - time.time(), 0) + 0.01)
    return second


def _moment(second):
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
