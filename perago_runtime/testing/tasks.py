"""Running one task in a test."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from perago_runtime.authoring.declaring.task import TaskDefinition, definition_of
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.authoring.places.templates import Places, Reading
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.execution.caller import CallerRunner
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.wire import workspace_json
from perago_runtime.ports.wishes import Wishes
from perago_runtime.testing.faults import Fault
from perago_runtime.testing.sandbox import MAIN, TIMELESS, Files, State, sandbox, visible
from perago_runtime.upkeep.history import HistoryEntry
from perago_runtime.workflows.jobs import jobs_here
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.steering.local import run_here


@dataclass(frozen=True)
class TaskRun:
    """How a task ended.

    Attributes:
        state: `finished` or `failed`.
        result: The result as JSON, as the next task would get it. Empty after a failure.
        reason: After a failure, what Conductor would show. It starts with the error's code.
        files: What the branch holds afterwards, by path in the task's folder.
        commits: The task's commits, newest first, as `history` gives them.
        metrics: What the function recorded in all attempts, each with `kind`, `name`, `value`, `labels`.
        exception: What the function raised, if anything.
        up_to_date: Whether it is derived, and its function was not called.
    """

    state: str
    result: dict[str, Any]
    reason: str | None
    files: dict[str, bytes] = field(repr=False)
    commits: list[HistoryEntry] = field(repr=False)
    metrics: list[Measurement] = field(repr=False)
    exception: BaseException | None = field(repr=False)
    up_to_date: bool = False
    _state: State = field(default_factory=dict, repr=False)


def run_task(
    fn: Callable[..., Any],
    params: object = None,
    *,
    files: Files | None = None,
    inputs: Mapping[str, Files | bytes | None] | None = None,
    after: TaskRun | None = None,
    fault: Fault | None = None,
) -> TaskRun:
    """Run a task as a worker would, but on this thread, so that breakpoints and patches work.

    Args:
        fn: The task's function, decorated or not.
        params: A dict, or an instance of the task's params type.
        files: The folder's input: text or bytes by path, or a folder to copy.
        inputs: By parameter, the same for a folder, or a file's text, bytes or `Path`.
        after: An earlier run, whose branch this one starts from. `files` and `inputs` are then changes.
        fault: `"lost_completion"` loses the first attempt's completion, so that a retry supersedes it.
    """
    task = definition_of(fn)
    runner = CallerRunner([task])
    given = None if params is None else task.params.encode(params)
    places = _places(task, given)
    prefix = places.area.prefix if places.area else ""
    readings = {each.name: each for each in places.inputs}
    if wrong := [name for name in inputs or () if name not in readings]:
        raise UsageError(f"{task.name} has no input {wrong[0]!r}. It has: {', '.join(readings) or 'none'}.")

    async def run() -> TaskRun:
        async with sandbox(fault) as box:
            pins = await box.restore(after._state if after else {})
            for name, reading in readings.items():
                laid = _laid_out(reading, (inputs or {}).get(name))
                if reading.pin:
                    pins |= await box.pinned(reading.pin, *laid)
                else:
                    await box.seed(*laid)
            workspace = workspace_json(MAIN, await box.seed(files, prefix))
            input = {"workspace": workspace, "params": given or {}} | Wishes(pins=pins).input()
            jobs = jobs_here(Loaded((task,)), box.folders, runner)
            workflow = lone_workflow(task, overrides=TIMELESS | {"retryCount": int(bool(fault))})
            status = await run_here(workflow, input, jobs, box.services, observe=box.observe)
            branch, kept = await box.state(pins), status.steps[task.name].up_to_date
            own = visible(branch, prefix) if places.area else {}
            outcome = own, await box.commits(), box.metrics, runner.exception, kept, branch
            return TaskRun(status.state, dict(status.result or {}), status.reason, *outcome)

    return runner.serve(run())


def _places(task: TaskDefinition, params: Json | None) -> Places:
    with suppress(TaskInputError):  # The run itself says so.
        if fields := task.templates.fields():
            return task.templates.fill(params or {}, fields).places
    return task.templates.places


def _laid_out(reading: Reading, given: Files | bytes | None) -> tuple[Files | None, str]:
    """As files, and the key prefix that they go under."""
    if isinstance(given, os.PathLike) and os.path.isfile(given):
        given = Path(given).read_bytes()
    return ({reading.path: given}, "") if isinstance(given, str | bytes) else (given, reading.folder.prefix)
