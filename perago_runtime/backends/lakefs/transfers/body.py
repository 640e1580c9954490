"""A request's body, read from a file as it is sent."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import AsyncIterator, Callable, Generator
from contextlib import AbstractAsyncContextManager, closing
from typing import TypeAlias

from aiohttp import ClientResponse

from perago_runtime.backends.lakefs.failures import Failures
from perago_runtime.backends.lakefs.http import timeouts
from perago_runtime.errors import PeragoError
from perago_runtime.ports.store import LocalFile
from perago_runtime.workspace.changes.reading import content
from perago_runtime.workspace.progress import Meter

_NEVER_BLOCKS = 32 * 1024
"""So little fits the socket's buffer, so writing it cannot stall."""

Request: TypeAlias = Callable[..., AbstractAsyncContextManager[ClientResponse]]
"""Takes aiohttp's options."""


class Body:
    def __init__(
        self, file: LocalFile | bytes, span: range, meter: Meter, stall: float, *, hashed: bool = False
    ) -> None:
        self._file, self._span, self._meter, self._stall = file, span, meter, stall
        self._md5 = hashlib.md5(usedforsecurity=False) if hashed else None
        self._sent = 0
        self._watchdog: asyncio.Timeout | None = None
        self._failure: PeragoError | None = None

    @property
    def md5(self) -> str:
        assert self._md5
        return self._md5.hexdigest()

    async def send(self, request: Request, failures: Failures) -> tuple[str, bytes]:
        """Send it once, from its first byte. Returns the reply's ETag and body."""
        try:
            if len(self._span) <= _NEVER_BLOCKS:
                return await _reply(request(data=b"".join(self._chunks())))
            # aiohttp's own timeout starts only when the body is out.
            async with asyncio.timeout(None) as self._watchdog:
                return await _reply(request(data=self, timeout=timeouts(None)))
        except BaseException as error:
            self._rewind()
            if self._failure and isinstance(error, Exception):  # aiohttp took it for a network failure.
                raise self._failure from None
            if isinstance(error, TimeoutError):
                raise failures.no_answer("timed out") from None
            raise
        finally:
            self._watchdog = None

    async def __aiter__(self) -> AsyncIterator[bytes]:
        self._rewind()  # aiohttp itself sends a PUT again if a pooled connection turns out to be dead.
        try:
            with closing(self._chunks()) as chunks:
                for chunk in chunks:
                    self._allow(self._stall)
                    yield chunk
        except PeragoError as error:
            self._failure = error
            raise
        self._allow(4 * self._stall)  # Buffers on the way may still hold much of it.

    def _chunks(self) -> Generator[bytes, None, None]:
        for chunk in content(self._file, self._span.start, self._span.stop):
            if self._md5:
                self._md5.update(chunk)
            self._sent += len(chunk)
            self._meter.advance(len(chunk))
            yield chunk

    def _allow(self, seconds: float) -> None:
        if self._watchdog and not self._watchdog.expired():
            self._watchdog.reschedule(asyncio.get_running_loop().time() + seconds)

    def _rewind(self) -> None:
        if self._sent:
            self._meter.advance(-self._sent)
            self._sent, self._md5 = 0, self._md5 and hashlib.md5(usedforsecurity=False)


async def _reply(request: AbstractAsyncContextManager[ClientResponse]) -> tuple[str, bytes]:
    async with request as reply:
        return reply.headers.get("ETag", "").strip('"'), await reply.read()
