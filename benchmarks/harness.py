"""What the benchmarks share: the data, timers, memory probes and tables."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import psutil


def data_file(name):
    """A file under ``CACHEPACT_DATA``, such as ``ml-latest-small/ratings.csv``."""
    path = Path(os.environ.get("CACHEPACT_DATA", "")) / name
    if not path.is_file():
        raise SystemExit(f"set CACHEPACT_DATA to a folder that holds {name}")
    return path


def machine():
    """The hardware and the libraries that the figures depend on, in two lines."""
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    libraries = ("numpy", "numba", "cvxpy", "clarabel", "highspy")
    return (
        f"The machine has {os.cpu_count()} cores ({processor}) and "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB. It runs {platform.system()} and Python "
        f"{platform.python_version()},\nwith {', '.join(f'{n} {version(n)}' for n in libraries)}."
    )


def timed(function, repeats=1):
    """The result of ``function()`` and its shortest wall time, in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


@dataclass(frozen=True)
class Run:
    """A finished command, with its peaks of resident memory.

    ``megabytes`` is that of its largest process. ``together`` is that of the sum over its
    processes, sampled every 50 ms, in which a page that several share counts for each.
    """

    seconds: float
    megabytes: float
    together: float
    stdout: str


def run_cachepact(*words, env=None):
    """Run the ``cachepact`` command, with ``env`` added to the environment."""
    return run_command(sys.executable, "-m", "cachepact", *words, env=os.environ | (env or {}))


def run_command(*command, env=None):
    """Run a command that must succeed, and measure it together with its children."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=out, stderr=err, env=env)
        ended = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            peaks = pool.submit(_watch_memory, psutil.Process(process.pid), ended)
            try:
                process.wait()
                seconds = time.perf_counter() - start
            finally:
                ended.set()
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(f"{command} failed:\n{err.read()}")
        return Run(seconds, *peaks.result(), out.read())


def _watch_memory(process, ended):
    largest = together = 0
    while not ended.wait(0.05):
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            largest = max(largest, *map(_high_water, family))
            together = max(together, sum(each.memory_info().rss for each in family))
    return largest / 1e6, together / 1e6


def _high_water(process):
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
