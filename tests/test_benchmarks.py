"""The benchmarks write every measured figure into its marked place in the manual."""

import re

import pytest

from benchmarks.pages import NAMES, ROOT, Figures, opening, write


def test_the_page_has_one_section_for_each_benchmark_and_it_opens_with_the_docstring():
    page = (ROOT / "docs/benchmarks.md").read_text()
    sections = re.findall(r"(?s)<!-- (\w+) -->\n(### .*?)<!-- /\1 -->", page)
    assert sorted(name for name, _ in sections) == NAMES
    for name, section in sections:
        words = opening(name).split()
        assert section.split()[: len(words)] == words, name


@pytest.fixture
def manual(tmp_path):
    (tmp_path / "docs/images").mkdir(parents=True)
    (tmp_path / "README.md").write_text("| Time | <!-- deal.time -->9 s<!-- /deal.time --> |\n")
    (tmp_path / "docs/benchmarks.md").write_text(
        "<!-- deal -->\nold\n<!-- /deal -->\n\n<!-- deals -->\nother\n<!-- /deals -->\n"
    )
    return tmp_path


def test_figures_replace_only_their_own_places(manual):
    write("deal", Figures("## New\n\na \\1 b", {"time": "2 s"}, {"a.png": b"png"}), manual)
    readme, page = ((manual / name).read_text() for name in ("README.md", "docs/benchmarks.md"))
    assert readme == "| Time | <!-- deal.time -->2 s<!-- /deal.time --> |\n"
    assert page == (
        "<!-- deal -->\n## New\n\na \\1 b\n<!-- /deal -->\n\n"
        "<!-- deals -->\nother\n<!-- /deals -->\n"
    )
    assert (manual / "docs/images/a.png").read_bytes() == b"png"


def test_a_figure_without_a_place_leaves_every_page_as_it_was(manual):
    with pytest.raises(SystemExit, match=r"deal\.rounds"):
        write("deal", Figures("new", {"time": "2 s", "rounds": "14"}), manual)
    assert "9 s" in (manual / "README.md").read_text()
    assert "old" in (manual / "docs/benchmarks.md").read_text()
