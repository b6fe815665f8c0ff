"""The options of every command that reads access logs."""

import inspect
from collections.abc import Callable, Container, Iterator
from functools import wraps
from typing import Annotated, Any, TypeAlias

import typer

from cachepact.cli.common import End, Scheduler, Start, option
from cachepact.cli.progress import with_progress

Logs = Annotated[
    list[str],
    typer.Argument(metavar="LOG...", help="Files, folders of them, or s3://BUCKET/PREFIX."),
]
Reading: TypeAlias = dict[str, Any]
"""The options' values and ``progress``, by the names of the typed functions' arguments."""
_Command: TypeAlias = Callable[..., None]
_LONG_BYTES = 100_000_000


def _once(flag: str, metavar: str, text: str) -> object:
    return Annotated[str | None, option(metavar, text, flag)]


def _repeatable(flag: str, metavar: str, text: str) -> object:
    text += " Repeat it, or separate with commas."
    return Annotated[list[str] | None, option(metavar, text, flag)]


_OPTIONS = {
    "item": _once(
        "--item",
        "REGEX",
        "Finds the title in a URL's decoded path, as its first group. By default the whole path is "
        "the title. Look-around and back-references are not supported.",
    ),
    "fields": _repeatable(
        "--field",
        "KEY=NAME",
        "The log's name for a field that is not recognised. The keys are time, date, item, query, "
        "bytes, location, cache_status, method, status, host, request_id, range, range_end, "
        "origin_bytes, sample_rate, session, tag, cmcd and cmcd_request.",
    ),
    "request_size": _once(
        "--request-size", "SIZE", "The size of every request, such as 2MB, if the log has no bytes."
    ),
    "location": _once(
        "--location",
        "REGEX",
        "Finds the location in a file's path, as its first group, if the log has none. Without it, "
        "such a log is taken to be of one cache.",
    ),
    "start": Start,
    "end": End,
    "log_format": _once(
        "--log-format",
        "FORMAT",
        "The server's nginx, Apache or varnishncsa format string, or a list of fields.",
    ),
    "hosts": _repeatable(
        "--host", "HOST", "Count only this host. '*.example.com' names many, and '*' all."
    ),
    "cache_statuses": _repeatable(
        "--cache-status", "WORD=KIND", "What a cache status means: hit, shield or miss."
    ),
    "assume": _repeatable(
        "--assume",
        "KEY=VALUE",
        "For a log that lacks the field: method=GET, status=200, or internal=false if no line is a "
        "worker's or a shield's.",
    ),
    "overlap": _once(
        "--overlap",
        "drop|keep",
        "What to do with a line that has no request id and is in several files. With drop, it "
        "counts as often as the file that has it most often. With keep, every copy counts.",
    ),
    "sample_rate": _once(
        "--sample-rate", "R", "The share of the requests that a sampled log has, such as 1%."
    ),
    "scheduler": Scheduler,
}
_CACHE_OPTIONS = {
    "capacity": Annotated[
        list[str] | None,
        option(
            "[LOCATION=]SIZE",
            "The size of every cache, as in 500GB, or of one, as in FRA=2TB. A location that is "
            "named here or in --eviction-age takes neither general value.",
        ),
    ],
    "eviction_age": Annotated[
        list[str] | None,
        option(
            "[LOCATION=]LENGTH",
            "How long a cache keeps an idle title, such as 6h. Give --capacity too if the cache "
            "has both limits, as nginx does.",
        ),
    ],
    "shared": Annotated[
        bool | None,
        typer.Option(
            "--shared/--dedicated",
            help="For the caches that are not stated, fit an eviction age or a capacity. By "
            "default a known CDN's caches are shared, and any others are dedicated.",
        ),
    ],
}


def reads_logs(
    *, without: Container[str] = (), with_caches: bool = False
) -> Callable[[_Command], _Command]:
    """Give a command these options in place of its parameter ``reading``."""
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in (_OPTIONS | _CACHE_OPTIONS if with_caches else _OPTIONS).items()
        if name not in without
    ]

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def run(**given: Any) -> None:
            reading = {own.name: given.pop(own.name) for own in options}
            command(reading=reading | {"progress": log_progress()}, **given)

        signature = inspect.signature(command)
        parameters = list(signature.parameters.values())
        at = list(signature.parameters).index("reading")
        parameters[at : at + 1] = options
        run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {own.name: own.annotation for own in parameters}
        return run

    return decorate


def log_progress() -> Callable[[int, int], None]:
    """Return a callback that shows how far one reading of large logs has got."""
    steps: Iterator[int] | None = None
    shown = 0

    def advance(done: int, total: int) -> None:
        nonlocal steps, shown
        if total >= _LONG_BYTES:
            megabytes = total // 10**6
            steps = steps or with_progress(range(megabytes), megabytes, "MB of logs read")
            while shown < done // 10**6 + (done == total):
                shown += 1
                next(steps, None)

    return advance
