from contextlib import ExitStack

import pytest

from live import servers, video
from tests.deploy.helpers import PAGE_FILES, SECONDS, Viewer, missing, tag_playlists
from tests.formats.logs.real_caches import installed


def program(name):
    try:
        return servers.program(name)
    except servers.NotInstalled as error:
        missing(str(error))


@pytest.fixture(scope="session")
def film(tmp_path_factory):
    """One title's files: HLS with its tagged playlists, and DASH."""
    program("ffmpeg")
    folder = tmp_path_factory.mktemp("film")
    video.encode_hls(folder, SECONDS)
    video.encode_dash(folder, SECONDS)
    assert tag_playlists(folder / "master.m3u8").returncode == 0
    return video.files_of(folder)


@pytest.fixture(scope="module")
def page_url():
    if not all(path.exists() for path in PAGE_FILES):
        missing("hls.js and Shaka Player are not installed; `make players` does it, with npm")
    files = {f"/{path.name}": path.read_bytes() for path in PAGE_FILES}

    def answer(url, _):
        kind = "text/html" if url.endswith(".html") else "text/javascript; charset=utf-8"
        return 200 if url in files else 404, {"Content-Type": kind}, files.get(url, b"")

    with servers.serving(answer) as site:
        yield f"http://{servers.HOST}:{site.server_port}/page.html"


@pytest.fixture
def start(page_url, browser, film, tmp_path):
    """Start a cache before an origin that has the film as titles a and b, and give both ends."""
    with ExitStack() as running:

        def start(name="varnishd", wrap=lambda answer: answer):
            answer = wrap(video.library({"a": film, "b": film}))
            origin = running.enter_context(servers.serving(answer))
            cache = running.enter_context(installed(name)(tmp_path, origin))
            return Viewer(browser, page_url, cache), origin

        yield start
