"""``cachepact-mediator CONFIG``. The libraries load only once the command line is understood."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

from cachepact.runtime import entry

DESCRIPTION = "Mediate one negotiation."


def read(path: Path, out: Path | None, follows: Path | None) -> entry.Process:
    from cachepact_mediator.config import MediatorConfig
    from cachepact_mediator.server import check, run

    config = MediatorConfig.read(path, out, follows)
    return SimpleNamespace(run=partial(run, config), check=partial(check, config))


def main() -> None:
    entry.command_line("mediator", DESCRIPTION, read)(prog_name="cachepact-mediator")


if __name__ == "__main__":
    main()
