import sys
import time

import psutil

from cachepact.runtime.local.forks import fork_server


def test_a_caller_that_may_hold_tables_is_not_forked():
    assert "numpy" in sys.modules
    earlier = set(psutil.Process().children())
    with fork_server():
        (server,) = set(psutil.Process().children()) - earlier
        while not (command := server.cmdline()):  # For a moment, while it is being executed.
            time.sleep(0.01)
        assert command[-2:] == ["-m", "cachepact.runtime.local.forks"]
    assert not server.is_running()
