"""The jobs that serve some code: one for each task, and one for each workflow's built-in tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.execution.call import Runner
from perago_runtime.execution.outline import Ask, Outline, outline_of
from perago_runtime.protocol.job import Job
from perago_runtime.threads import in_thread
from perago_runtime.worker.function_job import FunctionJob
from perago_runtime.workflows.builtin.job import BuiltinJob
from perago_runtime.workflows.compiler.constructs import builtin_name
from perago_runtime.workspace.folders import Folders


def jobs_of(outline: Outline, ask: Ask, folders: Folders, runner: Runner) -> dict[str, Job]:
    tasks = {task.name: task for task in outline.tasks}
    own = {name: FunctionJob(task, ask, folders, runner, tasks) for name, task in tasks.items()}
    ours = {builtin_name(flow.name): BuiltinJob(ask, flow.uses_store, tasks) for flow in outline.workflows}
    return {**own, **ours}


def jobs_here(loaded: Loaded, folders: Folders, runner: Runner) -> dict[str, Job]:
    """For code that is in this process."""

    async def ask(question: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        # An author's validator may block, and must not hold up the leases on this loop.
        return await in_thread(lambda: question(loaded, *args, **options))

    return jobs_of(outline_of(loaded), ask, folders, runner)
