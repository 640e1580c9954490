"""The job of a task that somebody wrote: fill its folder, call its function, and see what changed."""

from __future__ import annotations

from dataclasses import dataclass

from perago_runtime.authoring.controls import PublishBudget
from perago_runtime.authoring.specs import WorkspaceSpec
from perago_runtime.backends.threads import in_thread
from perago_runtime.protocol.directions import idempotency_key
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.orchestrator import Json, Orchestrator
from perago_runtime.protocol.publish import Product
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.wire import MAX_REASON
from perago_runtime.worker.call import Call, FunctionFailed, Runner
from perago_runtime.worker.launch_folder import file_time, written_since
from perago_runtime.worker.outline import Ask, TaskOutline, check_task_params
from perago_runtime.worker.task_log import TaskLog
from perago_runtime.workspace.folders import Folders


@dataclass(frozen=True, slots=True)
class FunctionJob:
    task: TaskOutline
    ask: Ask
    folders: Folders
    runner: Runner
    orchestrator: Orchestrator

    @property
    def workspace(self) -> WorkspaceSpec | None:
        return self.task.workspace

    @property
    def uses_store(self) -> bool:
        return self.workspace is not None

    @property
    def budget(self) -> PublishBudget | None:
        return self.task.controls.publish_budget

    @property
    def code(self) -> str | None:
        return self.task.code

    async def validate(self, params: Json) -> None:
        if self.workspace:  # With no files to move, the call itself is soon enough.
            await self.ask(check_task_params, self.task.name, dict(params))

    async def produce(self, assignment: Assignment) -> Product:
        spec, source, observer = self.workspace, assignment.source, assignment.observer
        if spec is None or source is None:
            return Product(Edits(), await self._call(assignment, None))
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
        context = context_of(assignment)
        observer, log = assignment.observer, TaskLog(self.orchestrator, assignment)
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


def context_of(assignment: Assignment) -> dict[str, object]:
    delivery, task, directions = assignment.delivery, assignment.delivery.task, assignment.directions
    return {
        "task_name": task.name,
        "workflow_id": task.workflow_id,
        "task_id": task.id,
        "retry": task.retry,
        "worker_id": task.worker_id,
        "idempotency_key": directions.idempotency_key
        or idempotency_key(delivery.key, assignment.run.created),
        "cause": directions.cause,
        "step_params": directions.step_params,
    }
