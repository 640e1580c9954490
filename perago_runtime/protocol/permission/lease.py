"""Keeping a delivery alive, and noticing when it is lost."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from perago_runtime.errors import PeragoError, StaleAttempt
from perago_runtime.ports.clock import answered_by, now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery
from perago_runtime.protocol.permission.attempt_fence import RunReader


class Lease:
    def __init__(self, runs: RunReader, delivery: Delivery, observer: Observer) -> None:
        self._runs = runs
        self._delivery = delivery
        self._observer = observer
        self._renewed = delivery.polled
        self._in_flight: set[asyncio.Task[None]] = set()
        self.unanswered = False
        """A renewal got no answer. It may still be on its way, and may overwrite our result."""

    @property
    def left(self) -> float:
        return self._renewed + self._delivery.response_timeout - now()

    async def renew(self) -> None:
        renewal = asyncio.create_task(self._send())
        self._in_flight.add(renewal)
        renewal.add_done_callback(self._landed)
        # Giving up on a request does not stop it, so it stays on our books until it is answered.
        await asyncio.shield(renewal)

    @asynccontextmanager
    async def kept(self, interval: float, on_lost: Callable[[StaleAttempt], None]) -> AsyncIterator[None]:
        """Renew in the background. On leaving, no renewal is in flight.

        Conductor renews by writing the whole task back with no lock, so a renewal that overlaps the
        result can turn a completed task into a running one again.
        """
        heartbeat = asyncio.create_task(self._beat(interval, on_lost))
        try:
            yield
        finally:
            heartbeat.cancel()
            await asyncio.wait({heartbeat, *self._in_flight})

    async def _beat(self, interval: float, on_lost: Callable[[StaleAttempt], None]) -> None:
        due = self._renewed + interval
        while True:
            await asyncio.sleep(due - now())
            due = now() + interval
            try:
                # Look first: a renewal cannot tell that the lease is lost, and would prolong a twin's.
                async with answered_by(now() + interval / 2, "The look at the workflow"):
                    await self._runs.current(self._delivery)
            except StaleAttempt as stale:
                return on_lost(stale)
            except PeragoError:
                pass  # Not knowing is no reason to let the lease go. The attempt fence decides.
            with suppress(PeragoError):
                async with answered_by(now() + interval, "The heartbeat"):
                    await self.renew()

    async def _send(self) -> None:
        sent = now()
        await self._runs.orchestrator.renew(self._delivery)
        self._renewed = max(self._renewed, sent)

    def _landed(self, renewal: asyncio.Task[None]) -> None:
        self._in_flight.discard(renewal)
        if not renewal.cancelled() and (error := renewal.exception()):
            self.unanswered = True
            self._observer.event("heartbeat_failed", cause=str(error))
