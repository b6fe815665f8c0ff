"""Parts on a Dask cluster's workers.

A worker reads a share of the files into its own scratch folder, and answers queries from there.
Dask holds no requests, so it cannot move any. If the worker is lost, the next query's task reads
those files again elsewhere, and checks that they give what they gave.
"""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from cachepact import __version__
from cachepact.errors import CachepactError, InputError
from cachepact.formats.logs.batches import Progress, file_batches, write_parts
from cachepact.formats.logs.pacing import ahead, runs
from cachepact.formats.logs.parts import COLUMNS, Buckets, Query, read
from cachepact.formats.logs.sources import LogFile
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.tally import Tally
from cachepact.outputs.notices import collecting, warn_user
from cachepact.scheduler import connect, worker_threads

R = TypeVar("R")
_SHARE_BYTES = 64 << 20
_PATIENCE_SECONDS = 2
_TASKS_AHEAD = 4
"""For each thread of the cluster. Answers wait on the workers, so they must not pile up."""
_Sent = list[pl.DataFrame | None]


@dataclass(frozen=True)
class _Share:
    """Consecutive files, which one task reads.

    Attributes:
        run: Names the folder of this reading on every worker.
        versions: Of cachepact and Polars. Hashes are only comparable within one version.
        digests: Of each part, once the files have been read.
    """

    files: Mapping[int, LogFile]
    spec: LogSpec
    run: str
    versions: str
    digests: tuple[int, ...] | None = None

    @property
    def folder(self) -> Path:
        from distributed import get_worker

        return _run_folder(self.run, get_worker()) / str(min(self.files))

    def read(self) -> tuple[Tally, list[str], tuple[int, ...]]:
        """Write the parts on this worker, and return their tally, notices and digests."""
        if self.versions != _versions():
            raise InputError(
                f"a Dask worker has {_versions()}, and this machine {self.versions}; install the "
                "same versions on both"
            )
        try:
            self.folder.parent.mkdir(mode=0o700, exist_ok=True)
            staging = Path(tempfile.mkdtemp(dir=self.folder.parent))
            with collecting() as notices:
                tally, paths = write_parts(file_batches(self.files, self.spec), self.spec, staging)
        except OSError as error:
            raise CachepactError(
                f"a Dask worker cannot write in {self.folder.parent}: {error}; give it a "
                "--local-directory with room"
            ) from error
        digests = tuple(map(_digest, paths))
        if self.digests not in (None, digests):
            raise InputError(
                f"{self.files[min(self.files)].name}, or one of the {len(self.files):,} files from "
                "there on, has changed during this run or differs between the Dask workers"
            )
        with suppress(OSError):  # An earlier try of this task may have got there first.
            staging.rename(self.folder)
        return tally, notices, digests

    def answer(self, query: Query, sent: _Sent, corrections: _Sent) -> list[pl.DataFrame]:
        if not self.folder.exists():
            self.read()
        return [
            query.answer(read(self.folder / f"{number}.arrow", query.columns, changes), own)
            for number, (own, changes) in enumerate(zip(sent, corrections, strict=True))
        ]


@dataclass
class _WorkerParts:
    """The parts of all shares. ``homes`` has the worker that last had each share."""

    client: Any
    shares: list[_Share]
    homes: dict[int, str] = field(default_factory=dict)
    corrections: Buckets | None = None

    def map(self, query: Query, sent: Buckets | None = None) -> Iterator[pl.DataFrame]:
        def tasks() -> Iterator[Callable[[], list[pl.DataFrame]]]:
            first = 0
            for share in self.shares:
                numbers = range(first, first := first + len(share.digests or ()))
                given, changes = (
                    [buckets.get(number) if buckets else None for number in numbers]
                    for buckets in (sent, self.corrections)
                )
                yield partial(share.answer, query, given, changes)

        for answers in self.run(tasks()):
            yield from answers

    def correct(self, corrections: Buckets) -> None:
        self.corrections = corrections

    def run(self, tasks: Iterable[Callable[[], R]]) -> Iterator[R]:
        """Yield the results of one task for each share, in order. Each goes to its share's home."""

        def submitted(number: int, task: _Task) -> tuple[int, _Task, Any]:
            home = self.homes.get(number)
            placed = {"workers": home, "allow_other_workers": True} if home else {}
            return number, task, self.client.submit(task, pure=False, **placed)

        most = _TASKS_AHEAD * worker_threads(self.client)
        futures = starmap(submitted, enumerate(map(_Task, tasks)))
        return starmap(self._result, ahead(futures, lambda waiting: len(waiting) > most))

    def _result(self, number: int, task: "_Task", future: Any) -> Any:
        """Wait for a task. Dask never starts one whose home was lost together with all others."""
        while True:
            with suppress(TimeoutError):
                future.exception(timeout=_PATIENCE_SECONDS)
            if future.done():
                self.homes[number], result = future.result()
                return result
            running = self.client.processing()
            if number in self.homes and not any(future.key in keys for keys in running.values()):
                del self.homes[number]
                future.cancel()
                future = self.client.submit(task, pure=False)


@dataclass(frozen=True)
class _Task:
    """Hides a call from Dask, which would search its arguments, and reports where it ran."""

    call: Callable[[], Any]

    def __call__(self) -> tuple[str, Any]:
        from distributed import get_worker

        return get_worker().address, self.call()


@contextmanager
def read_on_workers(
    address: str, files: Mapping[int, LogFile], spec: LogSpec, progress: Progress | None
) -> Iterator[tuple[Tally, _WorkerParts]]:
    """Have the workers read the files, which they must see under the same names."""
    run, total = uuid.uuid4().hex, sum(file.size for file in files.values())
    with connect(address) as client:
        size = min(_SHARE_BYTES, total // (_TASKS_AHEAD * worker_threads(client)))
        split = runs(files.items(), lambda numbered: numbered[1].size, size)
        shares = [_Share(dict(own), spec, run, _versions()) for own in split]
        parts, tally, done = _WorkerParts(client, shares), Tally(), 0
        try:
            for at, (own, notices, digests) in enumerate(parts.run(s.read for s in shares)):
                tally.merge(own)
                shares[at] = replace(shares[at], digests=digests)
                for notice in notices:
                    warn_user(notice)
                done += sum(file.size for file in shares[at].files.values())
                if progress:
                    progress(done, total)
            yield tally, parts
        finally:
            with suppress(Exception):  # Dask removes the folder of a worker that is lost.
                client.run(_remove, run, on_error="ignore", callback_timeout=30)


def _versions() -> str:
    return f"cachepact {__version__} with Polars {pl.__version__}"


def _digest(part: Path) -> int:
    rows = pl.struct(pl.int_range(pl.len()).alias("row"), pl.all())
    return int(read(part, COLUMNS).select(rows.hash().bitwise_xor()).item())


def _run_folder(run: str, worker: Any) -> Path:
    return Path(worker.local_directory, f"cachepact-{run}")


def _remove(run: str, dask_worker: Any) -> None:
    shutil.rmtree(_run_folder(run, dask_worker), ignore_errors=True)
