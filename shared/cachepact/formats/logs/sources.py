"""Where logs are kept, and how their files are listed and opened.

In a folder, empty and hidden files are passed over, as are the markers of Spark, Hadoop and the
CDNs. Links are followed, and a file that has two names is read once.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import IO, Literal, Protocol

from cachepact.errors import InputError
from cachepact.formats.listing import files_in
from cachepact.formats.logs.pacing import ahead
from cachepact.formats.logs.s3 import AT_ONCE, BLOCK_BYTES, S3Object, list_objects
from cachepact.formats.paths import scheme_of
from cachepact.outputs.notices import warn_user

_PROBES = {
    r"ownership-challenge-\w+\.txt": 4096,
    r"(\w+[_-])?test\.txt(\.gz)?": 64,
    r"Akamai_access_verification_.*\.txt": 4096,
}
"""The files with which Cloudflare and Akamai try out a bucket, and the most bytes that each has."""
_AHEAD_BYTES = 64 << 20


class _Openable(Protocol):
    def open(self, mode: Literal["rb"], /) -> IO[bytes]: ...


@dataclass(frozen=True)
class _Opening:
    """An object that another thread is opening."""

    file: Future[IO[bytes]]

    def open(self, _mode: str) -> IO[bytes]:
        return self.file.result()


@dataclass(frozen=True)
class LogFile:
    """One file of a log. It can be pickled, so that a Dask worker may open it.

    Attributes:
        name: What messages call it, and what ``--location`` is matched against.
        size: Its bytes as stored.
    """

    name: str
    size: int
    path: _Openable

    def open(self) -> IO[bytes]:
        """Open it as a seekable file. Opening and reading raise ``OSError``."""
        return self.path.open("rb")


def log_files(sources: Iterable[str | os.PathLike[str]]) -> list[LogFile]:
    """List each file once, in an order that does not depend on the one given.

    A source is a file, a folder, or a text such as ``s3://bucket/prefix``.
    """
    found: dict[tuple[str, ...], LogFile] = {}
    for key, file in chain.from_iterable(map(_listed, sources)):
        if key in found:
            warn_user("a log was named twice, and is read once.")
        found[key] = file
    files = [found[key] for key in sorted(found)]
    if probes := [file.name for file in files if _is_probe(file)]:
        more = f" and {len(probes) - 3:,} more" if len(probes) > 3 else ""
        text = f"no log, but a CDN's test of its bucket: {', '.join(probes[:3])}{more}"
        if len(probes) == len(files):
            raise InputError(f"there is {text}")
        warn_user(f"passed over as {text}.")
    return [file for file in files if not _is_probe(file)]


def _listed(source: str | os.PathLike[str]) -> Iterator[tuple[tuple[str, ...], LogFile]]:
    """Yield a source's files, each after the parts of the one name that it has by any route."""
    scheme = scheme_of(source)
    if scheme == "s3":
        for own in list_objects(str(source)):
            yield (scheme, *own.path.split("/")), LogFile(f"s3://{own.path}", own.size, own)
    elif scheme:
        raise InputError(
            f"logs are read from files and from s3://, but not from {scheme}://. For another store "
            "that speaks S3, write s3://BUCKET/PREFIX and set AWS_ENDPOINT_URL"
        )
    elif os.fspath(source).startswith("s3:/") and not Path(source).exists():
        raise InputError("give s3://BUCKET/PREFIX with two slashes, and as text: a Path drops one")
    else:
        for file in files_in(Path(source)):
            path = file.resolve()
            yield path.parts, LogFile(str(file), path.stat().st_size, path)


def _is_probe(file: LogFile) -> bool:
    return any(
        file.size <= most and re.fullmatch(name, Path(file.name).name)
        for name, most in _PROBES.items()
    )


def read_ahead(files: Iterable[LogFile]) -> Iterator[LogFile]:
    """Yield the files in order, each to be opened once, while the next objects are fetched.

    A bucket takes about as long to answer for a small object as for a large one.
    """

    def started(file: LogFile) -> LogFile:
        is_remote = isinstance(file.path, S3Object)
        return replace(file, path=_Opening(pool.submit(file.open))) if is_remote else file

    def is_full(waiting: Collection[LogFile]) -> bool:
        size = sum(min(own.size, BLOCK_BYTES) for own in waiting)
        return len(waiting) > 2 * AT_ONCE or size > _AHEAD_BYTES

    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        yield from ahead(map(started, files), is_full)
    except BaseException:  # Nobody will open the files that wait.
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown(wait=False)
