"""Time as the protocol sees it: the event loop's monotonic clock, which a simulation replaces."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from random import Random

from perago_runtime.errors import Unavailable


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
