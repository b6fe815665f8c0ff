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
