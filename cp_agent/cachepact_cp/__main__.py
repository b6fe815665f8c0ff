"""``cachepact-cp CONFIG``. The libraries load only once the command line is understood."""

from pathlib import Path

from cachepact.runtime import entry

DESCRIPTION = "Negotiate for the content provider."


def read(path: Path, out: Path | None, follows: Path | None) -> entry.Process:
    from cachepact_cp.role import CpConfig, agent

    return agent(CpConfig.read(path, out, follows))


def main() -> None:
    entry.command_line("cp", DESCRIPTION, read)(prog_name="cachepact-cp")


if __name__ == "__main__":
    main()
