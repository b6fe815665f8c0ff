"""Remake the generated pages, or with ``--check`` fail if one is out of date."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

REFERENCE = Path(__file__).parents[1] / "docs/reference"
PAGES = ("columns", "commands", "config", "messages", "python", "service", "vendors")
"""Each is a module here, whose ``page()`` gives the page of the same name."""
MARK = "<!-- Generated from the code by `make reference`. Do not edit. -->"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m manual", description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing")
    only_check, stale = parser.parse_args().check, []
    for name in PAGES:
        path = REFERENCE / f"{name}.md"
        content = f"{import_module(f'manual.{name}').page()}\n{MARK}\n"
        if not only_check:
            path.write_text(content, "utf-8")
        elif not path.exists() or path.read_text("utf-8") != content:
            stale.append(path.name)
    if stale:
        sys.exit(f"out of date: {', '.join(stale)}; run `make reference`")


if __name__ == "__main__":
    main()
