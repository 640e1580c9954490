"""Requests to lakeFS and to its object store, over aiohttp.

The SDK is slow to load, blocks, buffers whole files, and cannot abandon a request.
"""

from __future__ import annotations

import base64
import json
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from perago_runtime.backends.lakefs.failures import Failures, StorageFailures
from perago_runtime.backends.network import CONNECT_SECONDS, proxy_for, query_string, retrying, root_cause
from perago_runtime.text import public_url

STALL_SECONDS = 30.0
PAGE = 1000
CLIENT = "perago-runtime"

T = TypeVar("T")
Query = Mapping[str, object]


def timeouts(stall: float | None) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_SECONDS, sock_read=stall)


class Http:
    """For use on one event loop."""

    def __init__(self, url: str, key: str, secret: str, stall: float = STALL_SECONDS) -> None:
        self.failures = Failures(url)
        self.url = public_url(url)
        self.keys = key, secret
        self.proxy = proxy_for(url)
        self._authorization = "Basic " + base64.b64encode(f"{key}:{secret}".encode()).decode()
        self._stall = stall
        self._session: aiohttp.ClientSession | None = None

    def open(
        self,
        method: str,
        path: str,
        subject: str,
        *,
        query: Query | None = None,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        """One request, sent once. A failure, also while the reply is read, is one of our errors."""
        options |= {
            "headers": {"Authorization": self._authorization, "X-Lakefs-Client": CLIENT, **(headers or {})},
            "proxy": self.proxy,
        }
        return self._open(method, f"{self.url}{path}?{query_string(query)}", subject, self.failures, options)

    def open_presigned(
        self, method: str, url: str, subject: str, **options: Any
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        """The same to an object store, which must not get our keys."""
        return self._open(method, url, subject, StorageFailures(url), options | {"proxy": proxy_for(url)})

    @asynccontextmanager
    async def _open(
        self, method: str, url: str, subject: str, failures: Failures, options: dict[str, Any]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        self._session = self._session or aiohttp.ClientSession(
            timeout=timeouts(self._stall),
            cookie_jar=aiohttp.DummyCookieJar(),
            # An object that is stored with a Content-Encoding must arrive as it is stored.
            headers={"Accept-Encoding": "identity"},
            auto_decompress=False,
            read_bufsize=64 * 1024,
        )
        try:
            # Taken as it is: yarl would otherwise tidy keys such as "a/../b" or "%41", and break signatures.
            async with self._session.request(
                method, URL(url, encoded=True), allow_redirects=False, **options
            ) as reply:
                if reply.status >= 300:
                    body = await reply.content.read(64 * 1024)
                    raise failures.of(reply.status, body, subject, reply.headers.get("Retry-After"))
                yield reply
        except (aiohttp.ClientError, TimeoutError) as error:
            raise failures.no_answer(f"{root_cause(error)}, for {subject}") from None

    async def json(self, method: str, path: str, subject: str, **options: Any) -> Any:
        """One request, sent once."""
        async with self.open(method, path, subject, **options) as reply:
            return self.parse(await reply.read())

    def parse(self, body: bytes) -> Any:
        try:
            return json.loads(body) if body.strip() else None
        except ValueError:
            raise self.failures.no_answer("the reply is not lakeFS's") from None

    async def call(self, method: str, path: str, subject: str, field: str = "", **options: Any) -> Any:
        """A request that is safe to repeat. A reply without `field` came from something else at that URL."""

        async def ask() -> Any:
            async with self.open(method, path, subject, **options) as reply:
                body = await reply.read()
            if not field:
                return None
            if not isinstance(found := self.parse(body), dict) or field not in found:
                raise self.failures.no_answer("the reply is not lakeFS's")
            return found

        return await retrying(ask)

    async def get(self, path: str, subject: str, field: str, query: Query | None = None) -> Any:
        return await self.call("GET", path, subject, field, query=query)

    async def rows(
        self, path: str, subject: str, query: Query, read: Callable[[Any], T]
    ) -> AsyncGenerator[T, None]:
        """Every row of a paged listing, a page at a time."""
        after = None
        while True:
            page = await self.get(path, subject, "pagination", {**query, "amount": PAGE, "after": after})
            for row in page["results"]:
                yield read(row)
            if not page["pagination"]["has_more"]:
                return
            after = page["pagination"]["next_offset"]

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
