"""Stopping an attempt from outside, with a cause."""

from __future__ import annotations

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import now


class Alarm:
    """Cancels the code under `armed()`, which then raises the earliest cause that was set."""

    def __init__(self) -> None:
        self._when = math.inf
        self._cause: PeragoError | None = None
        self._timeout: asyncio.Timeout | None = None

    def ring(self, cause: PeragoError) -> None:
        self.ring_at(now(), cause)

    def ring_at(self, when: float, cause: PeragoError) -> None:
        if when < self._when:
            self._when, self._cause = when, cause
            if self._timeout is not None and not self._timeout.expired():
                self._timeout.reschedule(when)

    @asynccontextmanager
    async def armed(self) -> AsyncIterator[None]:
        timeout = asyncio.timeout_at(self._when if self._cause else None)
        try:
            async with timeout:
                self._timeout = timeout
                yield
        except TimeoutError:
            if self._cause is None or not timeout.expired():
                raise
            raise self._cause from None
        finally:
            self._timeout = None
