import platform
import subprocess
import sys

import pytest

FRAGMENT = """
import psutil, sys
from cachepact.runtime import heap
heap.LARGE_BYTES = int(sys.argv[1])
kept = [b"x" * (1 << 16) for _ in range(1000)][::20]  # They pin the heap between freed blocks.
before = psutil.Process().memory_info().rss
heap.release_if_large()
print((before - psutil.Process().memory_info().rss) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can trim its heap")
@pytest.mark.parametrize(("large", "is_released"), [(1 << 20, True), (1 << 50, False)])
def test_only_a_large_process_gives_freed_pages_back(large, is_released):
    megabytes = int(subprocess.check_output([sys.executable, "-c", FRAGMENT, str(large)]))
    assert (megabytes > 40) == is_released


FAULTS = """
import resource, sys
from cachepact.runtime import heap
if sys.argv[1] == "keep":
    heap.keep_freed_pages()
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    len([b"x" * (1 << 20) for _ in range(100)])
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these settings")
def test_a_second_round_reuses_the_pages_of_the_first(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # A Dask cluster leaves it set.
    kept, freed = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS, word])) for word in ("keep", "")
    )
    assert 10 * kept < freed
