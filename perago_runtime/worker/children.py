"""The pool of processes that run task functions."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import Any

from perago_runtime.protocol.observer import Observer
from perago_runtime.worker.call import Call, FunctionFailed, Listener
from perago_runtime.worker.process import Child

STOP_SECONDS = 3.0
"""How long a cancelled function has to return by itself."""

_LONGEST_PAUSE = 30.0


class Children:
    """A `Runner` that keeps its processes warm, so that a heavy import is paid for once."""

    def __init__(self, targets: Sequence[str], observer: Observer | None = None) -> None:
        self._targets = targets
        self._observer = observer or Observer()
        self._notice = STOP_SECONDS
        self._all: set[Child] = set()
        self._idle: list[Child] = []
        self._seats: list[asyncio.Task[None]] = []
        self._seated: set[Child] = set()
        self._problems: dict[int, str] = {}

    @property
    def size(self) -> int:
        """How many of the processes that `warm_up` asked for are there, idle or not."""
        return sum(child.is_alive for child in self._seated)

    @property
    def problem(self) -> str | None:
        """Why a process cannot be replaced, while that lasts."""
        return next(iter(self._problems.values()), None)

    async def warm_up(self, count: int) -> None:
        """Start that many processes, and from now on replace each one that ends."""
        try:
            async with asyncio.TaskGroup() as group:
                starts = [group.create_task(self._start()) for _ in range(count)]
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        for start in starts:
            self._seat(start.result())
            self._seats.append(asyncio.create_task(self._refill(len(self._seats), start.result())))

    async def call(self, call: Call, listener: Listener) -> dict[str, Any]:
        self._idle = [child for child in self._idle if child.is_alive]
        child = self._idle.pop() if self._idle else await self._start()
        try:
            return await child.call(call, listener, lambda: self._notice)
        finally:
            if self._seats and child not in self._seated:  # It stood in while a seat was being refilled.
                await self._discard(child)
            elif child.is_alive:
                self._idle.append(child)
            else:
                self._all.discard(child)

    def wind_down(self, notice: float) -> None:
        """The worker is stopping: replace no process, and give cancelled functions at most `notice`."""
        self._notice = min(self._notice, notice)
        for seat in self._seats:
            seat.cancel()

    async def aclose(self) -> None:
        self.wind_down(0.0)
        await asyncio.gather(*self._seats, return_exceptions=True)
        await asyncio.gather(*map(self._discard, list(self._all)))

    async def _start(self) -> Child:
        child = await Child.start(self._targets)
        self._all.add(child)
        return child

    async def _discard(self, child: Child) -> None:
        await child.close()
        self._all.discard(child)
        self._seated.discard(child)

    def _seat(self, child: Child) -> None:
        self._seated.add(child)
        self._idle.append(child)

    async def _refill(self, seat: int, child: Child) -> None:
        while True:
            status = await asyncio.shield(child.exited)
            was_idle = child in self._idle
            self._idle = [each for each in self._idle if each is not child]
            if was_idle:
                self._observer.event("process_lost", status=status)
                await self._discard(child)
                await asyncio.sleep(1.0)  # A module may end every process that imports it.
            else:  # Its caller may still be reading its last words, and closes it.
                self._seated.discard(child)
            child = await self._replacement(seat)
            self._seat(child)
            self._observer.event("process_replaced")

    async def _replacement(self, seat: int) -> Child:
        pause = 1.0
        while True:
            try:
                child = await self._start()
            except FunctionFailed as failure:
                self._problems[seat] = failure.describe()
                self._observer.event("process_failed", cause=failure.describe(), retry_seconds=pause)
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._problems.pop(seat, None)
                return child
