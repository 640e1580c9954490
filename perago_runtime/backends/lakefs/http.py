"""Bytes, long listings and merges, over aiohttp.

The SDK buffers whole files, builds a model for each row of a listing, and cannot abandon a request.
"""

from __future__ import annotations

import base64
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import quote, urlencode

import aiohttp
from yarl import URL

from perago_runtime.backends.lakefs.failures import Failures
from perago_runtime.backends.network import CONNECT_SECONDS, proxy_for, retrying, root_cause
from perago_runtime.text import public_url

STALL_SECONDS = 30.0
PAGE = 1000

Query = Mapping[str, object]


def timeouts(stall: float = STALL_SECONDS) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_SECONDS, sock_read=stall)


class Http:
    def __init__(self, url: str, key: str, secret: str) -> None:
        self.failures = Failures(url)
        self._url = public_url(url)
        self._proxy = proxy_for(url)
        self._authorization = "Basic " + base64.b64encode(f"{key}:{secret}".encode()).decode()
        self._session: aiohttp.ClientSession | None = None

    @asynccontextmanager
    async def open(
        self,
        method: str,
        path: str,
        subject: str,
        *,
        query: Query | None = None,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """One request, sent once. A failure, also while the reply is read, is one of our errors."""
        if self._session is None:
            self._session = aiohttp.ClientSession(timeout=timeouts(), cookie_jar=aiohttp.DummyCookieJar())
        pairs = {name: value for name, value in (query or {}).items() if value is not None}
        # Encoded here and taken as it is: yarl would otherwise tidy keys such as "a/../b" or "%41".
        url = URL(f"{self._url}{path}?{urlencode(pairs, quote_via=quote)}", encoded=True)
        headers = {"Authorization": self._authorization, **(headers or {})}
        try:
            async with self._session.request(
                method, url, headers=headers, proxy=self._proxy, allow_redirects=False, **options
            ) as reply:
                if reply.status >= 300:
                    body = await reply.content.read(64 * 1024)
                    raise self.failures.of(reply.status, body, subject, reply.headers.get("Retry-After"))
                yield reply
        except (aiohttp.ClientError, TimeoutError) as error:
            raise self.failures.no_answer(root_cause(error)) from None

    async def json(self, method: str, path: str, subject: str, **options: Any) -> Any:
        """One request, sent once."""
        async with self.open(method, path, subject, **options) as reply:
            try:
                return await reply.json(content_type=None)
            except ValueError:
                raise self.failures.no_answer("the reply is not lakeFS's") from None

    async def page(self, path: str, subject: str, query: Query) -> Any:
        return await retrying(lambda: self.json("GET", path, subject, query=query))

    async def rows(self, path: str, subject: str, query: Query) -> AsyncGenerator[dict[str, Any], None]:
        """Every row of a paged listing, a page at a time."""
        after = None
        while True:
            page = await self.page(path, subject, {**query, "amount": PAGE, "after": after})
            for row in page["results"]:
                yield row
            if not page["pagination"]["has_more"]:
                return
            after = page["pagination"]["next_offset"]

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
