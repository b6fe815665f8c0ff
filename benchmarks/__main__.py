"""Run benchmarks and print their sections of docs/benchmarks.md.

A benchmark is a module ``bench_NAME.py``. Its docstring is the section's title, a blank line and
the method; its ``run()`` returns the figures as Markdown, or ``Figures`` if other pages show some.
Each figure stands once, beside a peer or a limit. To compare with a past release, use
``benchmarks.compare_commits``.
"""

import argparse
import importlib
import warnings

from benchmarks.harness import machine
from benchmarks.pages import NAMES, Figures, opening, write
from cachepact import CachepactWarning


def measure(name):
    found = importlib.import_module(f"benchmarks.bench_{name}").run()
    found = found if isinstance(found, Figures) else Figures(found)
    return found._replace(section=f"{opening(name)}\n\n{found.section}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--write", action="store_true", help="also update the README and docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}")
    warnings.simplefilter("ignore", CachepactWarning)  # The scenarios' defaults are meant.
    for name in arguments.names or NAMES:
        figures = measure(name)
        print(figures.section, *(f"{k}: {v}" for k, v in figures.quoted.items()), "", sep="\n\n")
        if arguments.write:
            write(name, figures)
            write("machine", Figures(machine()))
