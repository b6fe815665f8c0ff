"""A party's own utility function, from a Python file that its operator has named."""

import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from cachepact.errors import InputError

if TYPE_CHECKING:
    from cachepact.bargaining.utility.view import UtilityFunction

_FUNCTION = "utility"
_MODULE = "cachepact_own_utility"


class UtilityFile(NamedTuple):
    path: Path
    function: str

    @classmethod
    def parse(cls, text: str, folder: Path = Path()) -> "UtilityFile":
        """``FILE:FUNCTION``, or ``FILE`` for its function ``utility``. Nothing is read."""
        file, colon, function = text.rpartition(":")
        if not (colon and function.isidentifier()):
            file, function = text, _FUNCTION
        if Path(file).suffix != ".py":
            raise InputError(f"{text!r} is not FILE.py or FILE.py:FUNCTION")
        return cls(folder / Path(file).expanduser(), function)

    def __str__(self) -> str:
        return f"{self.path}:{self.function}"

    def load(self) -> "UtilityFunction":
        """Run the file. No bytecode is kept, so an edit always takes effect."""
        try:
            source = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the utility {self.path}: {error.strerror}") from None
        module = sys.modules[_MODULE] = ModuleType(_MODULE)
        module.__file__ = file = str(self.path.absolute())
        try:
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
            place = f"{self.path}{lines[-1] if lines else ''}"
            raise InputError(f"{place}: {type(error).__name__}: {error}") from error
        function: UtilityFunction | None = getattr(module, self.function, None)
        if not callable(function):
            raise InputError(f"{self.path} has no function `{self.function}`")
        return function
