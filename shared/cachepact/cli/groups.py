"""How ``--help`` lists commands: in the order of use, and each with its whole first sentence."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from typer.core import TyperGroup


class Commands(TyperGroup):
    """A group that lists its commands by section. Those in no section come last."""

    sections: ClassVar[Mapping[str, Sequence[str]]] = {}

    def listed(self) -> dict[str, Sequence[str]]:
        """Return the commands' names by section."""
        rest = [name for name, command in self.commands.items() if not command.hidden]
        rest = [name for name in rest if not any(name in own for own in self.sections.values())]
        return {title: own for title, own in {**self.sections, "Commands": rest}.items() if own}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, names in self.listed().items():
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), first_sentence(self.commands[name])) for name in names]
                )


def first_sentence(command: Any) -> str:
    text = " ".join((command.short_help or command.help or "").split())
    return re.split(r"(?<=\.) (?=[A-Z])", text)[0]


class AllCommands(Commands):
    sections: ClassVar[Mapping[str, Sequence[str]]] = {
        "Try it": ("tour", "demo"),
        "Prepare the input": ("template", "import", "scenario", "check"),
        "See what a deal or plan is worth": ("solve", "compare", "sweep", "replay"),
        "Make a deal": ("negotiate", "pair", "keys", "init", "verify", "audit"),
        "Serve and settle it": ("serve", "sample", "settle"),
        "Steer live": ("feed", "switchback", "measure"),
        "Other tools": ("reproduce", "compile"),
    }
