"""An event loop of their own for transfers.

There they can read and write files directly, which is far quicker than a thread for each small file, and
neither a slow disk nor thousands of requests delay a lease's heartbeat.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from perago_runtime.threads import seen_through

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, T]]


class SideLoop:
    """Starts at its first use."""

    def __init__(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None

    async def run(self, work: Work[T]) -> T:
        """Cancellation is passed on, and this ends only when the work has."""
        loop = self._loop = self._loop or _started()
        outcome: Future[T] = Future()
        tasks: list[asyncio.Task[T]] = []

        def end(task: asyncio.Task[T]) -> None:
            if task.cancelled():
                outcome.cancel()
            elif error := task.exception():
                outcome.set_exception(error)
            else:
                outcome.set_result(task.result())

        def begin() -> None:
            tasks.append(loop.create_task(work()))
            tasks[0].add_done_callback(end)

        loop.call_soon_threadsafe(begin)
        return await seen_through(outcome, lambda: loop.call_soon_threadsafe(lambda: tasks[0].cancel()))

    async def close(self, last: Work[None]) -> None:
        async def end() -> None:
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in others:
                    task.cancel()
                await asyncio.wait(others)
            await last()
            await asyncio.get_running_loop().shutdown_asyncgens()

        if loop := self._loop:
            try:
                await self.run(end)
            finally:
                self._loop = None
                loop.call_soon_threadsafe(loop.stop)


def _started() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()

    def serve() -> None:
        loop.run_forever()
        loop.close()

    threading.Thread(target=serve, name="perago-transfer", daemon=True).start()
    return loop
