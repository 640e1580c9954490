"""Taking attempts from the orchestrator, as many at a time as there are slots."""

from __future__ import annotations

import asyncio
import itertools
import os
import socket
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.attempt import Attempt, Services
from perago_runtime.protocol.job import Job
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import Completed, Delivery
from perago_runtime.worker.logs import LogObserver

LONG_POLL = 0.5
IDLE_PAUSE = 0.05
ERROR_PAUSE = 1.0


class Worker:
    def __init__(
        self,
        jobs: Mapping[str, Job],
        services: Services,
        *,
        slots: int = 1,
        domain: str | None = None,
        observe: Callable[[Delivery | None], Observer] = LogObserver,
        long_poll: float = LONG_POLL,
    ) -> None:
        self._jobs = jobs
        self._services = services
        self._slots = slots
        self._domain = domain
        self._observe = observe
        self._turns = deque(jobs)
        # Waiting on one task's queue would keep the others' from being looked at.
        self._wait = long_poll if len(jobs) == 1 else 0.0
        self._running: set[Attempt] = set()
        self._draining = False
        self._changed = asyncio.Event()
        # A restarted container has its host name and process id again, hence the random part.
        self._name = f"{socket.gethostname()}-{os.getpid()}-{services.random.getrandbits(24):06x}"
        self._polls = itertools.count(1)

    async def serve(self) -> None:
        """Work until `drain` is called and the attempts under way have ended."""
        async with asyncio.TaskGroup() as group:
            while not self._draining:
                if len(self._running) >= self._slots:
                    await self._pause(None)
                elif delivery := await self._next():
                    observer = self._observe(delivery)
                    attempt = Attempt(delivery, self._jobs[delivery.task.name], self._services, observer)
                    self._running.add(attempt)
                    if self._draining:
                        attempt.drain()
                    group.create_task(self._run(attempt, observer))

    def drain(self) -> None:
        """Take no more work. A poll under way is left to finish: abandoning it would strand its task."""
        self._draining = True
        self._changed.set()
        for attempt in self._running:
            attempt.drain()

    async def _next(self) -> Delivery | None:
        """Ask for each task in turn, starting after the one that was served last."""
        try:
            for _ in range(len(self._turns)):
                self._turns.rotate(-1)
                # An id for each poll, so that the attempt fence can tell two deliveries to us apart.
                worker_id = f"{self._name}-{next(self._polls)}"
                delivery = await self._services.orchestrator.poll(
                    self._turns[0], worker_id=worker_id, wait=self._wait, domain=self._domain
                )
                if delivery or self._draining:
                    return delivery
        except PeragoError as error:
            self._observe(None).event("poll_failed", cause=error.describe())
            await self._pause(ERROR_PAUSE)
        else:
            await self._pause(0.0 if self._wait else IDLE_PAUSE)
        return None

    async def _run(self, attempt: Attempt, observer: Observer) -> None:
        task = attempt.delivery.task
        observer.event("started", workflow_id=task.workflow_id, task_id=task.id, retry=task.retry)
        try:
            if isinstance(await attempt.run(), Completed):
                observer.event("completed")
        except Exception as error:  # One attempt's trouble must not end the others.
            observer.failure(error)
        finally:
            self._running.discard(attempt)
            self._changed.set()

    async def _pause(self, seconds: float | None) -> None:
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                if not self._draining:
                    await self._changed.wait()
