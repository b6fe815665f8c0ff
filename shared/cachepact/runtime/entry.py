"""The command line of each of the three processes, and how a process ends."""

import asyncio
import gc
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, Protocol

from cachepact import __version__
from cachepact.compiled import on_compile
from cachepact.errors import CachepactError, ExitCode
from cachepact.outputs.notices import INHERITED, collecting
from cachepact.outputs.terminal import say
from cachepact.reports.terminal import print_summary, show_result
from cachepact.runtime.events import emit, logger, start_logging, warn
from cachepact.runtime.heap import keep_freed_pages
from cachepact.runtime.posix import require_posix

if TYPE_CHECKING:
    from typer import Typer


class Process(Protocol):
    """The mediator or an agent, with its config read."""

    async def run(self, *, afresh: bool) -> Mapping[str, Any]:
        """Negotiate, and return the summary. A cancellation is recorded as undecided."""

    async def check(self, *, afresh: bool) -> list[str]:
        """Test the set-up, and return a line for each thing that is in order."""


def command_line(
    role: str, description: str, read: Callable[[Path, Path | None, Path | None], Process]
) -> "Typer":
    """Return a process's command line.

    ``read`` takes the config's path, and the folders that override ``out`` and ``follows``.
    """
    import typer  # Slow to import, and a launcher's child has no command line.

    description += " Started again, it resumes where it stopped."
    app = typer.Typer(pretty_exceptions_enable=False, rich_markup_mode=None)

    def show_version(asked: bool) -> None:
        if asked:
            say(f"cachepact-{role} {__version__}")
            raise typer.Exit

    @app.command(help=description, no_args_is_help=True)
    def command(
        config: Annotated[Path, typer.Argument(help="A TOML file; `cachepact init` writes one.")],
        out: Annotated[
            Path | None,
            typer.Option(
                "--out",
                metavar="DIR",
                help="Use this folder, not the config's `out`. It is relative to the working "
                "folder.",
            ),
        ] = None,
        follows: Annotated[
            Path | None,
            typer.Option(
                metavar="DIR",
                help="This process's results of the last negotiation, in place of the config's "
                "`follows`. It is relative to the working folder.",
            ),
        ] = None,
        only_check: Annotated[
            bool,
            typer.Option(
                "--check",
                help="Test the config, keys, data and `out`, and for an agent the connection. It "
                "says if `out` is finished or outdated, unless --force is given too. It writes "
                "nothing, and disturbs no running negotiation.",
            ),
        ] = False,
        force: Annotated[
            bool,
            typer.Option("--force", help="Move the negotiation in `out` aside, and start anew."),
        ] = False,
        as_json: Annotated[
            bool, typer.Option("--json", help="Print the summary instead of the table.")
        ] = False,
        json_logs: Annotated[
            bool,
            typer.Option(
                "--json-logs",
                help="Log one JSON object a line on stderr, with `time`, `level`, `process`, "
                "`event` and `message`.",
            ),
        ] = False,
        child: Annotated[bool, typer.Option("--end-with-stdin", hidden=True)] = False,
        _version: bool = typer.Option(
            False, "--version", callback=show_version, is_eager=True, help="Print the version."
        ),
    ) -> None:
        run(
            role,
            lambda: read(config, out, follows),
            only_check=only_check,
            force=force,
            as_json=as_json,
            json_logs=json_logs,
            child=child,
        )

    return app


def run(
    role: str,
    read: Callable[[], Process],
    *,
    only_check: bool = False,
    force: bool = False,
    as_json: bool = False,
    json_logs: bool = False,
    child: bool = False,
) -> NoReturn:
    """Run the mediator or an agent, then exit. A launcher's ``child`` ends if its stdin closes."""
    # gRPC's core would write its own lines, in its own format, for each failed handshake.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # The imports make many objects and no garbage: collecting adds a fifth to their time.
    gc.disable()
    keep_freed_pages()
    start_logging(role, as_json=json_logs)
    if child:
        threading.Thread(target=_end_with_stdin, daemon=True).start()

    async def work() -> ExitCode:
        require_posix(f"cachepact-{role}")
        process = read()
        if only_check:
            for finding in await process.check(afresh=force):
                say(finding)
            return ExitCode.OK
        emit("started", f"cachepact-{role} {__version__} has started", release=__version__)
        gc.freeze()
        gc.enable()
        summary = await process.run(afresh=force)
        if as_json:
            print_summary(summary)
        elif not child:
            show_result(summary, [summary])
        return ExitCode.of(summary["status"])

    with (
        collecting(lambda text: warn("notice", text)) as notices,
        on_compile(lambda text: emit("compiling", text)),
    ):
        if child:
            notices += json.loads(os.environ.get(INHERITED, "[]"))
        _exit(_complete(work()))


def _complete(work: Coroutine[Any, Any, ExitCode]) -> ExitCode:
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)

    def stop(number: signal.Signals) -> None:
        emit("stopped", f"stopping on {number.name}")
        task.cancel()

    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # On Windows, where ``work`` says what it needs.
            loop.add_signal_handler(number, stop, number)
    try:
        return loop.run_until_complete(task)
    except asyncio.CancelledError:  # It was stopped with nothing new to record.
        return ExitCode.UNDECIDED
    except CachepactError as error:
        emit("error", str(error), level=logging.ERROR)
        return error.exit_code
    except MemoryError:
        emit("error", "out of memory", level=logging.ERROR)
    except Exception:
        logger.exception("failed unexpectedly", extra={"event": "error"})
    return ExitCode.FAILURE


def _end_with_stdin() -> None:
    """Exit when stdin closes, which it does even if the launcher is killed."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(ExitCode.FAILURE)


def _exit(code: ExitCode) -> NoReturn:
    """Exit at once, as all is on disk. A normal exit waits for any running solver thread."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
