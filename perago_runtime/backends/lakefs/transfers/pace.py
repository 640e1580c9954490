"""How many requests are under way: halved when the server struggles, and regained step by step."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from perago_runtime.backends.network import Throttled, retrying
from perago_runtime.errors import Unavailable

T = TypeVar("T")

_ROUNDS = 5
_GROWTH = 2.0
"""Requests gained each time that a full set has been served."""


class Pace:
    """One for all of a worker's transfers, since they share the server."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.limit = float(most)
        self._under_way = 0
        self._waiting: dict[asyncio.Future[None], None] = {}
        self._served = 0
        self._slowdowns = 0
        self._resume = 0.0

    async def send(self, request: Callable[[], Awaitable[T]]) -> T:
        """Send a request that is safe to repeat, in its turn, until it is answered."""
        for _ in range(_ROUNDS - 1):
            served = self._served
            try:
                return await retrying(lambda: self._once(request))
            except Throttled:
                # Among thousands, one will be turned away many times by a server that is serving the rest.
                if self._served == served:
                    raise
        return await retrying(lambda: self._once(request))

    async def _once(self, request: Callable[[], Awaitable[T]]) -> T:
        await self._enter()
        slowdowns = self._slowdowns
        try:
            while (pause := self._resume - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            result = await request()
        except Unavailable as error:
            if isinstance(error, Throttled):  # It speaks to all of our requests, not only to this one.
                self._resume = max(self._resume, time.monotonic() + error.retry_after)
            if slowdowns == self._slowdowns:  # Those that were sent together count as one.
                self._slowdowns += 1
                self.limit = max(1.0, self.limit / 2)
            raise
        else:
            self._served += 1
            self.limit = min(self.most, self.limit + _GROWTH / self.limit)
            return result
        finally:
            self._leave()

    async def _enter(self) -> None:
        if self._under_way < int(self.limit) and not self._waiting:
            self._under_way += 1
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting[turn] = None
        try:
            await turn
        except asyncio.CancelledError:
            self._waiting.pop(turn, None)
            if not turn.cancelled():
                self._leave()
            raise

    def _leave(self) -> None:
        self._under_way -= 1
        while self._waiting and self._under_way < int(self.limit):
            del self._waiting[turn := next(iter(self._waiting))]
            if not turn.cancelled():
                self._under_way += 1
                turn.set_result(None)
