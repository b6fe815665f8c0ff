"""Every ``sh`` and ``python`` block of the manual runs, and all that it names exists."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import cachepact
from manual import site
from manual.__main__ import MARK
from manual.__main__ import PAGES as GENERATED

ROOT = Path(__file__).parents[1]
PAGES = site.pages()
GUIDES = ["README", "analyst", "companies", "research"]
RELEASED_PAGES = {
    "release": "README bargaining files hosts library planning privacy ratings reports reproduce "
    "scale",
    "second_release": "README analyst bargaining companies globo library operations planning "
    "privacy reproduce research",
}
"""By the fixture of each release, its pages with examples."""
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")


def blocks(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def inline_code(page):
    return " ".join(re.findall(r"`([^`]+)`", prose(page)))


def examples(text):
    return blocks(text, "sh"), blocks(text, "python")


def pages_of(release):
    pages = [release.source / "README.md", *release.source.glob("docs/*.md")]
    return {page.stem: page for page in pages}


def run_examples(shell, python, tmp_path, request):
    """Run the ``sh`` blocks as one script and then the ``python`` blocks, and give their output."""
    shell, python, printed = "\n".join(shell), "\n".join(python), ""
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    if "CACHEPACT_DATA" in shell + python:
        env["CACHEPACT_DATA"] = str(request.getfixturevalue("data"))
    shutil.copy(ROOT / "examples/shop.py", tmp_path)
    for command in (["bash", "-e", "-c", shell], [sys.executable, "-c", python]):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(command, cwd=tmp_path, env=env, process_group=0, **pipes)
        try:
            output = process.communicate(timeout=900)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # Whatever the page left in the background.
        assert process.returncode == 0, output
        printed += output
    return printed


def words_and_numbers(line):
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
    return NUMBER.sub("#", line).split(), numbers


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.stem in GUIDES else pytest.mark.slow)
        for page in PAGES
        if any(examples(page.read_text()))
    ],
)
def test_the_page_s_commands_run_and_print_what_it_shows(page, tmp_path, request):
    printed = run_examples(*examples(page.read_text()), tmp_path, request)
    lines = [words_and_numbers(line) for line in printed.splitlines()]
    for shown in "".join(blocks(page.read_text(), "output")).splitlines():
        words, numbers = words_and_numbers(shown)
        # A negotiation ends anywhere within its gap, so its figures differ between processors.
        assert shown == "..." or (words, pytest.approx(numbers, rel=0.03)) in lines, printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixture", "name"),
    [(own, name) for own, names in RELEASED_PAGES.items() for name in names.split()],
)
def test_the_released_manuals_commands_still_run(fixture, name, tmp_path, request):
    released = examples(pages_of(request.getfixturevalue(fixture))[name].read_text())
    assert any(released)
    today = "".join(page.read_text() for page in PAGES)
    gone = [[] if all(block in today for block in script) else script for script in released]
    if not any(gone):
        pytest.skip("today's manual has the same examples, and runs them")
    run_examples(*gone, tmp_path, request)


@pytest.mark.parametrize("fixture", RELEASED_PAGES)
def test_no_released_page_with_examples_is_left_out(fixture, request):
    pages = pages_of(request.getfixturevalue(fixture))
    found = [name for name, page in pages.items() if any(examples(page.read_text()))]
    assert sorted(found) == sorted(RELEASED_PAGES[fixture].split())


@pytest.mark.parametrize("fixture", RELEASED_PAGES)
def test_every_released_name_argument_and_flag_is_still_there(fixture, request):
    roots = request.getfixturevalue(fixture).source, ROOT
    then, now = ((root / "tests/fixtures/public_surface.txt").read_text() for root in roots)
    assert set(then.splitlines()) - set(now.splitlines()) == set()


def test_the_pages_that_the_source_names_exist():
    """In messages, docstrings, comments, configs and the notebook. `make docs` checks the rest."""
    folders = ["shared", "cp_agent", "cdn_agent", "mediator", "proto", "deploy", "live"]
    folders += ["benchmarks", "examples"]
    files = [ROOT / "pyproject.toml", ROOT / "Makefile"]
    files += [file for folder in folders for file in (ROOT / folder).rglob("*")]
    named = {
        link
        for file in files
        if file.is_file() and "__pycache__" not in file.parts
        for link in re.findall(r"([\w-]+\.md)\b(?:#([\w-]+))?", file.read_text(errors="replace"))
    }
    assert ("players.md", "the-live-cycle") in named
    for name, anchor in named:
        titles = re.findall(r"(?m)^#+ (.*)", prose({page.name: page for page in PAGES}[name]))
        slugs = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
        assert anchor in {"", *slugs}, name


def test_the_options_that_the_manual_names_exist():
    surface = (ROOT / "tests/fixtures/public_surface.txt").read_text()
    surface += subprocess.check_output([sys.executable, "-m", "cachepact_cp", "--help"], text=True)
    # Two negations, and an option each of the benchmarks and of Dask.
    others = {"--no-search", "--dedicated", "--write", "--local-directory"}
    named = {option for page in PAGES for option in re.findall(r"--[a-z][\w-]+", inline_code(page))}
    assert "--discount" in named
    assert named - set(surface.split()) - others == set()


@pytest.mark.filterwarnings("ignore:cp/. by default")
def test_the_toy_deal_is_worked_out_right():
    page = (ROOT / "docs/explanation/bargaining.md").read_text()
    toy = ROOT / "tests/fixtures/toy_deal"
    parties = cachepact.ccr(toy).summary()["parties"]
    for when in ("before", "after"):
        cp, cdn = (parties[name][f"profit_{when}"] for name in ("cp", "cdn"))
        assert f"| Profit {when} | ${cp:.2f} | ${cdn:.2f} |" in page
    assert "between 10% and 42%, and at 26% they gain the same" in page
    agreed = [cachepact.ccr(toy, discount=d).status == "agreed" for d in (0.09, 0.11, 0.41, 0.43)]
    assert agreed == [False, True, True, False]
    assert cachepact.ccr(toy, discount=0.26).gains == pytest.approx({"cp": 0.16, "cdn": 0.16})


def test_the_round_in_the_architecture_names_real_files_and_functions():
    text = (ROOT / "docs/explanation/architecture.md").read_text()
    steps = re.findall(r"\| `([\w/]+\.py)` \| `([\w.]+)` \|", text)
    assert len(steps) > 10
    for file, name in steps:
        package = "cachepact" if "/" in file else "cachepact_mediator"
        module = import_module(f"{package}.{file.removesuffix('.py').replace('/', '.')}")
        assert attrgetter(name)(module).__module__ == module.__name__


def test_the_index_links_to_every_page():
    index = ROOT / "docs/index.md"
    assert index in site.linked(PAGES[0])
    assert set(PAGES[1:]) - {index, *site.linked(index)} == set()


def hand_written_words(text):
    """Count the words outside fenced code and the tables that benchmarks fill."""
    text = re.sub(r"(?ms)^```.*?^```", "", text)
    text = re.sub(
        r"(?s)<!-- (\S+) -->(.*?)<!-- /\1 -->", lambda own: re.sub(r"(?m)^\|.*", "", own[2]), text
    )
    text = re.sub(r"\]\([^)]*\)|<!--.*?-->", "", text)
    return sum(any(map(str.isalnum, word)) for word in text.split())


def test_words_are_counted_in_prose_and_in_hand_written_tables():
    table = "| four | five |\n|---|---|\n"
    text = f"# One\n[two](a.md) three\n```sh\nno\n```\n{table}<!-- a.b -->\n{table}<!-- /a.b -->"
    assert hand_written_words(text) == 5


def test_at_most_25000_words_are_written_by_hand():
    generated = {ROOT / f"docs/reference/{name}.md" for name in GENERATED}
    assert {page for page in PAGES if MARK in page.read_text()} == generated
    words = {page.name: hand_written_words(page.read_text()) for page in set(PAGES) - generated}
    assert sum(words.values()) <= 25_000, sorted(words.items(), key=lambda own: -own[1])
