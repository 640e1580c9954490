"""Wait for an author's coroutine from synchronous code."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor


def run_to_end(awaitable: Awaitable[object]) -> object:
    """Run `awaitable` on a loop of its own, and return its result."""

    async def wait() -> object:
        return await awaitable

    if not _loop_is_running():
        return asyncio.run(wait())
    # Loops do not nest, and a notebook or an async test already has one on this thread.
    with ThreadPoolExecutor(max_workers=1, thread_name_prefix="perago-task") as thread:
        return thread.submit(contextvars.copy_context().run, asyncio.run, wait()).result()


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
