"""``write_feed``: a CDN's signed marginal costs, from the end of its access logs."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.keys.folder import exposed_keys, read_signing_key
from cachepact.api.arguments import AnyPath, Number, Progress, Time, list_of, paths_among
from cachepact.api.import_cdn import cache_overrides
from cachepact.api.log_options import LogOptions, Names, Pairs, sample_rate_given
from cachepact.errors import InputError
from cachepact.formats.logs import LogSource, read_logs
from cachepact.formats.paths import path_of, scheme_of
from cachepact.formats.tables import Source
from cachepact.formats.text.times import DAY, read_period
from cachepact.limits import MAX_VALID_DAYS
from cachepact.outputs.notices import keeping_notices, warn_user
from cachepact.serving.feed.document import is_feed
from cachepact.serving.feed.follower import Follower
from cachepact.serving.feed.publisher import Publisher

_EVERY = "2min"


def write_feed(
    logs: "LogSource | Iterable[LogSource]",
    out: AnyPath,
    *,
    keys: AnyPath | None = None,
    valid_for: str = "1h",
    follow: bool = False,
    every: str | None = None,
    item: str | None = None,
    fields: Pairs | None = None,
    request_size: Number | None = None,
    location: str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    log_format: str | None = None,
    hosts: Names | None = None,
    cache_statuses: Pairs | None = None,
    assume: Pairs | None = None,
    overlap: str | None = None,
    sample_rate: Number | None = None,
    capacity: Number | Mapping[str, Number] | Sequence[str] | None = None,
    eviction_age: str | Mapping[str, str] | Sequence[str] | None = None,
    shared: bool | None = None,
    titles: "Source | None" = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    written: Callable[[dict[str, Any]], None] | None = None,
) -> dict[str, Any]:
    """Write what one more request for each title would cost the CDN now, for ``read_feed``.

    Args:
        logs: One or several DataFrames of requests, log files, folders of them, or texts such as
            ``"s3://bucket/prefix"``.
        out: The file, which is replaced in one step.
        keys: The CDN's folder of keys. Without it the feed is signed with a new key, which shows
            a reader only that it is undamaged.
        valid_for: How long after a region's latest request its costs expire.
        follow: Keep reading the logs as they grow and are rotated, until ``stop`` is set.
        every: How often to do so. By default every two minutes.
        item, fields, request_size, location, start, end, log_format, hosts: As in ``import_cdn``.
        cache_statuses, assume, overlap, sample_rate, capacity, eviction_age, shared: Likewise.
        titles, scheduler, progress: Likewise.
        force: Replace an ``out`` that is no feed.
        stop: Ends the following, from another thread.
        written: Is called with the summary of each feed.

    Returns:
        The summary of the last feed, with each region's window and cache. It is private.

    Raises:
        InputError: A log or an argument is not valid. Once a feed has been written, a log that is
            followed only causes warnings.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> log = pd.DataFrame({"item": list("abacadaeaf" * 4), "time": pd.Timestamp.now("UTC")})
        >>> summary = cachepact.write_feed(log, "feed.json", request_size="1GB", capacity="2GB")
        >>> summary["regions"]["*"]["titles"]
        6
    """
    sources, reading = list_of(logs), LogOptions.among(locals())
    _check_out(out := path_of(out, "out"), sources, force=force)
    if (valid := read_period(str(valid_for), "--valid-for")) > MAX_VALID_DAYS * DAY:
        raise InputError(f"--valid-for is over the limit of {MAX_VALID_DAYS:,} days")
    pause = read_period(str(_EVERY if every is None else every), "--every")
    if follow:
        _check_following(sources, {"--end": end, "--scheduler": scheduler})
        if pause >= valid:
            raise InputError("--valid-for must be longer than --every, or each feed would lapse")
    elif every is not None:
        raise InputError("--every takes --follow")
    with keeping_notices():
        caches = cache_overrides(capacity, eviction_age, shared)
        spec, rate = reading.spec(), sample_rate_given(sample_rate)
        publisher = Publisher(out, _key(keys), valid, caches, titles, rate)
        if follow:
            follower = Follower(publisher, sources, spec)
            follower.run(pause, stop or threading.Event(), written or (lambda _: None))
            return follower.summary
        with read_logs(sources, spec, progress, scheduler=scheduler) as log:
            publisher.add(log)
        summary = publisher.publish()
    if written:
        written(summary)
    return summary


def _check_out(out: Path, sources: list[Any], *, force: bool) -> None:
    if out.is_dir() or not out.absolute().parent.is_dir():
        raise InputError(f"--out takes a file in a folder that exists, not {out}")
    if any(out.resolve().is_relative_to(path) for path in paths_among(sources)):
        raise InputError(f"{out} is among the logs; name another --out")
    if out.exists() and not (out.is_file() and (force or is_feed(out))):
        raise InputError(f"{out} exists and is no feed; name another file, or pass --force")


def _check_following(sources: list[Any], unfit: Mapping[str, object]) -> None:
    if not sources or not all(isinstance(source, str | os.PathLike) for source in sources):
        raise InputError("--follow takes files, folders or s3://BUCKET/PREFIX")
    for source in sources:
        if not (scheme_of(source) or Path(source).is_file() or Path(source).is_dir()):
            cause = "not a regular file" if Path(source).exists() else "no such file"
            raise InputError(f"{source}: {cause}")
    for option, value in unfit.items():
        if value is not None:
            raise InputError(f"{option} does not go with --follow")


def _key(keys: AnyPath | None) -> Ed25519PrivateKey:
    if keys is None:
        warn_user(
            "the feed is signed with a new key, so a reader cannot tell who wrote it; --keys "
            "names the CDN's own."
        )
        return Ed25519PrivateKey.generate()
    for warning in exposed_keys(folder := path_of(keys, "keys")):
        warn_user(f"{warning}.")
    return read_signing_key(folder)
