from __future__ import annotations

import functools
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel, ConfigDict

from perago_runtime import MetricSpec, TaskControls, TaskDefinitionError, WorkspaceSpec, task
from perago_runtime.authoring.declaring.task import definition_of


class Params(BaseModel):
    n: int = 1


class Opaque:
    pass


class Unportable(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    thing: Opaque


def define(source, **options):
    names = dict(globals())
    exec(source, names)
    return definition_of(task(**options)(names["f"]))


def test_bare_decorator_gives_defaults_and_leaves_the_function_callable():
    def double(path: Path, params: Params):
        return params.n * 2

    assert task(double) is double
    assert double(Path(), Params(n=2)) == 4
    definition = double.__perago_task__
    assert definition.name == "test_task.double"
    assert definition.workspace == WorkspaceSpec()
    assert (definition.controls, definition.metrics) == (TaskControls(), MetricSpec())
    assert (definition.params.type, definition.result.type) == (Params, None)


def test_undecorated_function_has_a_definition_and_is_not_marked():
    def plain(params: Params): ...

    definition = definition_of(plain)

    assert definition.workspace is None
    assert definition_of(definition) is definition
    assert not hasattr(plain, "__perago_task__")


def test_postponed_annotations_may_name_local_classes():
    class Local(BaseModel):
        x: int

    @task(name="local")
    def run(params: Local) -> Local: ...

    assert definition_of(run).params.decode({"x": 1}) == Local(x=1)


def test_a_decorator_above_task_is_not_bypassed():
    @task(name="inner")
    def inner(params: Params): ...

    @functools.wraps(inner)
    def outer(params): ...

    assert definition_of(outer).fn is outer
    assert definition_of(outer).name == "inner"


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("def f(): ...", "neither a folder nor params"),
        ("def f(x): ...", "'x' has no annotation"),
        ("def f(*args): ...", "*args"),
        ("def f(path: Path, **rest): ...", "**kwargs"),
        ("def f(params: Params, path: Path): ...", "it comes first"),
        ("def f(path: str, params: Params): ...", "'path' is not a Path"),
        ("def f(path: Path, params: Params, extra=1): ...", "'extra'"),
        ("def f(path: Path): yield", "generator"),
        ("async def f(path: Path): yield", "generator"),
    ],
)
def test_wrong_signature_is_refused_and_a_right_one_shown(source, complaint):
    with pytest.raises(TaskDefinitionError) as caught:
        define(source)

    assert complaint in caught.value.reason
    assert "def f(path: Path, params: Params) -> Result" in caught.value.reason


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("def f(params: int): ...", "params type int is not a JSON object"),
        ("def f(params: Params | str): ...", "not a JSON object"),
        ("def f(params: None): ...", "not a JSON object"),
        ("def f(path: Path) -> list[Params]: ...", "result type .* is not a JSON object"),
        ("def f(params: Opaque): ...", "cannot travel as JSON"),
        ("def f(params: Unportable): ...", "cannot travel as JSON"),
        ("def f(params: Later): ...", "'Later' cannot be read"),
    ],
)
def test_types_that_are_no_json_objects_are_refused(source, complaint):
    with pytest.raises(TaskDefinitionError, match=complaint):
        define(source)


@pytest.mark.parametrize("name", ["", " ", "a/b", "a\\b", "..", " a", "a\n", "a\x1b[0m", "\ud800"])
def test_unusable_name_is_refused(name):
    with pytest.raises(TaskDefinitionError):
        define("def f(path: Path): ...", name=name)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"workspac": None}, "@task: there is no field 'workspac'. Did you mean 'workspace'"),
        ({"workspace": "sales"}, "WorkspaceSpec"),
        ({"workspace": WorkspaceSpec()}, "takes no folder"),
        ({"owner_email": " "}, "owner_email is blank"),
    ],
)
def test_wrong_option_is_explained(options, complaint):
    with pytest.raises(TaskDefinitionError, match=complaint):
        define("def f(params: Params): ...", **options)


@pytest.mark.parametrize(("thing", "complaint"), [("a.b", "by keyword"), (Params, "plain function")])
def test_only_functions_can_be_tasks(thing, complaint):
    with pytest.raises(TaskDefinitionError, match=complaint):
        task(thing)


def test_importing_the_package_loads_no_sdk():
    script = "import sys, perago_runtime; print(*{name.partition('.')[0] for name in sys.modules})"
    root = Path(__file__).parents[2]

    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).split()

    assert not {"conductor", "lakefs", "lakefs_sdk", "aiohttp", "opentelemetry", "typer"} & set(loaded)
