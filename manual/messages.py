"""Write the reference of the wire protocol, from the .proto's comments and the capabilities."""

import ast
import inspect
import subprocess
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
    FileDescriptorSet,
)

from cachepact.runtime.wire import capabilities

ROOT = Path(__file__).parents[1]


def page() -> str:
    """Return the page as Markdown."""
    return "\n".join(["# Messages and capabilities", *_capabilities(), *_messages()]) + "\n"


def _capabilities() -> Iterator[str]:
    yield "\n## Capabilities\n\n| Name | Lets a process | Who needs it |\n|---|---|---|"
    needs = {
        ast.literal_eval(name.value): ast.literal_eval(note.value)
        for name, note in pairwise(ast.parse(inspect.getsource(capabilities)).body)
        if isinstance(name, ast.Assign)
        and isinstance(name.value, ast.Constant)
        and isinstance(note, ast.Expr)
    }
    for name, ability in capabilities.CAPABILITIES.items():
        if name not in needs:
            raise ValueError(f"the capability {name} has no docstring that says who needs it")
        yield f"| `{name}` | {ability} | {' '.join(needs[name].split())} |"


def _messages() -> Iterator[str]:
    buf = Path(sys.executable).with_name("buf")
    image = subprocess.check_output([buf, "build", ROOT / "proto", "--output", "-"])
    (file,) = FileDescriptorSet.FromString(image).file
    comments = {tuple(place.path): place for place in file.source_code_info.location}
    stream = comments[FileDescriptorProto.SERVICE_FIELD_NUMBER, 0, 2, 0].leading_comments
    yield f"\n## The stream\n\n```text\n{inspect.cleandoc(stream)}\n```"
    for index, message in enumerate(file.message_type):
        path = FileDescriptorProto.MESSAGE_TYPE_FIELD_NUMBER, index
        yield from (f"\n## {title.strip()}" for title in comments[path].leading_detached_comments)
        yield f"\n### {message.name}"
        for paragraph in comments[path].leading_comments.split("\n\n"):
            yield f"\n{_text(paragraph, message.name)}"
        if message.name.endswith("Message") or not message.field:  # An envelope lists the others.
            continue
        yield "\n| Field | Type | Meaning |\n|---|---|---|"
        for place, field in enumerate(message.field):
            comment = comments[*path, DescriptorProto.FIELD_FIELD_NUMBER, place]
            meaning = _text(comment.leading_comments, f"{message.name}.{field.name}")
            yield f"| `{field.name}` | {_type(field, message)} | {meaning} |"


def _text(comment: str, subject: str) -> str:
    if not comment.strip():
        raise ValueError(f"{subject} has no comment in the .proto")
    return " ".join(comment.split()).replace(" * ", " · ")


def _type(field: FieldDescriptorProto, message: DescriptorProto) -> str:
    name = field.type_name.rpartition(".")[2]
    for entry in message.nested_type:
        if entry.name == name:
            return f"{_type(entry.field[1], entry)} by name"
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    kind = f"[{name}](#{name.lower()})" if name else scalar
    return f"list of {kind}" if field.label == field.LABEL_REPEATED else kind
