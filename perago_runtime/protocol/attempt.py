"""One attempt at a task, from its delivery to its report."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from itertools import count
from random import Random
from typing import TypeVar

from perago_runtime.authoring.specs import WorkspaceSpec
from perago_runtime.errors import PeragoError, StaleAttempt, Unauthorized, Unavailable
from perago_runtime.protocol import payloads, wire
from perago_runtime.protocol.alarm import Alarm
from perago_runtime.protocol.attempt_fence import current_run, predecessor
from perago_runtime.protocol.budget import Budget, BudgetSpent, ShuttingDown, Window
from perago_runtime.protocol.classify import Intent
from perago_runtime.protocol.clock import back_off, now
from perago_runtime.protocol.directions import read_directions
from perago_runtime.protocol.head_fence import HeadFence
from perago_runtime.protocol.job import Assignment, Job
from perago_runtime.protocol.lease import Lease
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import (
    Completed,
    Delivery,
    Json,
    NotYet,
    Orchestrator,
    Outcome,
    Released,
    Run,
    TaskRecord,
)
from perago_runtime.protocol.private_branches import PrivateBranch
from perago_runtime.protocol.publish import Product, Publication, Publisher
from perago_runtime.protocol.report import report
from perago_runtime.protocol.scratch import Scratch
from perago_runtime.protocol.source import Source, pin
from perago_runtime.protocol.stamp import Stamp, params_digest
from perago_runtime.protocol.store import Store

T = TypeVar("T")

PATIENCE = 120.0
"""The longest wait, in seconds, for an orchestrator that does not answer before a merge."""


@dataclass(frozen=True, slots=True)
class Services:
    """What all of a worker's attempts share."""

    store: Store
    orchestrator: Orchestrator
    fence: HeadFence = field(default_factory=HeadFence)
    random: Random = field(default_factory=Random)
    store_is_down: Callable[[], Awaitable[bool]] | None = None
    """Given by a worker that holds tasks back during an outage. One that it broke is then handed back."""


