"""Taking attempts from the orchestrator, as many at a time as there are slots."""

from __future__ import annotations

import asyncio
import itertools
import os
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress

from perago_runtime.backends.network import Throttled, retrying
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Completed, Delivery, Failed, Outcome, Released
from perago_runtime.protocol.attempt import Attempt
from perago_runtime.protocol.job import Job, Services
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.worker.breaker import Breaker
from perago_runtime.worker.queues import Queue, Queues

LONG_POLL = 0.5
LAST_POLL_SECONDS = 10.0
"""How long a drain waits for a poll under way, and for handing back what it brings."""
STOP_SECONDS = 1.0
"""How long `stop` leaves for handing tasks back."""

_LOOK_AGAIN = 0.1
"""The breaker and the capacity change without telling us."""


class Worker:
    """`capacity` says how many of the slots can start work just now."""

    def __init__(
        self,
        jobs: Mapping[str, Job],
        services: Services,
        *,
        slots: int = 1,
        domain: str | None = None,
        observe: Callable[[Delivery | None], Observer] = LogObserver,
        long_poll: float = LONG_POLL,
        capacity: Callable[[], int] | None = None,
        breaker: Breaker | None = None,
        on_served: Callable[[Delivery], None] = lambda delivery: None,
    ) -> None:
        self._jobs = jobs
        self._services = services
        self._capacity = capacity or (lambda: slots)
        self._domain = domain
        self._observe = observe
        self._observer = observe(None)
        self._breaker, self._on_served = breaker, on_served
        self._queues = Queues(jobs)
        # A poll holds a slot, so waiting on one task's queue would keep the others' from being looked at.
        self._wait = long_poll if len(jobs) == 1 else 0.0
        self._busy: dict[asyncio.Task[None], Attempt | None] = {}
        """The slots in use. One holds no attempt while it polls."""
        self._draining = self._is_hurried = False
        self._changed = asyncio.Event()
        # A restarted container has its host name and process id again, hence the random part.
        self.name = f"{socket.gethostname()}-{os.getpid()}-{services.random.getrandbits(24):06x}"
        self._polls = itertools.count(1)

    async def serve(self) -> None:
        """Work until `drain` is called and the attempts under way have ended."""
        async with asyncio.TaskGroup() as group:
            while not self._draining:
                is_free = sum(not (a and a.permit.is_idle) for a in self._busy.values()) < self._capacity()
                if is_free and (queue := self._queues.choose(now(), self._admits)):
                    queue.is_polling = True
                    slot = group.create_task(self._use_slot(queue))
                    self._busy[slot] = None
                    slot.add_done_callback(self._free)
                    continue
                self._changed.clear()
                due = self._queues.next_due(now()) if is_free else now() + _LOOK_AGAIN
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(min(due, now() + _LOOK_AGAIN)):
                        await self._changed.wait()

    def drain(self, *, unhurried: bool = False) -> None:
        """Take no more work. Each attempt has its shutdown grace to finish, or to hand its task back.

        Where nobody is waiting to kill the worker, it can be `unhurried`, and they have all their time.
        """
        self._draining = True
        self._changed.set()
        if not unhurried and not self._is_hurried:
            self._is_hurried = True
            for slot, attempt in self._busy.items():
                # A poll is left to finish: abandoning it would strand its task.
                _abandon(slot, after=attempt.permit.drain() if attempt else self._wait + LAST_POLL_SECONDS)

    def stop(self, *, hand_back: bool = False) -> None:
        """Drain, with next to no grace. Without `hand_back`, unfinished attempts report nothing."""
        self.drain()
        for slot, attempt in self._busy.items():
            if attempt and hand_back:
                attempt.permit.drain(at_once=True)
            _abandon(slot, after=STOP_SECONDS)

    def _admits(self, name: str) -> bool:
        return not (self._breaker and self._breaker.is_open and self._jobs[name].uses_store)

    def _look_for_work(self) -> None:
        self._queues.expect_work()
        self._changed.set()

    def _free(self, slot: asyncio.Task[None]) -> None:
        del self._busy[slot]
        self._changed.set()

    async def _use_slot(self, queue: Queue) -> None:
        if self._draining or not (delivery := await self._poll(queue)):
            return
        job, observer = self._jobs[queue.name], self._observe(delivery)
        queue.running += 1
        began = now()
        outcome: Outcome | None = None
        with observer.phase("attempt"):
            observer.event("started", queued_seconds=_time_in_queue(delivery))
            try:
                if self._draining or not self._admits(queue.name):
                    await retrying(lambda: self._services.orchestrator.report(delivery, Released()))
                    outcome = Released()
                else:
                    attempt = Attempt(delivery, job, self._services, observer)
                    slot = asyncio.current_task()
                    assert slot is not None
                    self._busy[slot], attempt.permit.on_idle = attempt, self._look_for_work
                    outcome = await attempt.run()
            except Exception as error:  # One attempt's trouble must not end the others.
                observer.failure(error)
            finally:
                queue.running -= 1
                observer.event("ended", outcome=_word(outcome), seconds=round(now() - began, 3))
        self._queues.expect_work()
        self._on_served(delivery)
        if self._breaker and job.uses_store:
            self._breaker.ended(outcome)

    async def _poll(self, queue: Queue) -> Delivery | None:
        # An id for each poll, so that the attempt fence can tell two deliveries to us apart.
        worker_id, sent = f"{self.name}-{next(self._polls)}", now()
        try:
            delivery = await self._services.orchestrator.poll(
                queue.name, worker_id=worker_id, wait=self._wait, domain=self._domain
            )
        except Exception as error:
            # Resting for as long as the poll hung leaves its slot to the other tasks half the time.
            asked = error.retry_after if isinstance(error, Throttled) else 0.0
            hung = now() - sent if len(self._jobs) > 1 else 0.0
            self._queues.failed(queue, now(), at_least=max(asked, hung))
            cause = error.describe() if isinstance(error, PeragoError) else repr(error)
            self._observer.event("poll_failed", task=queue.name, cause=cause)
            return None
        finally:
            queue.is_polling = False
            self._changed.set()
        if queue.failures:
            self._observer.event("poll_recovered", task=queue.name, failures=queue.failures)
        self._queues.answered(queue, now(), had_work=bool(delivery), waited=min(self._wait, now() - sent))
        return delivery


def _abandon(slot: asyncio.Task[None], *, after: float) -> None:
    """Cancel a slot's work, and again if need be: its clean-up may wait for a server that is down."""

    def cancel() -> None:
        if slot.cancel():
            _abandon(slot, after=0.25)

    asyncio.get_running_loop().call_later(after, cancel)


def _time_in_queue(delivery: Delivery) -> float | None:
    """None for a retry or a second delivery, whose wait says nothing about a lack of workers."""
    return max(0, delivery.task.started - delivery.task.scheduled) / 1000 if delivery.is_first else None


def _word(outcome: Outcome | None) -> str:
    match outcome:
        case Completed():
            return "completed"
        case Failed(terminal=terminal):
            return "failed_terminally" if terminal else "failed"
        case Released():
            return "released"
        case None:
            return "abandoned"
