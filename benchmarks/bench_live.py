"""A deal on a real cache

One run of [the live cycle](players.md#the-live-cycle), with seed 0: Varnish with 24 MB in exact LRU
order, 200 made-up viewers who mostly leave early, and 600 titles of real HLS, of 16 to 48 s in
three renditions and audio. Each of two periods has 4,000 plays, 70% of them from lists. Hit rates
are of all bytes in Varnish's log. The CDN's gain is the cost of delivery that it saved, by the
logged misses, less the rebate of 20%. Viewers choose titles as the model assumes, so this tests the
model of the cache and the tools, and not how people choose. The time is that of the whole cycle,
with the encoding and every start-up. A second run steers made-up news, whose readers have many
candidates and nearly always follow the lists. Its saving is therefore no forecast for a real site.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import run_command, table
from benchmarks.pages import Figures
from live.cycle import comparison


def _run(name, scratch):
    done = run_command(sys.executable, "-m", "live", "--only", name, "--out", scratch / name)
    return done, json.loads((scratch / name / "figures.json").read_text())


def run():
    with tempfile.TemporaryDirectory() as scratch:
        done, figures = _run("deal", Path(scratch))
        steered = _run("steering", Path(scratch))[1]["steering"]
    saved = {key: 1e3 * gb for key, gb in steered["saved_gb"].items()}
    bill, rate = figures["statements"][0], figures["byte_hit_rate"]
    section = (
        f"{table(*comparison(figures))}\n\nThe fee was {bill['fee']:.2f} EUR and the rebate "
        f"{bill['rebate']:.2f}. The new lists keep {figures['quality']:.1%} of the best lists' "
        f"quality. The cycle took {done.seconds:.0f} s; the target is under 180 s.\n\n"
        f"On the news, `measure` finds {saved['estimate']:.0f} MB saved during the test (95% "
        f"interval: {saved['low']:.0f} to {saved['high']:.0f}). The origins of the cache and of "
        f"its unsteered twin differ by {1e3 * steered['at_the_origin']['saved_gb']:.0f} MB."
    )
    headline = (
        f"Byte hit rate from {rate['before']:.0%} to {rate['outcome']:.0%}, against a forecast of "
        f"{rate['forecast']:.0%}; {done.seconds:.0f} s in all"
    )
    return Figures(section, {"cycle": headline})
