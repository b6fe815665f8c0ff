"""Reading many logs, here or on a Dask cluster's workers."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import polars as pl

from cachepact.errors import CachepactError, InputError
from cachepact.formats.logs.batches import Progress, file_batches, frame_batches, write_parts
from cachepact.formats.logs.doubts import doubts
from cachepact.formats.logs.parts import LocalParts, Parts
from cachepact.formats.logs.repeats import resolve_repeats
from cachepact.formats.logs.sources import LogFile, log_files
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.store import Log, unknown_statuses
from cachepact.formats.logs.tally import Tally
from cachepact.formats.logs.workers import read_on_workers
from cachepact.outputs.notices import warn_user

if TYPE_CHECKING:
    import pandas as pd

LogSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pl.DataFrame"
"""A file, a folder of files, or a table of requests with named fields."""


@contextmanager
def read_logs(
    paths: "Iterable[LogSource | LogFile]",
    spec: LogSpec | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
) -> Iterator[Log]:
    """Read the requests in some files, folders and DataFrames. The log has at least one.

    A DataFrame's columns are named as a log's fields are. It has no file name, so
    ``spec.location`` does not apply to it.

    Args:
        scheduler: The address of a Dask scheduler, whose workers are to read the files.

    Raises:
        InputError: If a file is no log, if more than one line and over 1% of all cannot be read,
            or, as ``NoRequests``, if no request is left.
    """
    spec, given = spec or LogSpec(), list(paths)
    files = log_files(path for path in given if isinstance(path, str | os.PathLike))
    files += [file for file in given if isinstance(file, LogFile)]
    tables = [table for table in given if not isinstance(table, str | os.PathLike | LogFile)]
    frames = {f"DataFrame {at}": table for at, table in enumerate(tables, 1)}
    if not given:
        raise InputError("name at least one log")
    if frames and scheduler is not None:
        raise InputError("a scheduler's workers read files, and no DataFrame; save it as Parquet")
    names, numbered = [*(file.name for file in files), *frames], dict(enumerate(files))
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cachepact-")))
        parts: Parts
        try:
            if scheduler is None:
                batches = chain(
                    file_batches(numbered, spec, progress), frame_batches(frames, len(files), spec)
                )
                tally, written = write_parts(batches, spec, scratch)
                parts = LocalParts(written)
            else:
                tally, parts = stack.enter_context(
                    read_on_workers(scheduler, numbered, spec, progress)
                )
            log = _checked(tally, parts, names, spec, scratch)
        except OSError as error:
            raise CachepactError(
                f"cannot write in {scratch}: {error}; set TMPDIR to a folder with room"
            ) from error
        yield log


def _checked(tally: Tally, parts: Parts, names: Sequence[str], spec: LogSpec, scratch: Path) -> Log:
    """Drop the repeats, and warn of all that was guessed."""
    first, *others = names
    counts = tally.check(f"{first} and {len(others):,} more" if others else first, spec)
    rows, found = counts.requests + 2 * counts.internal, tally.found
    repeats = resolve_repeats(parts, rows, scratch, drop_shared=spec.overlap == "drop")
    unknown = unknown_statuses(parts) if found.marks["unknown"] else Counter[str]()
    rates = {rate for rate in found.sample_rates if rate is not None}
    if rates and None in found.sample_rates:  # Beside a sample, a line with no rate is whole.
        rates.add(1.0)
    log = Log(
        replace(counts, requests=counts.requests - repeats.dropped, duplicates=repeats.dropped),
        sorted(tally.formats),
        tally.vendors,
        list(doubts(found, unknown, repeats, names, spec)),
        rates,
        found.marks["ranges"],
        parts,
        scratch,
    )
    for doubt in log.doubts:
        warn_user(doubt)
    if log.first.year < 1990:
        warn_user(
            f"the log starts on {log.first:%Y-%m-%d}, as a number is read as Unix time. If it "
            "is a spreadsheet's date, or counts from another start, convert it to ISO 8601."
        )
    return log
