"""Putting a worker together."""

from __future__ import annotations

from collections.abc import Iterable

from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.protocol.attempt import Services
from perago_runtime.protocol.job import Job
from perago_runtime.worker.call import Runner
from perago_runtime.worker.function_job import FunctionJob
from perago_runtime.workspace.folders import Folders


def function_jobs(
    tasks: Iterable[TaskDefinition], services: Services, folders: Folders, runner: Runner
) -> dict[str, Job]:
    return {task.name: FunctionJob(task, folders, runner, services.orchestrator) for task in tasks}
