"""A share of a map's parts: calling them one by one, and committing their work off the branch."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from perago_runtime.authoring.declaring.taskdef import retry_delay
from perago_runtime.authoring.places.filling import label
from perago_runtime.errors import NotFound, PeragoError, StaleAttempt, Unauthorized, Unavailable
from perago_runtime.ports import wire
from perago_runtime.ports.clock import now
from perago_runtime.ports.directions import idempotency_key
from perago_runtime.ports.orchestrator import NOTES, OPEN_RUN, Json, NotYet, Run, TaskRecord
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import CommitId
from perago_runtime.ports.wishes import wishes_of
from perago_runtime.protocol.derived.inputs import Given, Reader, pins_of
from perago_runtime.protocol.derived.part import Made, Part, store
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.notes import BatchOrder, Progress
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.maps.plan import Fill, fingerprint
from perago_runtime.protocol.maps.stored import Ticket, Tickets, read_tickets
from perago_runtime.protocol.permission.budget import BudgetSpent, ShuttingDown
from perago_runtime.protocol.source import Source, pinned

STINT_SECONDS = 15.0
"""After so long a batch commits what it has, and lets any slot go on. It is all that a kill can cost."""
WATCH_SECONDS = 5.0
_FIRST_HELPING, _LARGEST_HELPING = 64, 256
"""How many parts have their files fetched, and sent, together."""
_HELD_FOLDERS = 16
"""The same where each has a folder from the cache, which takes two file descriptors."""


@dataclass(frozen=True, slots=True)
class Turn:
    """One call of a part."""

    part: Part
    label: str
    params: Json
    context: Json


class Desk(Protocol):
    async def make(self, turn: Turn) -> Made:
        """Its files last as long as the desk."""

    async def log_failure(self, heading: str, error: PeragoError) -> None: ...


class Function(Protocol):
    """A task's code, as a batch needs it."""

    @property
    def task(self) -> TaskOutline: ...

    def desk(
        self, assignment: Assignment, source: Source | None, parts: Sequence[Part]
    ) -> AbstractAsyncContextManager[Desk]:
        """It may fetch the inputs of all these parts at once."""


async def work_on_batch(assignment: Assignment, function: Function, fill: Fill) -> Json:
    order = BatchOrder.model_validate(assignment.directions.batch)
    assignment.delivery.task.output.get(NOTES)  # Raises if Conductor has moved the notes out of reach.
    async with _while_wanted(assignment, order) as parent:
        wishes = await wishes_of(parent, assignment.services.orchestrator)
        await _Stint(replace(assignment, wishes=wishes), order, parent, function, fill).run()
    return {}


def part_context(run: Run, lead: TaskRecord, part: int) -> dict[str, object]:
    """How a part's `TaskContext` differs from its batch's. Its key is the same in every round."""
    key = idempotency_key(f"{run.id}/{lead.reference}/{part}", run.created)
    return {"workflow_id": run.id, "idempotency_key": key}


