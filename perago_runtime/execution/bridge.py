"""Calling async code from a script or a notebook, where a loop may or may not be running."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Self, TypeVar

T = TypeVar("T")

_CLEAN_UP_SECONDS = 15.0


class Bridge:
    """An event loop on a thread of its own. Connections that are opened on it last until it closes."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="perago", daemon=True)
        self._thread.start()

    def call(self, awaitable: Awaitable[T]) -> T:
        with self.running(awaitable) as outcome:
            return outcome.result()

    @contextmanager
    def running(self, awaitable: Awaitable[T]) -> Iterator[Future[T]]:
        """Start `awaitable`. If the block is left early, as by Ctrl-C, cancel it and let it clean up."""
        ended = threading.Event()

        async def wait() -> T:
            try:
                return await awaitable
            finally:
                ended.set()

        outcome = asyncio.run_coroutine_threadsafe(wait(), self._loop)
        try:
            yield outcome
        finally:
            if outcome.cancel():
                ended.wait(_CLEAN_UP_SECONDS)

    def close(self) -> None:
        self.call(self._loop.shutdown_asyncgens())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
