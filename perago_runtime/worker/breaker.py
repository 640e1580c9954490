"""Holding back work while the store is down, so that an outage does not use up its retries."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.clock import answered_by, now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Completed, Failed, Outcome
from perago_runtime.ports.store import Store

PROBE_EVERY = 5.0
PROBE_EVERY_WHILE_OPEN = 1.0
PROBE_SECONDS = 10.0
FAILURES_IN_A_ROW = 3
FIRST_REST = 5.0
LONGEST_REST = 60.0


class Breaker:
    """Opens when a probe fails, or when attempts keep failing on a store that does answer probes.

    The second is what an outage of the object storage behind lakeFS looks like.
    """

    def __init__(self, store: Store, observer: Observer) -> None:
        self._store = store
        self._observer = observer
        self._failures = 0
        self._rest_until = 0.0
        self._woken = asyncio.Event()
        self.is_open = False

    async def watch(self) -> None:
        """Probe until cancelled. An idle worker thus knows of an outage before it takes a task."""
        while True:
            self._woken.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(PROBE_EVERY_WHILE_OPEN if self.is_open else PROBE_EVERY):
                    await self._woken.wait()
            if not await self.is_outage() and self.is_open and now() >= self._rest_until:
                self.is_open = False
                self._observer.event("breaker_closed")

    async def is_outage(self) -> bool:
        """Ask the store now, and open if it does not answer or no longer takes our keys."""
        try:
            async with answered_by(now() + PROBE_SECONDS, "The probe of lakeFS"):
                await self._store.check()
        except Exception as error:  # Whatever it is, it must not end the worker.
            self._open(error.describe() if isinstance(error, PeragoError) else type(error).__name__)
            return True
        return False

    def ended(self, outcome: Outcome | None) -> None:
        """Hear how an attempt that uses the store ended."""
        match outcome:
            case Failed(reason) if reason.startswith(f"{Unavailable.code}:"):
                self._failures += 1
                if (beyond := self._failures - FAILURES_IN_A_ROW) >= 0:
                    self._rest_until = now() + min(FIRST_REST * 2 ** min(beyond, 10), LONGEST_REST)
                    self._open(reason)
                self._woken.set()
            case Completed() | Failed():
                self._failures = 0

    def _open(self, cause: str) -> None:
        if not self.is_open:
            self.is_open = True
            self._woken.set()
            self._observer.event("breaker_opened", cause=cause)
