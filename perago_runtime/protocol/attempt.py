"""One attempt at a task, from its delivery to its report. `publishing/` has the step that merges."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Any

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.authoring.places.area import Claim
from perago_runtime.errors import PeragoError, StaleAttempt, Unauthorized, Unavailable
from perago_runtime.ports import wire
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Completed, Delivery, Json, NotYet, Outcome, Released
from perago_runtime.protocol.job import Assignment, Job, Services
from perago_runtime.protocol.permission.budget import ShuttingDown
from perago_runtime.protocol.permission.permit import AttemptPermit
from perago_runtime.protocol.publishing.publish import Product, Publisher
from perago_runtime.protocol.source import Source, pin


class Attempt:
    def __init__(self, delivery: Delivery, job: Job, services: Services, observer: Observer) -> None:
        self._job, self._services, self._observer = job, services, observer
        self.permit = AttemptPermit(delivery, job.budget, services.runs, services.random, observer)

    async def run(self) -> Outcome | None:
        """Returns what was reported: nothing if the attempt went stale or could not be reported."""
        permit, assignment = self.permit, None
        async with AsyncExitStack() as cleanup:  # Folders and private branches go last, on every path.
            async with permit.kept():  # The lease is renewed, and no renewal is in flight afterwards.
                try:
                    async with permit.withdrawn.armed():
                        run = await permit.begin(whole_run=self._job.reads_run)
                        assignment = await Assignment.read(run, permit, self._services, cleanup)
                        outcome: Outcome | None = Completed(await self._job.work(assignment))
                except NotYet as wait:
                    outcome = Released(wait.seconds)
                except Exception as error:
                    outcome = await self._outcome_of(error, assignment)
            outcome = assignment.noted(outcome) if assignment and outcome else outcome
            return outcome if outcome and await permit.report(outcome) else None

    async def _outcome_of(self, error: Exception, assignment: Assignment | None) -> Outcome | None:
        self._observer.failure(error)
        if assignment and not isinstance(error, ShuttingDown):
            for last_words in assignment.on_failure:
                await last_words()
        may_hand_back = not self.permit.has_merged  # Otherwise only a retry can supersede what landed.
        match error:
            case StaleAttempt():
                return None
            case ShuttingDown() if may_hand_back:
                return Released()
            case Unavailable() | Unauthorized() if may_hand_back and await self._is_outage():
                return Released()
            case PeragoError():
                return wire.failure(error)
        return wire.failure(PeragoError(f"{error!r}. The worker's log has the traceback."))

    async def _is_outage(self) -> bool:
        ask = self._services.store_is_down
        return ask is not None and self._job.uses_store and await ask()


async def work_in_folder(
    assignment: Assignment,
    spec: WorkspaceSpec,
    produce: Callable[[Source], Awaitable[Product]],
    *,
    claim: Claim | None = None,
    **stamped: Any,
) -> Json:
    """The work of a task with a folder. `produce` fills that, runs the function, and finds what changed."""
    given = wire.read_workspace(assignment.input)
    source = await pin(assignment.services.store, given, writes=not spec.read_only)
    if spec.read_only:
        return source.output(await assignment.reportable((await produce(source)).result))
    on_advance = assignment.directions.loosen(spec.on_advance)
    publisher = assignment.publisher(
        source, spec.area, on_advance, on_retry=spec.on_retry, claim=claim, **stamped
    )
    product = None
    if await publisher.needs_work(source.head):
        async with assignment.permit.too_late_to_publish.armed():
            product = await produce(source)
            await assignment.reportable(product.result, recorded=spec.on_retry == "reuse")
    return await conclude(assignment, source, publisher, product)


async def conclude(
    assignment: Assignment, source: Source, publisher: Publisher, product: Product | None
) -> Json:
    # Any but a first attempt publishes even an empty commit: moving the head is what shuts out an earlier
    # attempt whose merge is still on its way.
    if product and not product.change and assignment.is_first and not await publisher.has_published():
        return source.output(product.result)
    published = await publisher.publish(product)
    return source.at(published.commit).output(published.result)
