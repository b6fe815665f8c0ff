import gc
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from tests import processes
from tests.release import SECOND_COMMIT, Release

pytest_plugins = ["tests.runs"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Begin with the file that forks a thousand times, as a fork costs more once the worker has
    grown. Files with many tests follow, so that both workers end with short ones."""
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.name != "test_kills.py", -sizes[item.path], item.path))


@pytest.fixture(scope="session", autouse=True)
def _without_needless_waits():
    """Keep the collector off the imported modules, and do not wait for the disk."""
    gc.freeze()
    gc.set_threshold(50_000)
    processes.skip_disk_waits()


@pytest.fixture(scope="module", autouse=True)
def _quick_fork_servers(request):
    """The tests of the fork server and of ``negotiate`` itself start it as the product does."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in ("test_forks.py", "test_processes.py"):
            processes.start_fork_servers_here(patch)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder that holds ml-latest-small/ and movietweetings-100k/."""
    folder = os.environ.get("CACHEPACT_DATA")
    if not folder:
        pytest.skip("CACHEPACT_DATA is not set, and the project ships no outside data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cli():
    """Run the ``cachepact`` command as a user would, and check its exit code."""

    def run(*words, code=0, **options):
        done = processes.run(["-m", "cachepact", *words], **options)
        assert done.returncode == code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def release(pytestconfig):
    """The first release, installed once and kept with its compiled kernels in pytest's cache."""
    return Release.install(pytestconfig.cache.mkdir("releases"))


@pytest.fixture(scope="session")
def second_release(pytestconfig):
    """The release that brought format 2 of the agreement, blind mode and invoices."""
    return Release.install(pytestconfig.cache.mkdir("releases"), SECOND_COMMIT)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)
