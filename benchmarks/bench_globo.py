"""Forecast and outcome on the Globo clicks

[A deal](how-to/globo.md) is made from one day's real clicks, with made-up money. It is replayed
with 40% of the clicks steered. The forecast should be within 3 points of the same day's replay.
"Constant" forecasts without `cdn/timing`. The next day's lists are stale, so most of their views
are imposed on the log.
"""

import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import data_file, run_command, table
from cachepact import ccr
from cachepact.api.log_options import LogOptions
from cachepact.bargaining.central.market import Market
from cachepact.experiments.replay.logged import OVERALL_HIT_RATE, PROFIT, Offered, replay_log
from cachepact.experiments.replay.views import Lines
from cachepact.formats.logs import read_logs
from cachepact.inputs.deal.reader import read_deal
from cachepact.outputs.notices import collecting

GUIDE = Path(__file__).parents[1] / "docs/how-to/globo.md"
FIELDS = {"time": "click_timestamp", "item": "click_article_id", "location": "click_region"}
DAYS = (("2017-10-02", "2017-10-03"), ("2017-10-03", "2017-10-04"))
CAPACITIES = (30, 100, 300)
DISCOUNT = 0.02


def deals(clicks, folder):
    cp_side = re.search(r"(?ms)^```sh\n(.*?)^```", GUIDE.read_text())[1]
    subprocess.run(["bash", "-ec", cp_side], cwd=folder, check=True, capture_output=True)
    (folder / "globo/terms.toml").write_text(f"price = 0.08\ndiscount = {DISCOUNT}\n")
    for capacity in CAPACITIES:
        run_command(
            *("cachepact", "import", "cdn", clicks, "--out", folder / "globo/cdn", "--force"),
            *(f"--field={key}={name}" for key, name in FIELDS.items()),
            *("--request-size=1MB", f"--start={DAYS[0][0]}", f"--end={DAYS[0][1]}"),
            *(f"--capacity={capacity}MB", "--edge-cost=0.01", "--origin-cost=0.06"),
        )
        yield capacity, read_deal(folder / "globo")


def constant_forecast(deal, offered, lines):
    deal = replace(deal, networks={"cdn": replace(deal.networks["cdn"], timing={})})
    replayed = replay_log(Market.of(deal, deal.terms).cdns["cdn"], offered, lines)
    return replayed.figure(OVERALL_HIT_RATE).change.expected


def points(change):
    return f"{100 * change:+.1f}"


def run():
    clicks, days, rows = data_file("globo-clicks/clicks.parquet"), [], []
    with tempfile.TemporaryDirectory() as scratch, collecting():
        for day in DAYS:
            options = LogOptions(fields=FIELDS, request_size="1MB", start=day[0], end=day[1])
            with read_logs([clicks], options.spec()) as log:
                days.append(Lines.of(log))
        for capacity, deal in deals(clicks, Path(scratch)):
            bargain, cdn = ccr(deal), Market.of(deal, deal.terms).cdns["cdn"]
            if bargain.status != "agreed":
                rows.append((capacity, "no deal is found", *[""] * 8))
                continue
            offered = Offered(DISCOUNT, bargain.sparse_policy, cdn.network.placement)
            same, following = (replay_log(cdn, offered, lines) for lines in days)
            hits, profit = same.figure(OVERALL_HIT_RATE), same.figure(PROFIT)
            miss = hits.change.expected - hits.change.value
            gains = profit.change.expected, profit.change.value, following.figure(PROFIT).change[0]
            rows.append(
                (
                    capacity,
                    f"{hits.before.expected:.1%}",
                    f"{hits.before.value:.1%}",
                    points(hits.change.expected),
                    points(constant_forecast(deal, offered, days[0])),
                    points(hits.change.value),
                    f"{'met' if abs(miss) <= 0.03 else 'missed'}: {points(miss)}",
                    points(following.figure(OVERALL_HIT_RATE).change.value),
                    f"{following.imposed:.0%}",
                    ", ".join(f"{gain:+.2f}" for gain in gains),
                )
            )
    header = (
        *("Articles", "Hit rate today: model", "Log", "Change: forecast", "Constant"),
        *(
            "Same day",
            "Target",
            "Next day",
            "Its listed views that are imposed",
            "CDN's gain: forecast, same, next day",
        ),
    )
    return table(header, rows)
