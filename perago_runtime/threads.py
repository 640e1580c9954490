"""Work that blocks, kept off the event loop, where it would hold up a lease's heartbeat."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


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
