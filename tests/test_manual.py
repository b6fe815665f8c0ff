"""The generated references and the site."""

import inspect
import mimetypes
import re
import subprocess
import sys

import pytest
from markdown_it import MarkdownIt

import cachepact
from cachepact_cdn.config import CdnConfig
from cachepact_cp.role import CpConfig
from cachepact_mediator.config import MediatorConfig
from live import servers
from manual import commands, config, python, site


def sections(page, level="##"):
    return dict(re.findall(rf"(?ms)^{level} (.*?)\n(.*?)(?=^{level} |\Z)", page))


def test_every_public_command_name_and_argument_is_described():
    described = sections(commands.page()) | sections(python.page())
    for line in (site.ROOT / "tests/fixtures/public_surface.txt").read_text().splitlines():
        name, _, argument = line.partition(" -")[0].removesuffix(")").partition("(")
        rows = " ".join(re.findall(r"(?m)^\| (`.*?) \|", described[name]))
        assert not argument or f"`{argument}`" in rows, line


@pytest.mark.parametrize(
    "words", ["cachepact import cdn", "cachepact-mediator", "cachepact-cp", "cachepact-cdn"]
)
def test_a_command_s_options_are_those_of_its_help(words):
    program, *rest = words.split()
    command = [sys.executable, "-m", program.replace("-", "_"), *rest, "--help"]
    shown = re.findall(r"(?m)^  (--[\w-]+)", subprocess.check_output(command, text=True))
    listed = re.findall(r"(?m)^\| `(--[\w-]+)", sections(commands.page())[words])
    assert [*listed, "--help"] == shown


def test_every_key_that_a_process_accepts_is_described():
    keys = {key for kind in (MediatorConfig, CpConfig, CdnConfig) for key in kind.model_fields}
    assert set(sections(config.page(), "###")) == keys


def test_no_word_of_an_exported_docstring_is_lost():
    """Griffe drops a line that it cannot parse."""
    entries = sections(python.page())
    for name in cachepact.__all__:
        docstring = inspect.getdoc(getattr(cachepact, name))
        words = set(re.findall(r"[^\W_]+", re.sub(r"(?m)^\w+:$", "", docstring)))
        assert words - set(re.findall(r"[^\W_]+", entries[name])) == set(), name


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ("b.md#what---force-does", None),
        ("../examples/a.py", None),
        ("b.md#absent", "anchor does not exist"),
        ("../README.md#absent", "anchor does not exist"),
        ("absent.md", "not a file"),
        ("../examples/absent.py", "not a file"),
    ],
)
def test_a_broken_link_fails_the_build(tmp_path, capfd, link, cause):
    files = {"README.md": "# Top", "docs/b.md": "# What `--force` does", "examples/a.py": ""}
    for name, text in (files | {"docs/index.md": f"# Index\n\n[A link]({link})"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    if cause is None:
        site.build(tmp_path, tmp_path / "out")
        assert (tmp_path / "out/docs" / link.partition("#")[0].replace(".md", ".html")).is_file()
        return
    with pytest.raises(SystemExit) as stop:
        site.build(tmp_path, tmp_path / "out")
    assert cause in str(stop.value) + "".join(capfd.readouterr())


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    site.build(site.ROOT, out := tmp_path_factory.mktemp("site"))
    return out


def test_each_page_has_the_structure_that_it_has_on_a_code_host(built):
    """The site's Markdown is an older dialect, which needs more blank lines and deeper indents."""
    tags = r"<(h\d|ul|ol|li|table|tr|pre|em|strong)\b"
    for page in site.pages():
        name = page.relative_to(site.ROOT).as_posix().replace("README", "index")
        html = (built / name).with_suffix(".html").read_text()
        article = re.search(r"(?s)<article.*</article>", html)[0]
        on_host = MarkdownIt().enable("table").render(page.read_text())
        assert re.findall(tags, article) == re.findall(tags, on_host), name


def test_search_finds_a_config_key_and_nothing_is_asked_of_another_host(built, browser):
    def answer(url, _):
        file = built / url.partition("?")[0].lstrip("/")
        kind = {"Content-Type": mimetypes.guess_type(file)[0] or "text/plain"}
        return (200, kind, file.read_bytes()) if file.is_file() else (404, {}, b"")

    with servers.serving(answer) as server:
        home, page, outside = f"http://{servers.HOST}:{server.server_port}/", browser.new_page(), []
        page.context.route(
            lambda url: not url.startswith(home),
            lambda route: (outside.append(route.request.url), route.abort()),
        )
        page.goto(f"{home}index.html")
        page.get_by_role("button", name="Search").first.click()
        page.get_by_placeholder("Search").fill("keepalive_seconds")
        page.locator("a[href*='config.html'][href$='#keepalive_seconds']").click()
        page.get_by_role("article").get_by_text("The time between pings").wait_for()
    assert outside == []
