"""Running one task in a test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.execution.caller import CallerRunner
from perago_runtime.ports.wire import workspace_json
from perago_runtime.testing.faults import Fault
from perago_runtime.testing.sandbox import MAIN, Files, sandbox
from perago_runtime.upkeep.history import HistoryEntry
from perago_runtime.worker.assembly import function_jobs
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.runs.local import run_here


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
    """

    state: str
    result: dict[str, Any]
    reason: str | None
    files: dict[str, bytes] = field(repr=False)
    commits: list[HistoryEntry] = field(repr=False)
    metrics: list[Measurement] = field(repr=False)
    exception: BaseException | None = field(repr=False)


def run_task(
    fn: Callable[..., Any], params: object = None, *, files: Files | None = None, fault: Fault | None = None
) -> TaskRun:
    """Run a task as a worker would, but on this thread, so that breakpoints and patches work.

    Args:
        fn: The task's function, decorated or not.
        params: A dict, or an instance of the task's params type.
        files: The folder's input: text or bytes by path, or a folder to copy.
        fault: `"lost_completion"` loses the first attempt's completion, so that a retry supersedes it.
    """
    task = definition_of(fn)
    runner = CallerRunner([task])
    prefix = task.workspace.key_prefix if task.workspace else ""
    # No hard timeouts, since a person may be standing at a breakpoint.
    controls = {
        "retryCount": int(bool(fault)),
        "retryDelaySeconds": 0,
        "timeoutSeconds": 0,
        "totalTimeoutSeconds": 0,
    }

    async def run(given: object) -> TaskRun:
        async with sandbox(fault) as box:
            input = {"workspace": workspace_json(MAIN, await box.seed(files, prefix)), "params": given}
            jobs = function_jobs([task], box.folders, runner)
            workflow = lone_workflow(task, overrides=controls)
            status = await run_here(workflow, input, jobs, box.services, observe=box.observe)
            outcome = await box.files(prefix), await box.commits(), box.metrics, runner.exception
            return TaskRun(status.state, dict(status.result or {}), status.reason, *outcome)

    return runner.serve(run(None if params is None else task.params.encode(params)))
