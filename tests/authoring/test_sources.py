"""Which files count as a task's code."""

import shutil
import sys
from pathlib import Path

import pytest

from perago_runtime.authoring.loading import importing
from perago_runtime.authoring.loading.finding import load_one
from perago_runtime.authoring.loading.sources import code_digest, code_files

PROJECT = {
    "mill/__init__.py": "",
    "mill/job.py": "import json, pydantic\nfrom . import near\n"
    "def task(params: dict):\n    import mill.deep.lazy\n",
    "mill/near.py": "from beside_mill import VALUE\n",
    "mill/deep/__init__.py": "",
    "mill/deep/lazy.py": "from ..last import *\n",
    "mill/last.py": "import mill.job\n",
    "beside_mill.py": "VALUE = 1\n",
}


@pytest.fixture
def loaded(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(importing, "_roots", [])

    def load(folder, target, newline="\n", **edits):
        for name, text in {**PROJECT, "mill/unused.py": "", **edits}.items():
            (file := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, newline=newline)
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            task = load_one(target)
            files = {str(Path(file).relative_to(Path.cwd())) for file in code_files(task.fn, task.declarer)}
            found = code_digest(task.fn, (), task.declarer), files
        shutil.rmtree(folder)
        for name in [name for name in sys.modules if name.startswith(("mill", "beside_mill"))]:
            del sys.modules[name]
        return found

    return load


def test_the_code_is_what_the_module_imports_of_its_own_project(loaded):
    assert loaded("a", "mill.job")[1] == set(PROJECT)


def test_the_digest_follows_the_source_and_nothing_else(loaded):
    first = loaded("a", "mill.job")[0]

    assert loaded("b", "mill/job.py", newline="\r\n", **{"mill/unused.py": "x = 1"})[0] == first
    assert loaded("c", "mill.job", **{"mill/last.py": "x = 1"})[0] != first


def test_an_installed_package_counts_and_its_neighbours_do_not(loaded):
    assert loaded("site-packages", "mill.job")[1] == set(PROJECT) - {"beside_mill.py"}


JOB = "\ndef task(params: dict): ...\n"
FACTORY = (
    "from perago_runtime import task\ndef make(fn):\n    def made(params: dict): fn()\n    return task(made)"
)
WRAPPER = """
import functools, perago_runtime, mill.inner
@perago_runtime.task
@functools.wraps(mill.inner.task)
def task(params): ...
"""


@pytest.mark.parametrize(
    ("files", "edited"),
    [
        (
            {"mill/job.py": "from .makers import make\njob = make(lambda: 1)", "mill/makers.py": FACTORY},
            "mill/job.py",
        ),
        ({"mill/job.py": WRAPPER, "mill/inner.py": JOB}, "mill/job.py"),
        ({"mill/job.py": f"import sys; sys.path.append('lib'); import mill_lib{JOB}"}, "lib/mill_lib.py"),
        (
            {"mill/job.py": f"from .deep import *{JOB}", "mill/deep/__init__.py": "__all__ = ['a']"},
            "mill/deep/a.py",
        ),
        ({"mill/job.py": f"import importlib; importlib.import_module('mill.a'){JOB}"}, "mill/a.py"),
        ({"mill/job.py": f"from importlib import *; import_module('.a', 'mill'){JOB}"}, "mill/a.py"),
    ],
    ids=["factory", "wraps", "sys.path", "__all__", "import_module", "relative"],
)
def test_code_that_no_import_statement_names_counts_too(loaded, files, edited):
    def digest(folder, more):
        return loaded(folder, "mill.job", **files | {edited: files.get(edited, "") + more})[0]

    assert digest("a", "") == digest("b", "") != digest("c", "\nVALUE = 2")
