"""`--quick` starts no server, and `--rest` runs exactly what it left out."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support import CHECKOUT

SUITE = """\
from pathlib import Path
import pytest
from tests.servers import Conductor
from tests.servers.launch import Program

def ran(what):
    with open("ran", "a") as file:
        print(what, file=file)

@pytest.fixture(scope="module")
def shared():
    ran("shared")

@pytest.fixture
def indirect(lakefs): ...

@pytest.mark.parametrize("number", range(4))
def test_plain(shared, number): ...

@pytest.mark.slow
def test_slow(): ...

def test_by_fixture(indirect): ...

@pytest.mark.parametrize("backend", ["embedded", "conductor"])
def test_by_param(request, backend):
    if backend != "embedded":
        request.getfixturevalue(backend)
    ran(backend)

def test_by_hand():
    Conductor.create(Path.cwd())
    ran("created")

def test_by_launcher():
    Program(["true"], Path.cwd()).start()
    ran("launched")
"""


def pytest(*options):
    plugins = ["-p", "tests.servers.plugin", "-p", "tests.support.parts", "-p", "xdist.plugin"]
    env = {**os.environ, "PYTHONPATH": str(CHECKOUT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q", *plugins, *options]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_two_parts_make_up_the_whole_and_the_quick_one_reaches_no_server():
    Path("test_suite.py").write_text(SUITE)

    quick = pytest("--quick", "--numprocesses=2", "--dist=loadgroup")
    rest = pytest("--rest", "--collect-only")

    assert sorted(Path("ran").read_text().split()) == ["embedded", "shared"]
    assert "5 passed, 5 deselected" in quick
    assert "4 that need a server" in quick
    assert "1 that are slow" in quick
    assert [line.partition("::test_")[2] for line in rest.splitlines() if "::" in line] == [
        "slow",
        "by_fixture",
        "by_param[conductor]",
        "by_hand",
        "by_launcher",
    ]
