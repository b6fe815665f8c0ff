"""A deal on a real cache

This is one run of [the live cycle](how-to/players.md#the-live-cycle), on a Varnish cache of 24 MB.
Its 200 made-up viewers choose titles as the model assumes, so it tests only the model of the cache
and the tools. A second run steers news whose readers nearly always follow the lists.
Its saving is no forecast for a real site.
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
    """Time the whole cycle, with the encoding. The CDN's gain is its saving less the rebate."""
    with tempfile.TemporaryDirectory() as scratch:
        done, figures = _run("deal", Path(scratch))
        steered = _run("steering", Path(scratch))[1]["steering"]
    saved = {key: 1e3 * gb for key, gb in steered["saved_gb"].items()}
    rate = figures["byte_hit_rate"]
    section = (
        f"{table(*comparison(figures))}\n\nThe new lists keep {figures['quality']:.1%} of the "
        f"best lists' quality. The cycle took {done.seconds:.0f} s; the target is under 180 s.\n\n"
        f"On the news, `measure` finds {saved['estimate']:.0f} MB saved during the test (95% "
        f"interval: {saved['low']:.0f} to {saved['high']:.0f}). The origins of the cache and of "
        f"its unsteered twin differ by {1e3 * steered['at_the_origin']['saved_gb']:.0f} MB."
    )
    headline = (
        f"Byte hit rate from {rate['before']:.0%} to {rate['outcome']:.0%}, against a forecast of "
        f"{rate['forecast']:.0%}; {done.seconds:.0f} s in all"
    )
    return Figures(section, {"cycle": headline})
