"""The options of every command that reads access logs."""

import inspect
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Annotated, Any, TypeAlias

from cachepact.cli.common import End, Start, option
from cachepact.cli.progress import with_progress

Reading: TypeAlias = dict[str, Any]
"""The options' values, by the names of the typed functions' arguments."""
_Command: TypeAlias = Callable[..., None]
_LONG_BYTES = 100_000_000


def _once(flag: str, metavar: str, text: str) -> object:
    return Annotated[str | None, option(metavar, text, flag)]


def _repeatable(flag: str, metavar: str, text: str) -> object:
    text += " Repeat it, or separate with commas."
    return Annotated[list[str] | None, option(metavar, text, flag)]


_OPTIONS = {
    "item": _once("--item", "REGEX", "Its first group on a URL's path is the item."),
    "fields": _repeatable(
        "--field",
        "KEY=NAME",
        "The log's name for time, item, bytes, location, cache_status, method, status, "
        "request_id, host, query or tag.",
    ),
    "request_size": _once(
        "--request-size", "SIZE", "For a log with no bytes: of each request, such as 2MB."
    ),
    "location": _once(
        "--location", "REGEX", "For logs with no location: its first group on a file's path."
    ),
    "start": Start,
    "end": End,
    "log_format": _once(
        "--log-format",
        "FORMAT",
        "The server's nginx, Apache or varnishncsa format string, or a list of fields.",
    ),
    "hosts": _repeatable("--host", "HOST", "Count only this host's requests, or with '*' all."),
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
        "--overlap", "drop|keep", "Count a line that is in two files once, or each time."
    ),
}


def reads_logs(*, without: str = "") -> Callable[[_Command], _Command]:
    """Give a command these options, but for one, in place of its parameter ``reading``."""
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _OPTIONS.items()
        if name != without
    ]

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def run(**given: Any) -> None:
            reading = {own.name: given.pop(own.name) for own in options}
            command(reading=reading, **given)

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
