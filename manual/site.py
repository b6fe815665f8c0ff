"""Build the manual as a site in build/site, with Zensical. A broken link or anchor fails it.

The site has the repository's layout, with the README as its first page. So a link to a file
outside docs/ is the same in both, and such files are copied in.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import tomli_w
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[1]
_SECTIONS = {
    "tutorials": "Tutorials",
    "how-to": "How-to guides",
    "explanation": "Explanation",
    "reference": "Reference",
    "docs": "Evidence",
}
"""The navigation's sections, by the name of their folder."""
_CONFIG = {
    "site_name": "cachepact",
    "docs_dir": "source",
    "site_dir": "site",
    "use_directory_urls": False,
    "extra_css": ["site.css"],
    "theme": {
        "font": False,  # The theme's own would come from Google.
        "features": ["content.code.copy", "navigation.footer", "search.highlight"],
        "palette": [
            {"media": "(prefers-color-scheme: light)", "scheme": "default"},
            {"media": "(prefers-color-scheme: dark)", "scheme": "slate"},
        ],
    },
    # Only what a code host renders too, and with its anchors.
    "markdown_extensions": {
        "toc": {
            "permalink": True,
            "slugify": {"object": "pymdownx.slugs.slugify", "kwds": {"case": "lower"}},
        },
        "tables": {},
        "pymdownx.highlight": {},
        "pymdownx.superfences": {},
    },
}
_STYLE = ".md-typeset td code { word-break: normal; }\n"
"""The theme would break a name in a table in the middle."""


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def linked(page: Path) -> Iterator[Path]:
    """Yield the other local files that a page links to or shows, in its order."""
    for block in MarkdownIt().enable("table").parse(page.read_text("utf-8")):
        for token in block.children or ():
            url = urlsplit(token.attrs.get("href") or token.attrs.get("src") or "")
            if url.path and not url.scheme:
                yield (page.parent / unquote(url.path)).resolve()


def _navigation(root: Path) -> list[Any]:
    """List the pages by folder, in the order in which docs/index.md first names them."""
    index = root / "docs/index.md"
    found = [page for page in pages(root)[1:] if page != index]
    ordered = dict.fromkeys([*(page for page in linked(index) if page in found), *found])
    sections: dict[str, list[str]] = {title: [] for title in _SECTIONS.values()}
    for page in ordered:
        sections[_SECTIONS[page.parent.name]].append(page.relative_to(root).as_posix())
    listed = [{title: own} for title, own in sections.items() if own]
    return [{"Overview": "README.md"}, "docs/index.md", *listed]


def _gather(root: Path, source: Path) -> None:
    """Copy the pages and the files that they link to. Zensical checks only links to pages."""
    links = [(page, target) for page in pages(root) for target in linked(page)]
    if broken := [
        f"{page.relative_to(root)} links to {target}, which is not a file of the repository"
        for page, target in links
        if not (target.is_file() and target.is_relative_to(root))
    ]:
        sys.exit("\n".join(broken))
    for file in {*pages(root), *(target for _, target in links)}:
        copy = source / file.relative_to(root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def build(root: Path, out: Path) -> None:
    """Replace ``out`` with the site of the repository at ``root``, or exit with the faults."""
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        _gather(root, work / "source")
        (work / "source/site.css").write_text(_STYLE)
        config = {"project": _CONFIG | {"nav": _navigation(root)}}
        (work / "zensical.toml").write_text(tomli_w.dumps(config), "utf-8")
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        if subprocess.run(command, cwd=work).returncode:
            sys.exit("the site was not built")
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(work / "site", out)


if __name__ == "__main__":
    build(ROOT, ROOT / "build/site")
    print("To read it: python3 -m http.server --bind 127.0.0.1 --directory build/site")
