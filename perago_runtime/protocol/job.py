"""What an attempt gives the job that does its work."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from random import Random
from typing import Any, Literal, Protocol

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.ports import payloads, wire
from perago_runtime.ports.directions import Directions, OnAdvance, read_directions
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import (
    NOTES,
    Completed,
    Delivery,
    Json,
    Orchestrator,
    Outcome,
    Released,
    Run,
)
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.stamp import Kind, Stamp, area_fields, params_digest
from perago_runtime.ports.store import Repository, Store
from perago_runtime.ports.wishes import Wishes, wishes_of
from perago_runtime.protocol.permission.attempt_fence import RunReader, predecessor
from perago_runtime.protocol.permission.permit import AttemptPermit
from perago_runtime.protocol.publishing.classify import Intent
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.publish import Publisher
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.source import Source


@dataclass
class Services:
    """What all of a worker's attempts share."""

    store: Store
    orchestrator: Orchestrator
    fence: HeadFence = field(default_factory=HeadFence)
    random: Random = field(default_factory=Random)
    store_is_down: Callable[[], Awaitable[bool]] | None = None
    """Given by a worker that holds tasks back during an outage. One that it broke is then handed back."""

    @cached_property
    def runs(self) -> RunReader:
        return RunReader(self.orchestrator)


@dataclass(frozen=True)
class Assignment:
    run: Run
    """Unless the job `reads_run`, the records of other tasks may be out of date."""
    input: Json
    params: Json
    directions: Directions
    permit: AttemptPermit
    services: Services
    cleanup: AsyncExitStack
    """Unwinds after the report. The product's files must last until then."""
    on_failure: list[Callable[[], Awaitable[None]]]
    """What a job puts here is done before a failure is reported. It must not raise."""
    notes: dict[str, Any]
    """The newest that any delivery of this step has left. They go with whatever is reported."""
    wishes: Wishes

    @classmethod
    async def read(
        cls, run: Run, permit: AttemptPermit, services: Services, cleanup: AsyncExitStack
    ) -> Assignment:
        # In a poll's reply Conductor replaces `${workflow.secrets.X}` even inside users' own text.
        polled = permit.delivery.task
        stored = polled if permit.delivery.uses_secrets else next(t for t in run.tasks if t.id == polled.id)
        task = await permit.patiently(lambda: payloads.as_meant(services.orchestrator, run, stored))
        params, directions = wire.read_params(task), read_directions(task.input)
        notes = next((dict(each.notes) for each in reversed(run.attempts(task.reference)) if each.notes), {})
        if directions.format > 1 and not run.name.endswith(".rollback"):  # It has `force` and the pins.
            run = await permit.patiently(lambda: payloads.with_its_input(services.orchestrator, run))
        wishes = await permit.patiently(lambda: wishes_of(run, services.orchestrator))
        return cls(run, task.input, params, directions, permit, services, cleanup, [], notes, wishes)

    @property
    def is_first(self) -> bool:
        """Whether no merge of this step can be on its way: any delivery before ours only handed it back."""
        task = self.delivery.task
        return self.delivery.is_first or (
            task.retry_of is None and task.notes.get("first") == task.poll_count - 1
        )

    def noted(self, outcome: Outcome) -> Outcome:
        notes = {name: value for name, value in self.notes.items() if name != "first"}
        if not notes:
            return outcome
        if isinstance(outcome, Completed):
            return Completed({**outcome.output, NOTES: notes})
        if isinstance(outcome, Released) and self.is_first:
            notes["first"] = self.delivery.task.poll_count
        return replace(outcome, notes=notes)

    @property
    def delivery(self) -> Delivery:
        return self.permit.delivery

    @property
    def observer(self) -> Observer:
        return self.permit.observer

    async def reportable(self, result: Json, *, recorded: bool = False) -> Json:
        """Refuse, before anything is staged, a result that could not be reported or stamped."""
        if payloads.is_doubtful(wire.check_result(result, recorded=recorded)):
            orchestrator, task = self.services.orchestrator, replace(self.delivery.task, input=self.input)
            await self.permit.patiently(lambda: payloads.check_indexable(orchestrator, task, result))
        return result

    def scratch(self, repository: Repository) -> Scratch:
        task = self.delivery.task
        owner = PrivateBranch("stage", task.id, task.updated // 1000)
        return Scratch(
            repository, owner, self.cleanup, self.services.random, self.observer, self.wishes.labels
        )

    def publisher(
        self,
        source: Source,
        area: Area,
        on_advance: OnAdvance,
        *,
        on_retry: Literal["supersede", "reuse"] = "supersede",
        claim: Claim | None = None,
        message: str | None = None,
        kind: Kind = "publish",
        **stamped: Any,
    ) -> Publisher:
        """It publishes under this attempt's lease and fences. `stamped` are more fields of the stamp."""
        delivery, task = self.delivery, self.delivery.task
        stamp = Stamp(
            *(kind, delivery.key, source.commit),
            workflow=delivery.workflow,
            workflow_id=task.workflow_id,
            task_id=task.id,
            retry=task.retry,
            scheduled=task.scheduled,
            worker=task.worker_id,
            params_sha256=params_digest(self.params),
            **{"task": task.name} | area_fields(area) | stamped,
        )
        earlier, link = predecessor(self.run, task), self.services.orchestrator.link(task.workflow_id)
        intent = Intent(source.location, stamp, on_retry, on_advance, earlier, message, link, claim)
        return Publisher(intent, self.permit, self.services.fence, self.scratch(source.repository))


class Job(Protocol):
    @property
    def uses_store(self) -> bool:
        """Whether it cannot work while the store is down."""

    @property
    def reads_run(self) -> bool:
        """Whether it goes by what the run's other tasks have done."""

    @property
    def budget(self) -> PublishBudget | None: ...

    async def work(self, assignment: Assignment) -> Json:
        """Returns the task's output. Cancellation must stop the work."""
