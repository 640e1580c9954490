"""The same keys in any locale."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from perago_runtime import transaction
from tests.support import CHECKOUT
from tests.workspace.site import tree, write

FILES = {"zoë/売上.csv": b"1", "Ã«": b"2", "é.tmp": b"3"}

TASK = """
from pathlib import Path
from perago_runtime import WorkspaceSpec, task

@task(name="copy", owner_email="a@example.com", workspace=WorkspaceSpec(prefix="größe", exclude=["é.*"]))
def copy(path: Path) -> None:
    (path / "zoë/売上.csv").rename(path / "zoë/née.csv")
"""

SCRIPT = r"""
import json, os, subprocess, sys
from pathlib import Path
from perago_runtime import transaction
from perago_runtime.testing import run_task

def work(path: Path) -> None:
    subprocess.run(["sh", "-c", r"cp zo*/*.csv $(printf '\303\274ber')"], cwd=path, check=True)
    if sys.getfilesystemencoding() != "ascii":
        (path / "\xe9.tmp").rename(path / "zo\xeb" / "\xe5")

with transaction("local/main") as tx:
    work(tx.path)
print(json.dumps(sorted(run_task(work, files=json.loads(sys.argv[1])).files)))
"""


@pytest.fixture(scope="module", params=["ascii", "iso8859-1"])
def locale(request, tmp_path_factory):
    """The environment of a process whose file names are in that encoding."""
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(CHECKOUT)}
    if request.param != "ascii" and shutil.which("localedef"):
        folder = tmp_path_factory.mktemp("locales")
        subprocess.run(
            ["localedef", "-i", "POSIX", "-f", "ISO-8859-1", folder / "latin"], capture_output=True
        )
        env |= {"LOCPATH": str(folder), "LC_ALL": "latin"}
    if python("import sys; print(sys.getfilesystemencoding())", env=env).strip() != request.param:
        pytest.skip(f"There is no locale in {request.param}.")
    return env


def python(script, *arguments, env):
    return subprocess.check_output(
        [sys.executable, "-c", script, *arguments], env=os.environ | env, text=True
    )


def published():
    with transaction("local/main") as tx:
        return tree(tx.path)


def test_a_command_and_its_worker(locale, perago, tmp_path):
    write(tmp_path, {"tasks.py": TASK.encode()})
    write(tmp_path / "in", FILES)
    root = {"PERAGO_WORKSPACE_ROOT": str(tmp_path / "zoë")}

    ran = perago("run", "tasks.py", "--from", "in", "--to", "out", env=locale | root)

    assert ran.returncode == 0, ran.output
    assert tree(tmp_path / "out") == (expected := {"zoë/née.csv": b"1", "Ã«": b"2"})
    assert published() == {f"größe/{path}": data for path, data in expected.items()}


def test_a_transaction_and_a_test(locale):
    with transaction("local/main") as tx:
        write(tx.path, FILES)

    tested = python(SCRIPT, json.dumps(dict.fromkeys(FILES, "1")), env=locale)

    expected = {"zoë/売上.csv", "Ã«", "über", "é.tmp" if locale["LC_ALL"] == "C" else "zoë/å"}
    assert (set(published()), set(json.loads(tested))) == (expected, expected)
