"""The exceptions and exit codes. Finding no deal or reaching a limit is a status, not an error."""

from collections.abc import Iterable
from enum import IntEnum


class ExitCode(IntEnum):
    """The exit codes of every cachepact process."""

    OK = 0
    FAILURE = 1
    BAD_INPUT = 2
    NO_DEAL = 3
    UNDECIDED = 4

    @property
    def meaning(self) -> str:
        return {
            ExitCode.OK: "The command has agreed, solved, verified or written what was asked.",
            ExitCode.FAILURE: "It has failed, as when a check does not pass or the disk is full.",
            ExitCode.BAD_INPUT: "The input, an option or the set-up is not valid.",
            ExitCode.NO_DEAL: "There is no deal, because no policy lets every party gain.",
            ExitCode.UNDECIDED: "A limit or a signal came before any policy that all accept.",
        }[self]

    @classmethod
    def of(cls, status: str) -> "ExitCode":
        """Return the code for a result's ``status``."""
        return {"no_deal": cls.NO_DEAL, "undecided": cls.UNDECIDED}.get(status, cls.OK)


class CachepactError(Exception):
    """A failure whose message tells the user the cause. Catch it to catch ``InputError`` too.

    It is raised as such when valid input does not lead to a result, as when a signature does not
    verify, a party refuses or a file cannot be written. Finding no deal is a status, not an error.

    Examples:
        >>> import cachepact
        >>> try:
        ...     cachepact.Effort(gap=2)
        ... except cachepact.CachepactError as error:
        ...     print(error)
        the gap must be at least 0 and below 1, not 2
    """

    exit_code = ExitCode.FAILURE


class InputError(CachepactError, ValueError):
    """Bad input to a function or a command. It is also a ``ValueError``.

    Attributes:
        problems: Every fault that was found. Each names a file, a row and a cause where it can.

    Examples:
        >>> import cachepact
        >>> try:
        ...     cachepact.Effort(gap=2)
        ... except cachepact.InputError as error:
        ...     error.problems
        ('the gap must be at least 0 and below 1, not 2',)
    """

    exit_code = ExitCode.BAD_INPUT

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = (problems,) if isinstance(problems, str) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Refusal(CachepactError):
    """A party rejects a message or a policy. The text holds no private number and may be sent."""
