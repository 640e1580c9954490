"""Putting a worker together."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.execution.call import Runner
from perago_runtime.execution.outline import Ask, Outline, outline_of
from perago_runtime.protocol.job import Job
from perago_runtime.threads import in_thread
from perago_runtime.worker.function_job import FunctionJob
from perago_runtime.workspace.folders import Folders


def outlined_jobs(outline: Outline, ask: Ask, folders: Folders, runner: Runner) -> dict[str, Job]:
    tasks = {task.name: task for task in outline.tasks}
    return {name: FunctionJob(task, ask, folders, runner, tasks) for name, task in tasks.items()}


def function_jobs(tasks: Iterable[TaskDefinition], folders: Folders, runner: Runner) -> dict[str, Job]:
    """For code that is in this process."""
    loaded = Loaded(tuple(tasks))
    return outlined_jobs(outline_of(loaded), ask_here(loaded), folders, runner)


def ask_here(loaded: Loaded) -> Ask:
    async def ask(question: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        # An author's validator may block, and must not hold up the leases on this loop.
        return await in_thread(lambda: question(loaded, *args, **options))

    return ask
