"""The job of a task that somebody wrote: fill its folder, call its function, and see what changed."""

from __future__ import annotations

from dataclasses import dataclass

from perago_runtime.authoring.controls import PublishBudget
from perago_runtime.authoring.specs import WorkspaceSpec
from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.backends.threads import in_thread
from perago_runtime.protocol.directions import idempotency_key
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.orchestrator import Json, Orchestrator
from perago_runtime.protocol.publish import Product
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.wire import MAX_REASON
from perago_runtime.worker.call import Call, FunctionFailed, Runner
from perago_runtime.worker.task_log import TaskLog
from perago_runtime.workspace.folders import Folders


@dataclass(frozen=True, slots=True)
class FunctionJob:
    definition: TaskDefinition
    folders: Folders
    runner: Runner
    orchestrator: Orchestrator

    @property
    def workspace(self) -> WorkspaceSpec | None:
        return self.definition.workspace

    @property
    def uses_store(self) -> bool:
        return self.workspace is not None

    @property
    def budget(self) -> PublishBudget | None:
        return self.definition.controls.publish_budget

    async def validate(self, params: Json) -> None:
        # An author's validator may block, and must not hold up the leases on this loop.
        await in_thread(lambda: self.definition.params.decode(params))

    async def produce(self, assignment: Assignment) -> Product:
        spec, source, observer = self.workspace, assignment.source, assignment.observer
        if spec is None or source is None:
            return Product(Edits(), await self._call(assignment, None))
        folder = await assignment.cleanup.enter_async_context(self.folders.filled(source, spec, observer))
        result = await self._call(assignment, str(folder.path))
        if spec.read_only:
            return Product(Edits(), result)
        with observer.phase("compare"):
            return Product(await folder.changes(), result)

    async def _call(self, assignment: Assignment, folder: str | None) -> Json:
        directions = assignment.directions
        params = None if directions.no_result else dict(assignment.params)
        context = context_of(assignment)
        observer, log = assignment.observer, TaskLog(self.orchestrator, assignment)
        try:
            with observer.phase("function"):
                call = Call(self.definition.name, folder, params, context, observer.traceparent())
                return await self.runner.call(call, log)
        except FunctionFailed as failure:
            if failure.traceback or len(failure.describe()) > MAX_REASON:
                await log.write(failure.traceback or failure.describe())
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
