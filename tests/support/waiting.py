"""Wait for a condition, never for a time."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

T = TypeVar("T")


def eventually(condition: Callable[[], T], timeout: float = 30, *, interval: float = 0.05) -> T:
    """Return the first truthy value of `condition()`. A failed `assert` in it means "not yet"."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while True:
        try:
            last: Any = condition()
        except AssertionError as error:
            last = error
        else:
            if inspect.iscoroutine(last):
                last.close()
                raise TypeError("The condition is async: use `await async_eventually(...)`.")
            if last:
                return last
        if time.monotonic() >= deadline:
            raise _never(condition, timeout, last)
        time.sleep(interval)


async def async_eventually(
    condition: Callable[[], T | Awaitable[T]], timeout: float = 30, *, interval: float = 0.05
) -> T:
    """Like `eventually`, but lets the event loop run. The condition may be sync or async."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while True:
        try:
            last: Any = condition()
            if inspect.isawaitable(last):
                last = await last
        except AssertionError as error:
            last = error
        else:
            if last:
                return last
        if time.monotonic() >= deadline:
            raise _never(condition, timeout, last)
        await asyncio.sleep(interval)


def _never(condition: Callable[[], object], timeout: float, last: object) -> AssertionError:
    name = getattr(condition, "__name__", repr(condition))
    return AssertionError(f"{name} did not hold within {timeout:g} s; it last gave {last!r}")