class _Stint:
    """One delivery's work."""

    def __init__(
        self, assignment: Assignment, order: BatchOrder, parent: Run, function: Function, fill: Fill
    ) -> None:
        self._assignment, self._batch, self._parent = assignment, order, parent
        self._function, self._task, self._fill = function, function.task, fill
        self._lead = next(task for task in parent.tasks if task.id == order.lead)
        self._order = MapOrder.model_validate(wire.read_params(self._lead))
        self._progress = Progress.model_validate(assignment.notes)
        workspace = self._lead.input.get("workspace")
        self._source = pinned(assignment.services.store, workspace) if workspace else None
        self._branch: str | None = None
        self._ends = now() + STINT_SECONDS

    async def run(self) -> None:
        progress, source, batch = self._progress, self._source, self._batch
        tickets = Tickets(parts={}, pins=pins_of(self._parent))
        if source and batch.plan:
            tickets = await read_tickets(source.repository, batch.plan, batch.number)
        reader, helping = Reader(self._assignment.services.store, source, tickets.pins), _FIRST_HELPING
        most = _HELD_FOLDERS if self._task.places.area and not self._task.is_derived else _LARGEST_HELPING
        while (left := self._left()) and not self._is_over():
            await self._serve(left[: min(helping, most)], tickets, reader)
            helping = _LARGEST_HELPING
        if source and self._branch:
            progress.commit = await self._assignment.scratch(source.repository).commit(self._branch)
        wait = 0 if self._left() else None
        if wait is None and progress.again:
            wait = retry_delay(self._order.taskdef, progress.retry)
            progress.again, progress.retry = set(), progress.retry + 1
        progress.trouble = progress.trouble if wait is not None else None
        notes = await self._assignment.reportable(progress.to_json())
        self._assignment.notes.clear()
        self._assignment.notes.update(notes)
        if wait is not None:
            raise NotYet(wait)

    def _left(self) -> list[int]:
        progress = self._progress
        return sorted(self._batch.parts - progress.done - progress.failed - progress.again)

    def _is_over(self) -> bool:
        return now() >= self._ends or self._assignment.permit.is_draining

    async def _serve(self, numbers: Sequence[int], tickets: Tickets, reader: Reader) -> None:
        turns, work = await self._turns(numbers, tickets, reader), dict[int, tuple[Part, Made]]()
        async with self._function.desk(
            self._assignment, self._source, [t.part for t in turns.values()]
        ) as desk:
            for at, turn in turns.items():
                try:
                    await self._complete(turn.part, tickets.parts.get(at), reader)
                    work[at] = turn.part, await self._call(desk, turn)
                except (Unavailable, Unauthorized, ShuttingDown, StaleAttempt):
                    raise
                except PeragoError as error:
                    await self._failed(at, turn.label, error, desk)
                if self._is_over():
                    break
            await self._keep(work, tickets.map)

    async def _turns(self, numbers: Sequence[int], tickets: Tickets, reader: Reader) -> dict[int, Turn]:
        order, parent, turns = self._order, self._parent, {}
        listed = [] if order.pattern else order.listed()
        fields = [(tickets.parts[at].fields or {}) if order.pattern else listed[at] for at in numbers]
        for at, own, filled in zip(numbers, fields, await self._fill(order, fields), strict=True):
            ticket = tickets.parts.get(at)
            if isinstance(filled, str) or (ticket and ticket.fingerprint != fingerprint(filled)):
                raise PeragoError(
                    f"This worker's {order.task} would take other params or files for the part {label(own)} "
                    "than the map's plan has. Let a deploy finish, and retry. Params must be the same each "
                    "time they are read, so give them no default such as the time.",
                    code="code_changed",
                )
            known = ticket.inputs if ticket else {}
            given = [
                Given(e, *reader.place(e.pin), known[e.name]) for e in filled.places.inputs if e.name in known
            ]
            context = part_context(parent, self._lead, at) | {"retry": self._progress.retry}
            turns[at] = Turn(Part(filled, given), label(own), {**(order.params or {}), **own}, context)
        return turns

    async def _complete(self, part: Part, ticket: Ticket | None, reader: Reader) -> None:
        """List what the plan had no room for."""
        known, derived = {each.reading: each for each in part.given}, self._task.is_derived
        if missing := [each for each in part.filled.places.inputs if each not in known]:
            await reader.load(missing, derived=derived)
            part.given = [known.get(each) or reader.given(each) for each in part.filled.places.inputs]
        part.record = ticket.record if ticket else None
        if ticket and ticket.owned is not None:
            part.owned = ticket.owned
        elif derived:
            await reader.listing().load(part.area.starts())
            part.owned = reader.listing().of(part.area)

    async def _call(self, desk: Desk, turn: Turn) -> Made:
        taskdef = self._order.taskdef
        limits = [
            seconds for name in ("timeoutSeconds", "totalTimeoutSeconds") if (seconds := taskdef.get(name))
        ]
        limit = min(limits) if limits and taskdef.get("timeoutPolicy") != "ALERT_ONLY" else None
        try:
            async with asyncio.timeout(limit) as timeout:
                made = await desk.make(turn)
        except TimeoutError:
            if not timeout.expired():
                raise
            raise BudgetSpent(
                f"The part ran past its limit of {limit} s, and was stopped. Raise that limit."
            ) from None
        wire.check_result(made.result, recorded=False)
        return made

    async def _failed(self, at: int, label: str, error: PeragoError, desk: Desk) -> None:
        progress, taskdef, task = self._progress, self._order.taskdef, self._assignment.delivery.task
        progress.failing_since = progress.failing_since or task.updated
        in_time = (task.updated - progress.failing_since) / 1000 < (
            taskdef.get("totalTimeoutSeconds") or 2**31
        )
        is_retried = not error.terminal and in_time and progress.retry < taskdef.get("retryCount", 0)
        self._assignment.observer.event("part_failed", part=label, cause=error.describe(), again=is_retried)
        if is_retried:
            tries = f"try {progress.retry + 1} of {taskdef['retryCount'] + 1}"
            is_named = progress.put_off(at, label, f"{error.describe()} (That was {tries}.)", task.id)
        else:
            is_named = progress.fail(at, label, error.describe(), task.id)
        if is_named:
            await desk.log_failure(f"The part {wire.storable(label)}:\n", error)

    async def _keep(self, work: Mapping[int, tuple[Part, Made]], map: str | None) -> None:
        progress, task, source = self._progress, self._task, self._source
        if not work:
            return
        if source and task.publishes and (task.is_derived or any(made.edits for _, made in work.values())):
            scratch = self._assignment.scratch(source.repository)
            with self._assignment.observer.phase("stage"):
                self._branch = self._branch or await scratch.branch(
                    CommitId(progress.commit or source.commit)
                )
                await store(source.repository, self._branch, task, list(work.values()), map)
        is_one_code = not progress.done or progress.code == task.identity
        progress.code, progress.source = (task.identity, task.code) if is_one_code else (None, None)
        progress.done |= work.keys()
        if self._order.results:
            progress.results |= {at: dict(made.result) for at, (_, made) in work.items()}


@asynccontextmanager
async def _while_wanted(assignment: Assignment, order: BatchOrder) -> AsyncIterator[Run]:
    """Gives the map's own run, and watches it: Conductor does not know that the round belongs to it."""
    orchestrator, permit = assignment.services.orchestrator, assignment.permit
    over = StaleAttempt("The run that this batch is for has ended.")

    async def end_round() -> None:
        await orchestrator.terminate(assignment.run.id, f"cancelled: {over.reason}")

    async def watch() -> None:
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            with suppress(PeragoError):
                if await orchestrator.run_status(order.run) not in OPEN_RUN:
                    await end_round()
                    return permit.withdrawn.ring(over)

    parent: Any = None
    with suppress(NotFound):
        parent = await permit.patiently(lambda: orchestrator.run(order.run))
    if not (parent and parent.status in OPEN_RUN and any(task.id == order.lead for task in parent.tasks)):
        await end_round()
        raise over
    watching = asyncio.create_task(watch())
    try:
        yield parent
    finally:
        watching.cancel()
