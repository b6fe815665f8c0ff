"""The config that a pairing writes: which keys a user may set, and when it replaces another."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cachepact.errors import InputError
from cachepact.formats.text.toml import read_toml
from cachepact.inputs.terms import TERM_KEYS
from cachepact.outputs.files import write_durably
from cachepact.outputs.notices import warn_user
from cachepact.outputs.replacing import keep_previous
from cachepact.runtime.settings import (
    AgentSettings,
    CdnSettings,
    CommonSettings,
    CpSettings,
    MediatorSettings,
)

_DECIDED = {"format", "keys", "mode", "blind", "sealed", "data", "shares", *TERM_KEYS}
_DECIDED |= {"bind", "public_name", "mediator", "mediator_name"}


def checked_settings(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the settings, unless a value is not valid or is for the pairing itself to decide."""
    given = dict(settings or {})
    problems = [
        f"--set cannot change `{key}`, which the pairing decides"
        for key in given
        if key in _DECIDED
    ]
    for group in (CommonSettings, MediatorSettings, AgentSettings, CpSettings, CdnSettings):
        try:
            group.model_validate({key: given[key] for key in given.keys() & group.model_fields})
        except ValidationError as error:
            faults = (fault for fault in error.errors() if fault["type"] != "missing")
            problems += (f"--set {fault['loc'][0]}: {fault['msg']}" for fault in faults)
    if problems:
        raise InputError(problems)
    return given


def seen_from(folder: Path, place: Path) -> str:
    """Spell a path for a config in ``folder``, so that what is inside can move with the folder."""
    home, place = folder.absolute(), place.absolute()
    return (place.relative_to(home) if place.is_relative_to(home) else place).as_posix()


def must_write(path: Path, text: str, *, force: bool) -> bool:
    """Tell whether a config is missing or says something else. The latter needs ``force``."""
    if not path.exists():
        return True
    new = tomllib.loads(text)
    try:
        old = read_toml(path)
    except InputError:
        old = {}
    if changed := ", ".join(f"`{key}`" for key in old | new if old.get(key) != new.get(key)):
        if not force:
            raise InputError(f"{path} exists and differs in {changed}; pass --force to replace it")
        warn_user(f"the new {path} differs from the last in {changed}.")
    return bool(changed)


def replace_file(path: Path, content: bytes, mode: int = 0o644) -> None:
    """Write a file, and keep a copy of any other content that it had."""
    if not (path.is_file() and path.read_bytes() == content):
        keep_previous(path)
        write_durably(path, content, mode=mode)
