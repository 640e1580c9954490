"""The job of a task that somebody wrote: fill its folder, call its function, and see what changed."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.places.filling import Filled, check_apart
from perago_runtime.authoring.places.templates import Places
from perago_runtime.errors import PeragoError
from perago_runtime.execution.call import Call, FunctionFailed, Runner
from perago_runtime.execution.launch_folder import file_time, written_since
from perago_runtime.execution.outline import Ask, fill_parts, fill_task
from perago_runtime.ports import wire
from perago_runtime.ports.directions import Directions, idempotency_key
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Delivery, Json, Run
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.wishes import Wishes
from perago_runtime.protocol.attempt import work_in_folder
from perago_runtime.protocol.derived.inputs import Reader, pins_for, stamped_inputs
from perago_runtime.protocol.derived.part import (
    Made,
    Part,
    check_room,
    claim_of,
    derive,
    look_up,
)
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.batch import Turn, work_on_batch
from perago_runtime.protocol.maps.earlier import EarlierSteps
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.maps.plan import Fill
from perago_runtime.protocol.publishing.publish import Product
from perago_runtime.protocol.source import Source
from perago_runtime.telemetry.task_log import TaskLog
from perago_runtime.threads import in_thread
from perago_runtime.worker.desk import Desk
from perago_runtime.workspace.folders import Folders

_FILLED_AT_ONCE = 1000


@dataclass(frozen=True, slots=True)
class FunctionJob:
    task: TaskOutline
    ask: Ask
    folders: Folders
    runner: Runner
    others: Mapping[str, TaskOutline]
    """All of this worker's tasks."""
    reads_run = False

    @property
    def uses_store(self) -> bool:
        return bool(self.task.workspace or self.task.places.inputs)

    @property
    def budget(self) -> PublishBudget | None:
        return self.task.controls.publish_budget

    async def work(self, assignment: Assignment) -> Json:
        task = self.task
        if assignment.directions.batch:
            return await work_on_batch(assignment, self, parts_filler(self.ask))
        if not self.uses_store:
            return {"result": await assignment.reportable(await self._call(assignment, None, {}))}
        own = wire.read_workspace(assignment.input).location if task.workspace else None
        params = wire.params_or_none(assignment.input)
        part = Part(await self.ask(fill_task, task.name, params, str(own) if own else None))
        places = part.filled.places
        pins = await pins_for(assignment, places.inputs, own)
        produce = partial(self._produce, assignment, part, pins)
        if task.workspace is None:
            return {"result": await assignment.reportable((await produce(None)).result)}
        spec = task.workspace.at(places.area) if places.area else task.workspace
        claim, inputs = claim_of([spec.area], derived=spec.derived), stamped_inputs(places.inputs, pins)
        return await work_in_folder(assignment, spec, produce, claim=claim, code=task.code, inputs=inputs)

    @asynccontextmanager
    async def desk(
        self, assignment: Assignment, source: Source | None, parts: Sequence[Part]
    ) -> AsyncIterator[_Calls]:
        async with AsyncExitStack() as cleanup:
            desk = Desk(
                self.task, self.folders, assignment.services.store, source, assignment.observer, cleanup
            )
            await desk.prepare(parts)
            yield _Calls(self, assignment, desk, TaskLog(assignment))
            await desk.check()

    async def _produce(
        self, assignment: Assignment, part: Part, pins: dict[str, str], source: Source | None
    ) -> Product:
        store, derived = assignment.services.store, self.task.is_derived
        await look_up([part], reader := Reader(store, source, pins), derived=derived, with_results=True)
        check_room(part, reader, derived=derived)
        desk = Desk(self.task, self.folders, store, source, assignment.observer, assignment.cleanup)
        make = partial(self._make, assignment, desk, part)
        if derived:
            check = partial(earlier_steps(assignment, self.task, self.others, self.ask).check, [part], source)
            return await derive(assignment, self.task, part, reader, check, make)
        made = await make()
        return Product(made.edits, made.result)

    async def _make(self, assignment: Assignment, desk: Desk, part: Part) -> Made:
        began = file_time()
        made = await desk.make(part, assignment.params, partial(self._call, assignment))
        is_idle = self.task.publishes and not made.edits and not self.task.is_derived
        if is_idle and (stray := await in_thread(lambda: written_since(began, str(desk.path)))):
            assignment.observer.event(
                "wrote_elsewhere",
                advice=f"nothing changed in the task's folder, but {stray!r} was written in the folder that "
                "the worker was launched from, which is not published. If the function did that, write to "
                f"`path / {stray!r}` instead.",
            )
        return made

    async def _call(self, assignment: Assignment, folder: str | None, inputs: dict[str, str | None]) -> Json:
        directions = assignment.directions
        params = None if directions.no_result else wire.params_or_none(assignment.input)
        context = context_of(assignment.delivery, assignment.run, directions, assignment.wishes)
        observer, log = assignment.observer, TaskLog(assignment)
        try:
            with observer.phase("function"):
                call = Call(self.task.name, folder, params, context, observer.traceparent(), inputs)
                return await self.runner.call(call, log)
        except FunctionFailed as failure:
            if failure.traceback or len(failure.describe()) > wire.MAX_REASON:
                log.last_words.append(failure.traceback or failure.describe())
            raise
        finally:
            log.returned()


@dataclass(frozen=True, slots=True)
class _Calls:
    """Those of a batch's parts."""

    job: FunctionJob
    assignment: Assignment
    desk: Desk
    log: TaskLog

    async def make(self, turn: Turn) -> Made:
        assignment, job = self.assignment, self.job
        context = context_of(assignment.delivery, assignment.run, assignment.directions, assignment.wishes)
        context.update(turn.context)
        self.log.begin(turn.label)

        async def call(folder: str | None, inputs: dict[str, str | None]) -> Json:
            with assignment.observer.phase("part"):
                trace = assignment.observer.traceparent()
                return await job.runner.call(
                    Call(job.task.name, folder, dict(turn.params), context, trace, inputs), self.log
                )

        return await self.desk.make(turn.part, turn.params, call)

    async def log_failure(self, heading: str, error: PeragoError) -> None:
        words = error.traceback if isinstance(error, FunctionFailed) else ""
        await self.log.write(heading + "\n".join([*self.log.last_words, words.rstrip() or error.describe()]))


def parts_filler(ask: Ask, planning: TaskOutline | None = None, location: Location | None = None) -> Fill:
    """For `planning` a task's map, it also refuses parts that overlap."""

    async def fill(order: MapOrder, parts: list[dict[str, Any]]) -> list[Filled | str]:
        found: list[Filled | str] = []
        for at in range(0, len(parts), _FILLED_AT_ONCE):
            some = parts[at : at + _FILLED_AT_ONCE]
            found += await ask(fill_parts, order.task, order.params or {}, some, bool(order.pattern))
        if planning and planning.publishes:
            places = [each.places if isinstance(each, Filled) else Places() for each in found]
            derived, own = planning.is_derived, str(location) if location else None
            await in_thread(lambda: check_apart(places, parts, derived=derived, location=own))
        return found

    return fill


def earlier_steps(
    assignment: Assignment, task: TaskOutline, others: Mapping[str, TaskOutline], ask: Ask
) -> EarlierSteps:
    def fill(name: str, params: Json) -> Awaitable[Filled]:
        return ask(fill_task, name, dict(params))

    return EarlierSteps(assignment, task, others, fill, parts_filler(ask))


def context_of(delivery: Delivery, run: Run, directions: Directions, wishes: Wishes) -> dict[str, object]:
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
        "labels": dict(wishes.labels),
    }
