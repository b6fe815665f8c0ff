"""Run benchmarks and print their sections of docs/benchmarks.md.

A benchmark is a module ``bench_NAME.py``. Its docstring is the section's title, a blank line and
the method; its ``run()`` returns the figures as Markdown, or ``Figures`` if other pages show some.
"""

import argparse
import importlib
import warnings
from pathlib import Path

from benchmarks.harness import machine
from benchmarks.pages import Figures, write
from cachepact import CachepactWarning

NAMES = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))


def measure(name):
    module = importlib.import_module(f"benchmarks.bench_{name}")
    title, _, method = module.__doc__.strip().partition("\n\n")
    found = module.run()
    found = found if isinstance(found, Figures) else Figures(found)
    opening = f"### {title.rstrip('.')}\n\n`python -m benchmarks {name}`. {method}"
    return found._replace(section=f"{opening}\n\n{found.section}")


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
