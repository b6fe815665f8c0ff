"""Run a deal's whole cycle and live steering against Varnish, and fail if one misses a target."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from cachepact.outputs.terminal import say, show_table
from live import cycle, servers, steering


def main():
    parser = argparse.ArgumentParser(prog="python -m live", description=__doc__)
    parser.add_argument("--out", type=Path, help="a new folder, to keep the logs and results in")
    parser.add_argument("--seed", type=int, default=0, help="of the service and its viewers")
    parser.add_argument("--only", choices=("deal", "steering"), help="leave the other run out")
    arguments = parser.parse_args()
    if arguments.out and arguments.out.exists():
        parser.error(f"{arguments.out} exists; name a new folder")
    try:
        for name in ("varnishd", "varnishncsa", "ffmpeg"):
            servers.program(name)
    except servers.NotInstalled as error:
        sys.exit(f"error: {error}")
    with tempfile.TemporaryDirectory(prefix="cachepact-live-") as scratch:
        folder = arguments.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        figures, results = {}, []
        if arguments.only != "steering":
            figures = cycle.run_cycle(folder, arguments.seed)
            results += cycle.checks(figures)
            say("")
            show_table(*cycle.comparison(figures))
        if arguments.only != "deal":
            figures["steering"] = steering.run_steering(folder / "steering", arguments.seed)
            results += steering.checks(figures["steering"])
        (folder / "figures.json").write_text(json.dumps(figures, indent=2) + "\n")
    say("")
    rows = ([target, found, "met" if met else "MISSED"] for target, found, met in results)
    show_table(["Target", "Measured", ""], rows)
    sys.exit(not all(met for *_, met in results))


if __name__ == "__main__":
    main()
