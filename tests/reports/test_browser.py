import pytest

from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import Bar, Page, Section, TableBlock, Tile, write_report
from tests.commands import NAMES, invoke

# The words that reach beyond the screen, and the chart labels that are too small to read.
FAULTS = """() => [...document.querySelectorAll('h1, p, dd, th, td, bdi, text')].filter(node => {
    const box = node.getBoundingClientRect();
    return box.width && (box.left < 0 || box.right > innerWidth || box.height < 10);
}).map(node => node.textContent).filter(Boolean)"""


@pytest.fixture
def visit(browser):
    """Open a folder's report at desktop and phone width, offline, and give its text."""
    page, events = browser.new_page(offline=True), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(str(event)))
    page.on("request", lambda request: events.append(request.url))

    def open_report(folder):
        url = (folder / "report.html").as_uri()
        events.clear()
        page.goto(url)
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(FAULTS) == [], folder
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert events == [url]
        assert page.locator("script").count() == 0
        return page.inner_text("body")

    yield open_report
    page.close()


def test_every_report_is_quiet_and_fits_the_screen(visit, toy, market, planned, tmp_path):
    invoke("sweep", "discount", market / "deal", "--values", "0.2,0.9", "--out", tmp_path / "sweep")
    invoke("replay", toy / "deal", toy / "ccr", "--requests", 1000, "--out", tmp_path / "replay")
    reports = [
        path for root in (toy, market, planned, tmp_path) for path in root.rglob("report.html")
    ]
    assert len(reports) > 15
    for path in reports:
        assert "cachepact" in visit(path.parent)


@pytest.mark.parametrize("folder", ["agreed/cp", "agreed/cdn", "agreed/mediator", "ccr"])
def test_items_show_as_typed(visit, toy, folder):
    text = visit(toy / folder)
    assert all(NAMES[item] in text for item in "ABC")


def test_text_stays_text_wherever_it_stands(visit, tmp_path):
    name = '"></svg></title><img src=x onerror=alert(1)> {{7*7}} &lt;'
    axis = Axis(name)
    blocks = [
        name,
        TableBlock(
            name,
            [name, "a", "b", name, "c"],
            [[name, "1", Bar("2", 0.5), [name, NAMES["D"], "a\u202eb"], "3"]],
        ),
        Chart(name, axis, axis, [Series(name, [0, 1], [1, 2])] * 2),
    ]
    write_report(
        tmp_path, Page(name, name, name, [Tile(name, name)], [Section(name, blocks)], name)
    )
    text = visit(tmp_path)
    assert text.count(name) == 16  # A phone hides the header row.
    assert "a\\u202eb" in text
