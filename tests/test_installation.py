"""The package as users get it, outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.servers import OUTER_ENV
from tests.support import CHECKOUT

COUNT = """\
from pydantic import BaseModel

class Result(BaseModel):
    count: int

def task(path, params) -> Result:
    count = (path / "song.txt").read_text().count(params["word"])
    (path / "count").write_text(str(count))
    return Result(count=count)
"""

USES_THE_PLUGIN = """\
from count import task
from perago_runtime import Workflow, history, transaction

def test_run_task(run_task):
    assert run_task(task, {"word": "a"}, files={"song.txt": "aa"}).result == {"count": 2}

def test_run_workflow(run_workflow):
    flow = Workflow("flow")
    flow.step(task, params={"word": "a"})
    assert run_workflow(flow, files={"song.txt": "aa"}).files["count"] == b"2"

def test_a_store_of_its_own(perago_home):
    with transaction("local/main") as tx:
        (tx.path / "a").touch()
    assert len(list(history("local/main"))) == 2
"""


def run(*command, env=None):
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of_the_checkout(folder):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "dist", "site", "tests")
    return shutil.copytree(CHECKOUT, folder, ignore=ignored)


def as_wheel():
    run(sys.executable, "-m", "build", "--outdir", "dist", copy_of_the_checkout("source"), env=OUTER_ENV)
    (wheel,) = Path("dist").glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "perago_runtime/py.typed" in names
    assert all(name.startswith("perago_runtime") for name in names)
    return wheel


def as_git_url():
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = (
        "git",
        "-C",
        copy_of_the_checkout("source"),
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
    )
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run(*git, *arguments)
    return f"git+{Path('source').absolute().as_uri()}"


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_an_installed_package_runs_a_plain_function_and_the_starter_project(packaged):
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    install = (sys.executable, "-m", "pip", "--python", "env/bin/python", "install", "--no-deps", packaged())
    run(*install, env={name: value for name, value in OUTER_ENV.items() if name != "PYTHONPATH"})
    # The dependencies are borrowed. A folder named in a .pth file has its own .pth files ignored, so the
    # checkout, which is installed there in that way, stays out of reach.
    (site,) = Path("env/lib").glob("python*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree("source")
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    Path("in").mkdir()
    Path("in/song.txt").write_text("tea for two, and two for tea")
    Path("count.py").write_text(COUNT)
    Path("test_count.py").write_text(USES_THE_PLUGIN)

    command = ("run", "count.py", "--params", '{"word": "tea"}', "--from", "in", "--to", "out", "--json")
    printed = json.loads(run("env/bin/perago", *command, env=env))

    assert (printed["state"], printed["result"], Path("out/count").read_text()) == (
        "finished",
        {"count": 2},
        "2",
    )
    assert str(CHECKOUT) not in run(
        "env/bin/python", "-c", "import perago_runtime as p; print(p.__file__)", env=env
    )
    run("env/bin/perago", "init", "starter", env=env)
    assert "6 passed" in run("env/bin/python", "-m", "pytest", "-q", "test_count.py", "starter", env=env)


def test_the_demo_prints_what_the_readme_shows():
    def shape(text):
        return re.sub(r"\b[0-9a-f]{8}\b|\d{4}-\d\d-\d\d \d\d:\d\d| \(\S+\)$", "", text, flags=re.MULTILINE)

    printed = run(
        sys.executable, CHECKOUT / "examples/demo.py", "home", env={**os.environ, "PYTHONPATH": str(CHECKOUT)}
    )

    assert " superseded by " in printed
    assert shape(printed) in shape((CHECKOUT / "README.md").read_text())
    assert os.listdir() == ["home"]
