"""What users' programs depend on."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import perago_runtime
from tests.support import CHECKOUT

# Each of these is a promise. Add to the list, but never take from it.
PUBLIC = """
    ExecutionLimits GuardrailViolation Input MetricRecorder MetricSpec PeragoError PublishBudget
    PublishFenceError
    RetryPolicy TaskContext TaskControls TaskDefinitionError TaskExecutionError TaskFailed TaskInputError
    TaskTerminalError
    TimeoutPolicy Workflow WorkspaceSpec __version__ build_taskdef forbid_glob history require_dir
    require_file require_glob submit task testing transaction
""".split()  # noqa: SIM905

SDKS = {"conductor", "lakefs", "lakefs_sdk", "aiohttp", "httpx", "opentelemetry"}

TYPED = """\
from pathlib import Path
from typing import assert_type

from pydantic import BaseModel

from perago_runtime import *
from perago_runtime import history, task, testing, transaction


class Params(BaseModel):
    word: str


@task
def bare(path: Path, params: Params) -> Params:
    return params


@task(name="named", workspace=WorkspaceSpec(prefix="a", pre=[require_file("b")]))
async def named(path: Path, context: TaskContext) -> Params:
    assert_type(context.cancelled, bool)
    return Params(word=context.idempotency_key)


async def use() -> None:
    assert_type(bare(Path(), Params(word="a")), Params)
    assert_type(await named(Path(), TaskContext()), Params)
    assert_type(testing.run_task(bare, files={"a": b""}).files, dict[str, bytes])
    assert_type(next(history("a/b")).superseded_by, str | None)
    async with transaction("a/b") as tx:
        assert_type(tx.path, Path)

    # Under --strict, an ignore that is not needed is an error too.
    bare(Path(), "text")  # type: ignore[arg-type]
    WorkspaceSpec(on_retry="overwrite")  # type: ignore[arg-type]
    RetryPolicy(cuont=1)  # type: ignore[call-arg]
    from perago_runtime import tsak  # type: ignore[attr-defined]
"""


def python(*arguments):
    env = {**os.environ, "PYTHONPATH": str(CHECKOUT), "MYPYPATH": str(CHECKOUT)}
    return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)


def modules_after(code):
    done = python(
        "-c", f"import atexit, json, sys\natexit.register(lambda: print(json.dumps([*sys.modules])))\n{code}"
    )
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_the_public_names_are_these_and_no_others():
    assert sorted(perago_runtime.__all__) == PUBLIC
    assert all(getattr(perago_runtime, name) is not None for name in PUBLIC)
    assert {"run_task", "run_workflow", "TaskRun"} <= set(perago_runtime.testing.__all__)


def test_a_type_checker_sees_every_name_and_sees_through_the_decorator():
    Path("user.py").write_text(TYPED + f"\nfrom perago_runtime import {', '.join(PUBLIC)}\n")

    checked = python("-m", "mypy", "--strict", "--follow-imports=silent", "user.py")

    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize(
    "code",
    [
        "from perago_runtime import *",
        "from perago_runtime.cli import make_app; make_app()(['--help'])",
        "from perago_runtime.cli import make_app; make_app()(['check', 'workers'])",
    ],
)
def test_no_sdk_is_loaded_until_a_server_is_needed(code):
    assert modules_after(code) & SDKS == set()


def test_the_pytest_plugin_loads_nothing_else():
    extra = modules_after("import perago_runtime.pytest_plugin") - modules_after("import pytest")

    assert extra == {"perago_runtime", "perago_runtime.pytest_plugin"}
