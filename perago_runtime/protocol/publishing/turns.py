"""A worker's slots take turns at a branch, instead of racing each other for its head.

This only saves requests. No promise rests on it: other workers race all the same.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from perago_runtime.ports.names import Location

LONGEST_TURN = 3.0
"""Seconds after which the next goes ahead, since one that is stuck must not hold up the others."""


class Turns:
    def __init__(self) -> None:
        self._last: dict[Location, asyncio.Event] = {}

    @asynccontextmanager
    async def at(self, location: Location) -> AsyncIterator[None]:
        before, over = self._last.get(location), asyncio.Event()
        self._last[location], timer = over, None
        try:
            if before:
                await before.wait()
            timer = asyncio.get_running_loop().call_later(LONGEST_TURN, over.set)
            yield
        finally:
            over.set()
            if timer:
                timer.cancel()
            if self._last.get(location) is over:
                del self._last[location]
