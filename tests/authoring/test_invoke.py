import asyncio
import math
from pathlib import Path

import pytest
from pydantic import BaseModel

from perago_runtime import (
    GuardrailViolation,
    MetricRecorder,
    TaskContext,
    TaskInputError,
    WorkspaceSpec,
    require_file,
    task,
)
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.invoke import invoke
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.authoring.tracebacks import user_traceback


class Params(BaseModel):
    n: int


def run(fn, folder=None, params=None):
    context = TaskContext(task_id="t1")
    return invoke(definition_of(fn), folder, params, context, MetricRecorder(context))


def both(where: Path, what: Params):
    return {"saw": [where.name, what.n]}


def unannotated(where, what):
    return {"saw": [where.name, what]}


def params_only(what: Params):
    return {"saw": what.n}


def path_only(where: Path):
    return {"saw": where.name}


def supplied(ctx: TaskContext, where: Path, /, *, what: Params, meter: MetricRecorder | None = None):
    return {"saw": [ctx.task_id, where.name, what.n, meter.context.task_id]}


async def awaited(what: Params):
    await asyncio.sleep(0)
    return {"saw": what.n}


@pytest.mark.parametrize(
    ("fn", "saw"),
    [
        (both, ["data", 2]),
        (unannotated, ["data", {"n": 2}]),
        (params_only, 2),
        (path_only, "data"),
        (supplied, ["t1", "data", 2, "t1"]),
        (awaited, 2),
    ],
)
def test_every_form_gets_what_it_asks_for(fn, saw):
    assert run(fn, Path("data"), {"n": 2}) == {"saw": saw}


async def test_async_task_runs_while_the_caller_has_a_loop():
    assert run(awaited, params={"n": 2}) == {"saw": 2}


def test_task_with_a_folder_refuses_to_run_without_one():
    with pytest.raises(TaskInputError, match="names no workspace"):
        run(path_only)


def test_strict_task_without_params_refuses_any():
    @task(strict_params=True)
    def tidy(path: Path): ...

    with pytest.raises(TaskInputError, match="params.n: The task takes no params"):
        run(tidy, Path(), {"n": 1})


@pytest.mark.parametrize(("phase", "terminal", "ran"), [("pre", True, False), ("post", False, True)])
def test_only_a_broken_input_guardrail_is_terminal(tmp_path, phase, terminal, ran):
    @task(workspace=WorkspaceSpec(**{phase: [require_file("needed")]}))
    def work(path: Path):
        (path / "ran").touch()

    with pytest.raises(GuardrailViolation) as caught:
        run(work, tmp_path)

    assert (caught.value.code, caught.value.terminal) == (f"{phase}_guardrail", terminal)
    assert (tmp_path / "ran").exists() == ran


async def test_authors_exception_comes_through_with_only_their_frames():
    mine = KeyError("mine")

    async def broken(params: Params):
        try:
            run(params_only)
        except TaskInputError as error:
            raise mine from error

    with pytest.raises(KeyError) as caught:
        run(broken, params={"n": 1})

    text = user_traceback(caught.value)
    assert caught.value is mine
    assert "raise mine from error" in text
    assert "params.n: Field required" in text
    assert all(__file__ in line for line in text.splitlines() if line.startswith("  File"))


def test_context_relays_progress_and_cancellation():
    reports = []
    context = TaskContext(is_cancelled=lambda: bool(reports), on_progress=lambda *all: reports.append(all))

    assert not context.cancelled
    context.progress(1, 4, "reading")
    assert context.cancelled
    assert reports == [(1, 4, "reading")]


def test_context_answers_to_the_names_of_the_perago_package():
    context = MetricRecorder(TaskContext(workflow_id="w", retry=2)).context

    assert (context.workflow_instance_id, context.retry_count) == ("w", 2)


def test_measurements_reach_the_sink_under_the_app_prefix():
    seen = []
    metrics = MetricRecorder(TaskContext(), seen.append)

    metrics.counter("rows", labels={"shard": 3})
    metrics.gauge("lag", 2.5)
    metrics.histogram("mean", math.nan)
    with pytest.raises(KeyError), metrics.timer("load"):
        raise KeyError

    assert seen[:2] == [
        Measurement("counter", "app.rows", 1, {"shard": "3"}),
        Measurement("gauge", "app.lag", 2.5, {}),
    ]
    assert [(each.kind, each.name) for each in seen[2:]] == [("histogram", "app.load")]


@pytest.mark.parametrize(("name", "value"), [("", 1), ("two words", 1), ("rows", -1)])
def test_counter_that_no_backend_would_take_is_refused(name, value):
    with pytest.raises(ValueError, match=repr(name)):
        MetricRecorder().counter(name, value)
