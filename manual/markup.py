"""The few pieces of Markdown that the generated pages need."""

import re
from collections.abc import Iterable, Sequence


def text(plain: str) -> str:
    """Return a help text or a docstring as Markdown. A page that it names becomes a link."""
    parts = re.split(r"(`[^`]+`)", plain.replace("``", "`"))
    parts[::2] = map(_outside_code, parts[::2])
    return "".join(parts)


def _outside_code(plain: str) -> str:
    escaped = re.sub(r"[*\[\\]|(?<!\w)_", r"\\\g<0>", plain).replace("<", "&lt;")
    return re.sub(r"\bdocs/([\w/-]+\.md(?:#[\w-]+)?)", r"[\g<0>](../\1)", escaped)


def cell(markdown: str) -> str:
    """Fit Markdown in a table. In a code span, renderers do not agree on how to escape a bar."""
    parts = re.split(r"(`[^`]+`)", " ".join(markdown.split()))
    parts[1::2] = [part.replace("|", "` or `") for part in parts[1::2]]
    return "".join(parts).replace("|", "\\|")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def link(title: str, label: str | None = None) -> str:
    """Return a link to a heading of the same page."""
    anchor = re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
    return f"[`{label or title}`](#{anchor})"


def joined(blocks: Iterable[str]) -> str:
    return "\n\n".join(block for block in blocks if block) + "\n"
