"""The reference of the Python interface, from the docstrings of the exported names."""

import inspect
import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import griffe

import cachepact
from manual.markup import fenced, joined, link, table, text

_TABLES = {"parameters": "Argument", "attributes": "Attribute"}


def page() -> str:
    names = sorted(cachepact.__all__, key=str.casefold)
    things = {name: getattr(cachepact, name) for name in names}
    overview = ((link(name), text(_doc(own).split("\n")[0])) for name, own in things.items())
    return joined(
        [
            "# Python interface",
            "These are all the names that `cachepact` exports, besides `__version__`. "
            "[The library's guide](../how-to/library.md) shows them at work.",
            table(("Name", "What it is"), overview),
            *(block for name, own in things.items() for block in _entry(name, own)),
        ]
    )


def _doc(thing: Any) -> str:
    return inspect.getdoc(thing) or ""


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    if not inspect.isclass(thing):
        yield _signature(name, thing)
        yield from _docstring(_doc(thing))
        return
    # What a class inherits from an internal one is public only if its docstring names it.
    members = {
        own: getattr(thing, own)
        for own in vars(thing)
        if own[0] != "_" and ":meta private:" not in _doc(getattr(thing, own))
    }
    properties = {n: _doc(m) for n, m in members.items() if type(m) in (property, cached_property)}
    if f"cachepact.{name}(" in _doc(thing):  # Users build it, as its example does.
        yield _signature(name, thing)
    yield from _docstring(_doc(thing), properties)
    for own, member in members.items():
        if inspect.isroutine(member) and own not in properties:
            yield f"### {name}.{own}"
            yield _signature(own, member)
            yield from _docstring(_doc(member))


def _signature(name: str, function: Any) -> str:
    """Show a call without its annotations, which name internal types."""
    signature = inspect.signature(function)
    kept = [own for own in signature.parameters.values() if own.name != "self"]
    bare = inspect.Signature([own.replace(annotation=own.empty) for own in kept])
    return fenced("py", textwrap.fill(f"{name}{bare}", 80, subsequent_indent="    "))


def _docstring(docstring: str, properties: dict[str, str] | None = None) -> Iterator[str]:
    """Render a docstring in Google's style. ``properties`` join its attributes."""
    sections = griffe.parse_google(
        griffe.Docstring(docstring),
        warnings=False,
        returns_multiple_items=False,
        returns_named_value=False,
    )
    if properties and not any(own.kind.value == "attributes" for own in sections):
        sections.insert(1, griffe.DocstringSectionAttributes([]))
    for section in sections:
        kind, value = section.kind.value, section.value
        if kind == "text":
            yield text(value)
        elif kind in _TABLES:
            rows = [(_names(own), own.description) for own in value]
            if kind == "attributes":
                named = {name for names, _ in rows for name in names}
                rows += [([n], doc) for n, doc in (properties or {}).items() if n not in named]
            spelled = ((", ".join(f"`{n}`" for n in names), text(doc)) for names, doc in rows)
            yield table((_TABLES[kind], "Meaning"), spelled)
        elif kind == "returns":
            yield from (f"**Returns:** {text(_whole(own))}" for own in value)
        elif kind == "raises":
            yield from (f"**Raises** `{own.annotation}`: {text(own.description)}" for own in value)
        elif kind == "examples":
            for own, part in value:
                yield fenced("pycon", part) if own.value == "examples" else text(part)
        else:
            raise ValueError(f"cannot render the section {kind} of {docstring[:60]!r}")


def _names(item: Any) -> list[str]:
    """Split ``a, b, c: Meaning``, in which Griffe takes all but the first name for a type."""
    return f"{item.name} {item.annotation or ''}".replace(",", " ").split()


def _whole(returned: Any) -> str:
    """Undo Griffe's taking of the words before a colon for a type."""
    return ": ".join(filter(None, (returned.annotation, returned.description)))
