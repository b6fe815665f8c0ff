"""Broken rules are exceptions. No deal and limits reached are statuses, not errors."""

from collections.abc import Iterable
from enum import IntEnum


class ExitCode(IntEnum):
    """How every cachepact process ends."""

    OK = 0
    """Agreed, solved or verified."""
    FAILURE = 1
    BAD_INPUT = 2
    NO_DEAL = 3
    UNDECIDED = 4
    """A round or time limit came before any policy that all accept."""

    @classmethod
    def of(cls, status: str) -> "ExitCode":
        """The code for a result's ``status``."""
        return {"no_deal": cls.NO_DEAL, "undecided": cls.UNDECIDED}.get(status, cls.OK)


class CachepactError(Exception):
    """A failure whose message tells the user the cause."""

    exit_code = ExitCode.FAILURE


class InputError(CachepactError, ValueError):
    """Bad input. Each entry of ``problems`` names a file, a row and a cause where it can."""

    exit_code = ExitCode.BAD_INPUT

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = (problems,) if isinstance(problems, str) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Refusal(CachepactError):
    """A party rejects a message or a policy. The text holds no private number and may be sent."""
