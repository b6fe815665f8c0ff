"""Writing a benchmark's figures into the manual.

A page marks their place with ``<!-- NAME -->`` and ``<!-- /NAME -->`` for the benchmark's section,
and likewise with ``NAME.KEY`` for a figure that it quotes.
"""

import ast
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
NAMES = sorted(path.stem.removeprefix("bench_") for path in ROOT.glob("benchmarks/bench_*.py"))


class Figures(NamedTuple):
    """A section of docs/benchmarks.md, texts for other pages by key, and images by file name."""

    section: str
    quoted: Mapping[str, str] = {}
    images: Mapping[str, bytes] = {}


def opening(name):
    """Return the title and the method of a benchmark's section, from its module's docstring."""
    source = (ROOT / "benchmarks" / f"bench_{name}.py").read_text()
    title, _, method = ast.get_docstring(ast.parse(source)).partition("\n\n")
    return f"### {title.rstrip('.')}\n\n`python -m benchmarks {name}`. {method}"


def write(name, figures, root=ROOT):
    """Fill every marked place. Nothing is written if a text has none."""
    pages = {path: path.read_text() for path in (root / "README.md", *root.glob("docs/**/*.md"))}
    texts = {name: figures.section} | {f"{name}.{k}": v for k, v in figures.quoted.items()}
    for mark, text in texts.items():
        start, end = f"<!-- {mark} -->", f"<!-- /{mark} -->"
        filled = f"{start}\n{text}\n{end}" if "\n" in text else f"{start}{text}{end}"
        place = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
        if not any(map(place.search, pages.values())):
            raise SystemExit(f"no page has a place for these figures: add {start}{end}")
        pages = {path: filled.join(place.split(page)) for path, page in pages.items()}
    for path, page in pages.items():
        if page != path.read_text():
            path.write_text(page)
    for file, content in figures.images.items():
        (root / "docs" / "images" / file).write_bytes(content)
