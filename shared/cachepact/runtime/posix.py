"""The three processes lock their folders and handle signals, which takes a POSIX system."""

from importlib.util import find_spec

from cachepact.errors import InputError


def is_posix() -> bool:
    return find_spec("fcntl") is not None


def require_posix(command: str) -> None:
    if not is_posix():
        raise InputError(
            f"{command} needs a POSIX system, such as Linux or macOS. On Windows, run it in WSL or "
            "a container; `cachepact solve` finds a deal in one process on any system"
        )
