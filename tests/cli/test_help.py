"""What every executable offers before it does any work: help, its version and completion."""

import os
import shutil
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

import cachepact
from cachepact.cli.app import app, only_named


def commands(command, words=()):
    yield words
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, name))


def help_of(*words):
    done = CliRunner().invoke(app, [*words, "--help"], prog_name="cachepact", env={"COLUMNS": "80"})
    assert done.exit_code == 0
    return done.output


def test_every_command_is_in_a_section_and_the_tour_comes_first():
    sections = help_of().partition("Try it:\n")[2]
    listed = [line.split()[0] for line in sections.splitlines() if line[:2] == "  " != line[1:3]]
    assert listed[0] == "tour"
    assert listed.index("check") < listed.index("negotiate") < listed.index("settle")
    assert set(typer.main.get_command(app).commands) <= set(listed)
    assert "Commands:" not in sections


def test_no_help_line_is_cut_short_or_too_wide():
    for words in commands(typer.main.get_command(app)):
        for line in help_of(*words).splitlines()[1:]:
            assert len(line) <= 80, words
            assert not (line.endswith("...") and line[-4].islower()), words


@pytest.mark.parametrize(
    "module", ["cachepact", "cachepact_cp", "cachepact_cdn", "cachepact_mediator"]
)
def test_every_executable_tells_its_version(module):
    told = subprocess.check_output([sys.executable, "-m", module, "--version"], text=True)
    assert told.split() == [module.replace("_", "-"), cachepact.__version__]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_completes_commands_and_flags():
    script = """
    cachepact() { "$PYTHON" -m cachepact "$@"; }
    eval "$(_CACHEPACT_COMPLETE=source_bash cachepact)"
    COMP_WORDS=(cachepact neg); COMP_CWORD=1
    _cachepact_completion "$EXECUTABLE"; echo "${COMPREPLY[@]}"
    COMP_WORDS=(cachepact solve ccr --disc); COMP_CWORD=3
    _cachepact_completion "$EXECUTABLE"; echo "${COMPREPLY[@]}"
    """
    executable = shutil.which("cachepact", path=os.path.dirname(sys.executable))  # noqa: PTH120
    if executable is None:
        pytest.skip("needs the package installed")
    env = {**os.environ, "PYTHON": sys.executable, "EXECUTABLE": executable}
    completed = subprocess.check_output(["bash", "-c", script], env=env, text=True)
    assert completed.split() == ["negotiate", "--discount"]


@pytest.mark.parametrize("words", [["solve", "mose"], ["solve"], ["keys", "sign"], ["demo"], ["x"]])
def test_building_only_the_named_command_changes_nothing_shown(words):
    whole, named = (
        CliRunner().invoke(each, [*words, "--help"], prog_name="cachepact")
        for each in (app, only_named(app, words))
    )
    assert (named.exit_code, named.output) == (whole.exit_code, whole.output)
    assert (only_named(app, words) is app) == (words == ["x"])