class Attempt:
    def __init__(self, delivery: Delivery, job: Job, services: Services, observer: Observer) -> None:
        self.delivery = delivery
        self._job = job
        self._services = services
        self._observer = observer
        self._lease = Lease(services.orchestrator, delivery, observer)
        self._budget = Budget(job.budget, delivery.response_timeout)
        self._alarm = Alarm()
        self._too_late_to_publish = Alarm()
        self._cleanup = AsyncExitStack()
        self._publisher: Publisher | None = None
        self._on_failure: list[Callable[[], Awaitable[None]]] = []

    async def run(self) -> Outcome | None:
        """Returns what was reported: nothing if the attempt went stale or could not be reported."""
        async with self._cleanup:
            async with self._lease.kept(self._budget.heartbeat_interval, on_lost=self._alarm.ring):
                outcome = await self._outcome()
            return None if outcome is None else await self._report(outcome)

    def drain(self, *, at_once: bool = False) -> float:
        """The worker is stopping: finish within the shutdown grace, or hand the task back.

        Returns the seconds of grace.
        """
        grace = 0.0 if at_once else self._budget.settings.worker_shutdown_grace_seconds
        self._budget.end_by(now() + grace, "the shutdown grace", ShuttingDown)
        reserve = min(self._budget.need(grace).completion, grace / 2)
        cause = ShuttingDown(f"The worker had {grace:g} s to shut down.")
        self._alarm.ring_at(now() + grace - reserve, cause)
        # Work that ends after this could not be published, so another worker had better start it now.
        if (least := self._budget.need(0.0).total) > reserve:
            self._too_late_to_publish.ring_at(now() + grace - least, cause)
        return grace

    async def check(self) -> Run:
        """The attempt fence."""
        with self._observer.phase("fence"):
            return await self._patiently(lambda: current_run(self._services.orchestrator, self.delivery))

    async def reserve(self) -> Window:
        return await self._patiently(lambda: self._budget.reserve(self._lease))

    async def _patiently(self, ask: Callable[[], Awaitable[T]]) -> T:
        """No answer from the orchestrator means no merge, but the work is worth a wait for one."""
        give_up = now() + min(self._lease.left, PATIENCE)
        for tries in count():
            try:
                return await ask()
            except Unavailable:
                if now() >= give_up:
                    raise
            await back_off(tries, self._services.random, longest=2.0)
        raise AssertionError("unreachable")

    async def _outcome(self) -> Outcome | None:
        try:
            async with self._alarm.armed():
                return Completed(await self._output())
        except NotYet as wait:
            return Released(wait.seconds)
        except Exception as error:
            self._observer.failure(error)
            for last_words in () if isinstance(error, ShuttingDown) else self._on_failure:
                await last_words()
            match error:
                case StaleAttempt():
                    return None
                case ShuttingDown() if not self._has_merged:
                    return Released()
                case Unavailable() | Unauthorized() if not self._has_merged and await self._is_outage():
                    return Released()
                case PeragoError():
                    return wire.failure(error)
                case _:
                    return wire.failure(PeragoError(f"{error!r}. The worker's log has the traceback."))

    async def _output(self) -> Json:
        run = await self.check()
        self._set_deadlines(run)
        stored = self._with_stored_input(run)
        task = await self._patiently(lambda: payloads.as_meant(self._services.orchestrator, run, stored))
        params = wire.read_params(task)
        await self._job.validate(params)
        directions = read_directions(task.input)
        assignment = Assignment(self.delivery, run, params, None, self._cleanup, self._observer, directions)
        self._on_failure = assignment.on_failure
        if (spec := self._job.workspace) is None:
            product = await self._produce(replace(assignment, publisher=self._lend_publisher))
            folder = {} if product.workspace is None else {"workspace": product.workspace}
            return {**folder, "result": product.result}

        source = await pin(self._services.store, wire.read_workspace(task.input), writes=not spec.read_only)
        assignment = replace(assignment, source=source)
        if spec.read_only:
            done = Publication(source.commit, (await self._produce(assignment)).result)
        else:
            done = await self._write(assignment, source, spec)
        return {"workspace": wire.workspace_json(source.location, done.commit), "result": done.result}

    async def _write(self, assignment: Assignment, source: Source, spec: WorkspaceSpec) -> Publication:
        self._publisher = publisher = self._make_publisher(assignment, source, spec)
        if not await publisher.needs_work():
            return await publisher.publish(None)
        async with self._too_late_to_publish.armed():
            product = await self._produce(assignment, recorded=spec.on_retry == "reuse")
        # Any other attempt publishes even an empty commit: moving the head is what shuts out an earlier
        # attempt whose merge is still on its way.
        if not product.change and self.delivery.is_first and not await publisher.has_published():
            return Publication(source.commit, product.result)
        return await publisher.publish(product)

    async def _produce(self, assignment: Assignment, *, recorded: bool = False) -> Product:
        product = await self._job.produce(assignment)
        if payloads.is_doubtful(wire.check_result(product.result, recorded=recorded)):
            orchestrator, run = self._services.orchestrator, assignment.run
            task = self._with_stored_input(run)
            await self._patiently(lambda: payloads.check_indexable(orchestrator, run, task, product.result))
        return product

    async def _report(self, outcome: Outcome) -> Outcome | None:
        try:
            with self._observer.phase("report"):
                await report(
                    self._services.orchestrator,
                    self.delivery,
                    outcome,
                    lease=self._lease,
                    timeout=self._budget.settings.conductor_completion_timeout_seconds,
                    random=self._services.random,
                )
        except PeragoError as error:
            self._observer.event("unreported", cause=error.describe())
            return None
        return outcome

    async def _is_outage(self) -> bool:
        ask = self._services.store_is_down
        return ask is not None and self._job.uses_store and await ask()

    @property
    def _has_merged(self) -> bool:
        return self._publisher is not None and self._publisher.has_merged

    def _set_deadlines(self, run: Run) -> None:
        delivery, task = self.delivery, self.delivery.task
        first_scheduled = min(t.scheduled for t in run.tasks if t.reference == task.reference)
        limits = [
            ("timeoutSeconds", delivery.timeout, task.started),
            ("totalTimeoutSeconds", delivery.total_timeout, first_scheduled),
        ]
        for name, seconds, since in limits:
            if seconds:
                deadline = delivery.polled + seconds - max(0, task.updated - since) / 1000
                self._budget.end_by(deadline, f"{name}={seconds:g}")
                cause = BudgetSpent(
                    f"The task ran past {name}={seconds:g}, and was stopped. Raise that limit."
                )
                self._alarm.ring_at(deadline, cause)

    def _with_stored_input(self, run: Run) -> TaskRecord:
        """In a poll's reply Conductor replaces `${workflow.secrets.X}` even inside users' own text."""
        task = self.delivery.task
        return task if self.delivery.uses_secrets else next(t for t in run.tasks if t.id == task.id)

    def _lend_publisher(
        self, assignment: Assignment, source: Source, amend: Callable[[Intent], Intent]
    ) -> Publisher:
        self._publisher = self._make_publisher(assignment, source, WorkspaceSpec(), amend)
        return self._publisher

    def _make_publisher(
        self,
        assignment: Assignment,
        source: Source,
        spec: WorkspaceSpec,
        amend: Callable[[Intent], Intent] = lambda intent: intent,
    ) -> Publisher:
        services, task = self._services, self.delivery.task
        stamp = Stamp(
            kind="publish",
            key=self.delivery.key,
            input_ref=source.commit,
            prefix=spec.prefix,
            task=task.name,
            workflow=self.delivery.workflow,
            workflow_id=task.workflow_id,
            task_id=task.id,
            retry=task.retry,
            scheduled=task.scheduled,
            worker=task.worker_id,
            params_sha256=params_digest(assignment.params),
            code=self._job.code,
        )
        link = services.orchestrator.link(task.workflow_id)
        previous = predecessor(assignment.run, task)
        on_advance = assignment.directions.loosen(spec.on_advance)
        intent = amend(Intent(source.location, stamp, spec.on_retry, on_advance, previous, link=link))
        owner = PrivateBranch("stage", task.id, task.updated // 1000)
        scratch = Scratch(source.repository, owner, self._cleanup, services.random, self._observer)
        return Publisher(intent, self, services.fence, scratch)
