"""What the benchmarks share: the data, timers, memory probes and tables."""

import os
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


def data_file(name):
    """A file under ``CACHEPACT_DATA``, such as ``ml-latest-small/ratings.csv``."""
    path = Path(os.environ.get("CACHEPACT_DATA", "")) / name
    if not path.is_file():
        raise SystemExit(f"set CACHEPACT_DATA to a folder that holds {name}")
    return path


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
    """A finished command. ``megabytes`` is the peak resident memory of its largest process."""

    seconds: float
    megabytes: float
    stdout: str


def run_command(*command, env=None):
    """Run a command that must succeed, and measure it together with its children."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([str(word) for word in command], stdout=out, stderr=err, env=env)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, *map(_high_water, [process, *process.children(recursive=True)]))
            time.sleep(0.03)
        seconds = time.perf_counter() - start
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(f"{command} failed:\n{err.read()}")
        return Run(seconds, peak / 1e6, out.read())


def _high_water(process):
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
