"""``cachepact-cdn CONFIG``. The libraries load only once the command line is understood."""

from pathlib import Path

from cachepact.runtime import entry

DESCRIPTION = "Negotiate for one CDN."


def read(path: Path, out: Path | None, follows: Path | None) -> entry.Process:
    from cachepact_cdn.config import CdnConfig
    from cachepact_cdn.role import agent

    return agent(CdnConfig.read(path, out, follows))


def main() -> None:
    entry.command_line("cdn", DESCRIPTION, read)(prog_name="cachepact-cdn")


if __name__ == "__main__":
    main()
