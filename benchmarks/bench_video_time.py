"""From a month of video logs to a signed deal

The plain simulated service, grown to 1,000 titles, 750 viewers and 12,500 plays. Both imports and
`negotiate` are whole commands, and each takes the best of three runs. The target for all three
together is twice the time of the imports.
"""

import json
import tempfile
from pathlib import Path

from benchmarks import deals
from benchmarks.harness import run_cachepact, table
from benchmarks.video.guide import ITEM, first_month
from benchmarks.video.specs import Spec

SPEC = Spec("thousand", users=750, titles=1000, plays=12_500)


def fastest(*words):
    return min(run_cachepact(*words, "--period", "30d", "--force").seconds for _ in range(3))


def run():
    with tempfile.TemporaryDirectory() as scratch:
        exports, deal = Path(scratch, "exports"), Path(scratch, "deal")
        first_month(SPEC, exports)
        costs = "--edge-cost", SPEC.edge_cost, "--origin-cost", SPEC.origin_cost, "--dedicated"
        cdn = fastest(
            "import", "cdn", exports / "log", "--item", ITEM, *costs, "--out", deal / "cdn"
        )
        files = {name: exports / f"{name}.csv" for name in ("scores", "titles", "views")}
        files |= {"sizes": deal / "cdn" / "sizes.csv", "out": deal / "cp"}
        cp = fastest(
            "import", "cp", *(f"--{k}={v}" for k, v in files.items()), "--slots", SPEC.slots
        )
        (deal / "terms.toml").write_text(f"price = {SPEC.price}\ndiscount = {SPEC.discount}\n")
        done, summaries = deals.fastest("negotiate", deal)
        lines = json.loads((deal / "cdn" / "summary.json").read_text())["requests"]
    times = (f"{seconds:.1f} s" for seconds in (cdn, cp, done.seconds))
    ratio = f"{1 + done.seconds / (cdn + cp):.2f}"
    header = [
        "Log lines",
        "`import cdn`",
        "`import cp`",
        "`negotiate`",
        "Rounds",
        "All over imports",
    ]
    return table(header, [[f"{lines:,}", *times, summaries["mediator"]["rounds"], ratio]])
