"""Wait for an author's coroutine from synchronous code.

A process has one event loop for this, since a client that is kept between calls is tied to its loop.
"""

from __future__ import annotations

import asyncio
import atexit
import contextvars
import os
import threading
import warnings
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

_WINDING_DOWN_SECONDS = 1.0


class _Loop:
    _loop: asyncio.AbstractEventLoop | None

    def __init__(self) -> None:
        self.abandoned: list[str] = []
        """The names of the coroutines that were still running when their callers returned."""
        self._forget()
        os.register_at_fork(after_in_child=self._forget)
        atexit.register(self._close)

    def adopt_current(self) -> None:
        """Make this thread's loop the one, so that what a module made on it at import goes on working."""
        if self._loop is None:
            with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
                self._loop = asyncio.get_event_loop()
        asyncio.set_event_loop(self._open())

    def run(self, awaitable: Awaitable[object]) -> object:
        async def wait() -> object:
            return await awaitable

        if not self._in_use.acquire(blocking=False):  # One task is being run inside another, or beside it.
            return asyncio.run(wait())
        loop = self._open()
        before = asyncio.all_tasks(loop)
        try:
            return loop.run_until_complete(wait())
        finally:
            try:
                loop.run_until_complete(self._cancel_all_but(before))
            finally:
                self._in_use.release()

    async def _cancel_all_but(self, before: set[asyncio.Task[object]]) -> None:
        """They would otherwise wake in the middle of some later call."""
        spared = {*before, asyncio.current_task()}
        if left := asyncio.all_tasks() - spared:
            await asyncio.wait(left, timeout=0.01)  # Such as a connection that is being closed.
        if left := asyncio.all_tasks() - spared:
            self.abandoned += [getattr(task.get_coro(), "__name__", task.get_name()) for task in left]
            for task in left:
                task.cancel()
            await asyncio.wait(left, timeout=_WINDING_DOWN_SECONDS)

    def _open(self) -> asyncio.AbstractEventLoop:
        if self._loop is None or self._loop.is_closed():
            self._loop = asyncio.new_event_loop()
        return self._loop

    def _forget(self) -> None:
        self._loop = None
        self._in_use = threading.Lock()

    def _close(self) -> None:
        if self._loop and not self._loop.is_running():
            with suppress(Exception):
                self._loop.close()


LOOP = _Loop()


def run_to_end(awaitable: Awaitable[object]) -> object:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # Loops do not nest, and a notebook or an async test already has one on this thread.
        with ThreadPoolExecutor(max_workers=1, thread_name_prefix="perago-task") as thread:
            return thread.submit(contextvars.copy_context().run, LOOP.run, awaitable).result()
    return LOOP.run(awaitable)
