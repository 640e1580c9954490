"""Time as the protocol sees it: the event loop's monotonic clock, which a simulation replaces."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from random import Random
from typing import TypeVar, cast

from perago_runtime.errors import Unavailable

T = TypeVar("T")
R = TypeVar("R")


def now() -> float:
    return asyncio.get_running_loop().time()


async def back_off(tries: int, random: Random, *, longest: float = 1.0) -> None:
    """Pause for longer after each try, with jitter so that rivals drift apart."""
    await asyncio.sleep(min(longest, 0.05 * 2 ** min(tries, 16)) * random.uniform(0.3, 1.0))


@asynccontextmanager
async def answered_by(deadline: float, request: str) -> AsyncIterator[None]:
    """Stop waiting at `deadline`. The request may still be carried out afterwards."""
    seconds = max(0.0, deadline - now())
    try:
        async with asyncio.timeout_at(deadline):
            yield
    except TimeoutError:
        raise Unavailable(f"{request} got no answer within {seconds:.3g} s.") from None


async def side_by_side(work: Callable[[T], Awaitable[R]], items: Iterable[T], at_a_time: int = 16) -> list[R]:
    """In the order of the items. The first failure stops the rest."""
    pending, results = list(enumerate(items))[::-1], dict[int, R]()

    async def take_turns() -> None:
        while pending:
            at, item = pending.pop()
            results[at] = await work(item)

    if len(pending) <= 1:
        await take_turns()
    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(min(at_a_time, len(pending))):
                group.create_task(take_turns())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    return [results[at] for at in range(len(results))]


async def together(first: Awaitable[T], other: Awaitable[object]) -> T:
    """The outcome of the first, once both have ended. A failure of one stops the other."""
    return cast(T, (await side_by_side(lambda work: work, [first, other]))[0])
