"""Other threads: for work that blocks and would hold up a heartbeat, and for a second event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import ParamSpec, Self, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_CLEAN_UP_SECONDS = 15.0


class Stopped(Exception):
    """Ends work that nobody awaits any more."""


def _begin(work: Callable[[], T]) -> tuple[Future[T], threading.Thread]:
    """On a thread of its own, since a shared pool could be full of hours of hashing."""
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    (thread := threading.Thread(target=run, name="perago-work", daemon=True)).start()
    return future, thread


async def in_thread(work: Callable[[], T]) -> T:
    """If cancelled, leave the work behind. So a call that hangs holds up neither others nor the exit."""
    return await asyncio.wrap_future(_begin(work)[0])


async def on_disk(work: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """If cancelled, stop the work and wait for it."""
    future, thread = _begin(lambda: work(*args, **options))
    return await seen_through(future, lambda: setattr(thread, "stopping", True))


def heed_cancellation() -> None:
    """Long work under `on_disk` calls this now and then."""
    if getattr(threading.current_thread(), "stopping", False):
        raise Stopped


async def seen_through(future: Future[T], stop: Callable[[], object]) -> T:
    """Await another thread's work. If cancelled, stop it and wait: its files are about to be removed."""
    ended = asyncio.wrap_future(future)
    try:
        return await asyncio.shield(ended)
    except asyncio.CancelledError:
        stop()
        while not ended.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([ended])
        if not ended.cancelled():
            ended.exception()  # Or asyncio would log it as never retrieved.
        raise


class SideLoop:
    """An event loop on a thread of its own, from its first use until it is closed."""

    _loop: asyncio.AbstractEventLoop | None = None

    @property
    def is_open(self) -> bool:
        return self._loop is not None

    async def run(self, work: Awaitable[T]) -> T:
        """From another loop. Cancellation is passed on, and this ends only when the work has."""
        return await seen_through(*self._begin(work))

    def call(self, work: Awaitable[T]) -> T:
        """From a script or a notebook, where a loop may or may not be running."""
        with self.running(work) as outcome:
            return outcome.result()

    @contextmanager
    def running(self, work: Awaitable[T]) -> Iterator[Future[T]]:
        """If the block is left early, as by Ctrl-C, the work is cancelled and may clean up."""
        outcome, cancel = self._begin(work)
        try:
            yield outcome
        finally:
            cancel()
            with suppress(CancelledError, TimeoutError):
                outcome.exception(_CLEAN_UP_SECONDS)

    def close(self) -> None:
        if loop := self._loop:
            self.call(loop.shutdown_asyncgens())
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()
            self._loop = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, work: Awaitable[T]) -> tuple[Future[T], Callable[[], object]]:
        """Its outcome, which comes only once it has ended, and a way to cancel it."""
        if (loop := self._loop) is None:
            loop = asyncio.new_event_loop()
            _, self._thread = _begin(loop.run_forever)
            self._loop = loop  # Not before, since the thread may fail to start.
        outcome: Future[T] = Future()
        tasks: list[asyncio.Future[T]] = []

        def end(task: asyncio.Future[T]) -> None:
            if task.cancelled():
                outcome.cancel()
            elif error := task.exception():
                outcome.set_exception(error)
            else:
                outcome.set_result(task.result())

        def begin() -> None:
            tasks.append(asyncio.ensure_future(work))
            tasks[0].add_done_callback(end)

        loop.call_soon_threadsafe(begin)
        return outcome, lambda: loop.call_soon_threadsafe(lambda: tasks[0].cancel())
