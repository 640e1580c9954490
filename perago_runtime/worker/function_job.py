"""The job of a task that somebody wrote: fill its folder, call its function, and see what changed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.execution.call import Call, FunctionFailed, Runner
from perago_runtime.execution.launch_folder import file_time, written_since
from perago_runtime.execution.outline import Ask, TaskOutline, check_task_params
from perago_runtime.ports.directions import Directions, idempotency_key
from perago_runtime.ports.orchestrator import Delivery, Json, Run
from perago_runtime.ports.wire import MAX_REASON
from perago_runtime.protocol.attempt import work_in_folder
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.publishing.publish import Product
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.telemetry.task_log import TaskLog
from perago_runtime.threads import in_thread
from perago_runtime.workspace.folders import Folders


@dataclass(frozen=True, slots=True)
class FunctionJob:
    task: TaskOutline
    ask: Ask
    folders: Folders
    runner: Runner
    reads_run = False

    @property
    def uses_store(self) -> bool:
        return self.task.workspace is not None

    @property
    def budget(self) -> PublishBudget | None:
        return self.task.controls.publish_budget

    async def work(self, assignment: Assignment) -> Json:
        if (spec := self.task.workspace) is None:
            return {"result": await assignment.reportable(await self._call(assignment, None))}
        await self.ask(check_task_params, self.task.name, dict(assignment.params))  # Before files are moved.
        produce = partial(self._produce, assignment, spec)
        return await work_in_folder(assignment, spec, produce, code=self.task.code)

    async def _produce(self, assignment: Assignment, spec: WorkspaceSpec, source: Source) -> Product:
        observer = assignment.observer
        filled = self.folders.filled(source, spec, observer, assignment.params)
        folder = await assignment.cleanup.enter_async_context(filled)
        began = file_time()
        try:
            result = await self._call(assignment, str(folder.path))
        except FunctionFailed as failure:
            folder.review_failure(failure.reason)
            raise
        folder.review(result)
        if spec.read_only:
            await folder.check()
            return Product(Edits(), result)
        with observer.phase("compare"):
            edits = await folder.changes()
        if not edits and (stray := await in_thread(lambda: written_since(began, str(folder.path)))):
            observer.event(
                "wrote_elsewhere",
                advice=f"nothing changed in the task's folder, but {stray!r} was written in the folder that "
                "the worker was launched from, which is not published. If the function did that, write to "
                f"`path / {stray!r}` instead.",
            )
        return Product(edits, result)

    async def _call(self, assignment: Assignment, folder: str | None) -> Json:
        directions = assignment.directions
        params = None if directions.no_result else dict(assignment.params)
        context = context_of(assignment.delivery, assignment.run, directions)
        observer, log = assignment.observer, TaskLog(assignment)
        try:
            with observer.phase("function"):
                call = Call(self.task.name, folder, params, context, observer.traceparent())
                return await self.runner.call(call, log)
        except FunctionFailed as failure:
            if failure.traceback or len(failure.describe()) > MAX_REASON:
                log.last_words.append(failure.traceback or failure.describe())
            raise
        finally:
            log.returned()


def context_of(delivery: Delivery, run: Run, directions: Directions) -> dict[str, object]:
    task = delivery.task
    return {
        "task_name": task.name,
        "workflow_id": task.workflow_id,
        "task_id": task.id,
        "retry": task.retry,
        "worker_id": task.worker_id,
        "idempotency_key": directions.idempotency_key or idempotency_key(delivery.key, run.created),
        "cause": directions.cause,
        "step_params": directions.step_params,
    }
