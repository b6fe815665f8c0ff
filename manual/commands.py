"""The reference of the four executables, from their help texts."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer

from cachepact.cli.app import app
from cachepact.cli.groups import first_sentence
from cachepact.errors import ExitCode
from cachepact.runtime.entry import command_line
from cachepact_cdn import __main__ as cdn
from cachepact_cp import __main__ as cp
from cachepact_mediator import __main__ as mediator
from manual.markup import fenced, joined, link, table, text

_PROCESSES = {"mediator": mediator, "cp": cp, "cdn": cdn}


def page() -> str:
    root = typer.main.get_command(app)
    processes = {
        f"cachepact-{role}": typer.main.get_command(command_line(role, own.DESCRIPTION, own.read))
        for role, own in _PROCESSES.items()
    }
    commands = {"cachepact": root} | dict(_below("cachepact", root)) | processes
    overview = [
        (section if name == names[0] else "", link(f"cachepact {name}", name), _line(root, name))
        for section, names in root.listed().items()
        for name in names
    ]
    overview += [
        ("Run a process" if at == 0 else "", link(name), text(first_sentence(command)))
        for at, (name, command) in enumerate(processes.items())
    ]
    return joined(
        [
            "# Commands",
            "This is what `--help` prints for each command.",
            table(("To", "Command", "What it does"), overview),
            "## Exit codes",
            table(("Code", "Meaning"), ((str(code.value), code.meaning) for code in ExitCode)),
            *(block for name, command in commands.items() for block in _section(name, command)),
        ]
    )


def _line(group: Any, name: str) -> str:
    return text(first_sentence(group.commands[name]))


def _names(group: Any) -> list[str]:
    listed = group.listed() if hasattr(group, "commands") else {}
    return [name for names in listed.values() for name in names]


def _below(words: str, group: Any) -> Iterator[tuple[str, Any]]:
    for name in _names(group):
        yield f"{words} {name}", group.commands[name]
        yield from _below(f"{words} {name}", group.commands[name])


def _section(words: str, command: Any) -> Iterator[str]:
    context = typer.Context(command, info_name=words)
    yield f"## {words}"
    yield fenced("text", " ".join([words, *command.collect_usage_pieces(context)]))
    yield from _paragraphs(command.help)
    if words != "cachepact" and (names := _names(command)):
        rows = ((link(f"{words} {name}", name), _line(command, name)) for name in names)
        yield table(("Command", "What it does"), rows)
    arguments_first = sorted(command.params, key=lambda own: own.param_type_name == "option")
    if records := [record for own in arguments_first if (record := own.get_help_record(context))]:
        yield table(("Argument or option", "Meaning"), (_row(*record) for record in records))
    yield from _paragraphs(command.epilog)


def _paragraphs(help_text: str | None) -> Iterator[str]:
    """Click keeps the lines of a paragraph that begins with a backspace."""
    for paragraph in inspect.cleandoc(help_text or "").split("\n\n"):
        is_kept = paragraph.startswith("\b\n")
        yield fenced("text", paragraph[2:]) if is_kept else text(paragraph)


def _range(note: str) -> str:
    if ends := re.fullmatch(r"(\S+)<=x<=(\S+)", note):
        return f"{ends[1]} to {ends[2]}"
    return f"{note[3:]} or more" if note.startswith("x>=") else f"`{note}`"


def _row(name: str, meaning: str) -> tuple[str, str]:
    """Spell a line of ``--help``, whose last brackets hold the default and the range."""
    meaning, notes = re.fullmatch(r"(?s)(.*?)(?:(?:^|  )\[(.*)\])?", meaning).groups("")
    sentences = [text(meaning)]
    for note in filter(None, notes.split("; ")):
        if note == "required":
            sentences.append("Required.")
        elif note.startswith("default: "):
            sentences.append(f"Default: `{note.removeprefix('default: ')}`.")
        else:
            sentences.append(f"Allowed: {_range(note)}.")
    flag, kind = re.fullmatch(r"(.*?)(?: <(?:list\[)?(.*?)(?: range)?\]?>)?", name).groups("")
    if "|" in kind or flag.startswith("-"):  # An argument needs no type, but for a choice.
        flag = f"{flag} {kind if '|' in kind else kind.upper()}".strip()
    flag = re.sub(r"\S+\|\S+", lambda choice: f"{{{choice[0].replace('|', ',')}}}", flag)
    return f"`{flag}`", " ".join(sentences)
