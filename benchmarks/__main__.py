"""Run benchmarks and print their sections of docs/benchmarks.md.

A benchmark is a module ``bench_NAME.py``. Its docstring is the section's title, a blank line and
the method; its ``run()`` returns the figures as Markdown.
"""

import argparse
import importlib
import re
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
NAMES = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))


def section(name):
    module = importlib.import_module(f"benchmarks.bench_{name}")
    title, _, method = module.__doc__.strip().partition("\n\n")
    return f"## {title.rstrip('.')}\n\n`python -m benchmarks {name}`. {method}\n\n{module.run()}\n"


def write(name, text):
    block = f"<!-- {name} -->\n{text}<!-- /{name} -->\n"
    page = PAGE.read_text()
    page, found = re.subn(f"(?s)<!-- {name} -->\n.*?<!-- /{name} -->\n", lambda _: block, page)
    PAGE.write_text(page if found else f"{page}\n{block}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--write", action="store_true", help="also update docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}")
    for name in arguments.names or NAMES:
        text = section(name)
        print(text, flush=True)
        if arguments.write:
            write(name, text)
