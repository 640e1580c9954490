"""How the command behaves in a shell."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
from typer.testing import CliRunner

from perago_runtime import __version__, transaction
from perago_runtime.cli import COMMANDS, make_app
from tests.support import CHECKOUT


def start(*arguments, stdout, **env):
    env = {**os.environ, "PYTHONPATH": str(CHECKOUT), "TERM": "xterm", "NO_COLOR": "", **env}
    command = [sys.executable, "-m", "perago_runtime", *arguments]
    return subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, env=env)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command):
    shown = CliRunner().invoke(make_app([command]), [command, "--help"]).output

    assert f"perago {command}" in shown.partition("Example")[2]


def test_the_version(perago):
    assert perago("--version").stdout == f"{__version__}\n"


def test_the_shell_can_complete_a_command(perago):
    asking = {"_PERAGO_COMPLETE": "complete_bash", "COMP_WORDS": "perago regi", "COMP_CWORD": "1"}

    assert perago(env=asking).stdout.split() == ["register"]


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_colour_unless_it_is_refused(no_color):
    with transaction("local/main") as tx:
        (tx.path / "a").touch()
    ours, theirs = pty.openpty()
    with start("log", "local/main", stdout=theirs, NO_COLOR=no_color):
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk

    assert b"published" in shown
    assert (b"\x1b[" in shown) == (not no_color)


def test_a_reader_that_has_gone_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    with start("log", "local/main", stdout=writing) as process:
        os.close(writing)
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_init_overwrites_nothing(perago, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    assert perago("init").returncode == 0
    (tmp_path / "tasks.py").write_text("mine")

    again = perago("init")

    assert again.returncode == 2 and "tasks.py" in again.stderr
    assert [(tmp_path / name).read_text() for name in ("README.md", "tasks.py")] == ["mine", "mine"]


def test_the_starters_tests_do_not_load_conductors_sdk(perago):
    perago("init")
    with open("test_tasks.py", "a") as tests:
        tests.write("def test_modules(): assert 'conductor' not in __import__('sys').modules\n")

    done = subprocess.run([sys.executable, "-m", "pytest", "-k", "modules"], capture_output=True, text=True)

    assert "1 passed" in done.stdout
