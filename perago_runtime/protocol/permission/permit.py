"""An attempt's right to merge and to report: its lease, the attempt fence, and its time."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from itertools import count
from random import Random
from typing import TypeVar

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.errors import PeragoError, StaleAttempt, Unavailable
from perago_runtime.ports.clock import answered_by, back_off, now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery, Outcome, Run
from perago_runtime.protocol.permission.alarm import Alarm
from perago_runtime.protocol.permission.attempt_fence import RunReader
from perago_runtime.protocol.permission.budget import Budget, BudgetSpent, ShuttingDown, Window
from perago_runtime.protocol.permission.lease import Lease

T = TypeVar("T")

PATIENCE = 120.0
"""The longest wait, in seconds, for an orchestrator that does not answer before a merge."""


class AttemptPermit:
    def __init__(
        self,
        delivery: Delivery,
        budget: PublishBudget | None,
        runs: RunReader,
        random: Random,
        observer: Observer,
    ) -> None:
        self.delivery, self.observer = delivery, observer
        self._runs, self._random = runs, random
        self._lease = Lease(runs, delivery, observer)
        self._budget = Budget(budget, delivery.response_timeout)
        self.withdrawn = Alarm()
        self.too_late_to_publish = Alarm()
        self.has_merged = False
        """A merge was cleared, whatever became of it."""
        self.is_draining = self.is_idle = False
        self.on_idle: Callable[[], object] = lambda: None

    def kept(self) -> AbstractAsyncContextManager[None]:
        return self._lease.kept(self._budget.heartbeat_interval, on_lost=self.withdrawn.ring)

    async def begin(self, *, whole_run: bool) -> Run:
        """The first look at the run, which also tells the deadlines."""
        delivery, task = self.delivery, self.delivery.task
        run = await self.check(whole=whole_run or task.retry_of is not None)
        first_scheduled = min(t.scheduled for t in run.tasks if t.reference == task.reference)
        for name, seconds, since in [
            ("timeoutSeconds", delivery.timeout, task.started),
            ("totalTimeoutSeconds", delivery.total_timeout, first_scheduled),
        ]:
            if seconds:
                deadline = delivery.polled + seconds - max(0, task.updated - since) / 1000
                self._budget.end_by(deadline, limit := f"{name}={seconds:g}")
                cause = BudgetSpent(f"The task ran past {limit}, and was stopped. Raise that limit.")
                self.withdrawn.ring_at(deadline, cause)
        return run

    async def check(self, *, whole: bool = False) -> Run:
        """The attempt fence."""
        with self.observer.phase("fence"):
            return await self.patiently(lambda: self._runs.current(self.delivery, whole=whole))

    async def reserve(self) -> Window:
        window = await self.patiently(lambda: self._budget.reserve(self._lease))
        self.has_merged = True
        return window

    def drain(self, *, at_once: bool = False) -> float:
        """The worker is stopping: finish within the grace, or hand the task back. Returns its seconds."""
        self.is_draining = True
        grace = 0.0 if at_once else self._budget.settings.worker_shutdown_grace_seconds
        self._budget.end_by(now() + grace, "the shutdown grace", ShuttingDown)
        reserve = min(self._budget.need(grace).completion, grace / 2)
        cause = ShuttingDown(f"The worker had {grace:g} s to shut down.")
        self.withdrawn.ring_at(now() + grace - reserve, cause)
        # Work that ends after this could not be published, so another worker had better start it now.
        if (least := self._budget.need(0.0).total) > reserve:
            self.too_late_to_publish.ring_at(now() + grace - least, cause)
        return grace

    @contextmanager
    def idling(self) -> Iterator[None]:
        """While it only waits for other tasks, which may need its slot."""
        self.is_idle = True
        self.on_idle()
        try:
            yield
        finally:
            self.is_idle = False

    async def patiently(self, ask: Callable[[], Awaitable[T]]) -> T:
        """No answer from the orchestrator means no merge, but the work is worth a wait for one."""
        give_up = now() + min(self._lease.left, PATIENCE)
        for tries in count():
            try:
                return await ask()
            except Unavailable:
                if now() >= give_up:
                    raise
            await back_off(tries, self._random, longest=2.0)
        raise AssertionError("unreachable")

    async def report(self, outcome: Outcome) -> bool:
        """Once heartbeats have stopped. Says whether the orchestrator is known to have the outcome."""
        try:
            with self.observer.phase("report"):
                await self._report(outcome)
        except PeragoError as error:
            self.observer.event("unreported", cause=error.describe())
            return False
        return True

    async def _report(self, outcome: Outcome) -> None:
        """Go on trying for the completion timeout, or for as long as the lease lasts.

        Conductor takes a result from anybody, so we look first. Otherwise a stale twin could fail the
        delivery that owns the task, and an attempt that timed out, but whose task a heartbeat reopened,
        could complete it with a commit that the retry is about to supersede.
        """
        timeout = self._budget.settings.conductor_completion_timeout_seconds
        give_up, sent = now() + max(timeout, self._lease.left), False
        for tries in count():
            try:
                async with answered_by(now() + timeout, "The report to Conductor"):
                    await self._runs.current(self.delivery)
                    sent = True
                    await self._runs.orchestrator.report(self.delivery, outcome)
                # A heartbeat that we never heard back from can overwrite the outcome: look again.
                if not self._lease.unanswered or now() >= give_up:
                    return
            except StaleAttempt:
                if not sent:
                    raise
                return  # Most likely it is our own report that ended the task.
            except Unavailable:
                if now() >= give_up:
                    raise
            await back_off(tries, self._random, longest=2.0)
