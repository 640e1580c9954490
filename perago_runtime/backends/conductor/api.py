"""Conductor's REST API, over aiohttp. Statuses become our errors here, once."""

from __future__ import annotations

import asyncio
import json
import re
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import aiohttp
from yarl import URL

from perago_runtime.backends.conductor.token import Token
from perago_runtime.backends.network import (
    CONNECT_SECONDS,
    ServerError,
    Throttled,
    proxy_for,
    query_string,
    retrying,
    root_cause,
    tls_context,
    unreachable,
)
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable
from perago_runtime.settings import Settings
from perago_runtime.text import printable, public_url
from perago_runtime.threads import in_thread

T = TypeVar("T")

CALL_SECONDS = 10.0
IDLE_SECONDS = 5.0
"""An idle connection is closed before a gateway would, since not every request can be repeated."""


class Reply(NamedTuple):
    status: int
    body: str
    retry_after: str | None = None


class NotSent(Unavailable):
    """There was no connection, so the request was not carried out."""


class _TokenRefused(Unauthorized):
    """A new token may help."""


async def _once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """After these errors aiohttp would repeat a GET, and a poll that is repeated strands its first task."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise aiohttp.ClientConnectionError from error


class Api:
    """For use on one event loop."""

    def __init__(self, url: str, settings: Settings) -> None:
        self.url = url
        self._base, self._proxy, self._tls = str(URL(url)), proxy_for(url), tls_context()
        self._token = Token(settings, lambda keys: self._answer(self._request("POST", "/token", None, keys)))
        self._session: aiohttp.ClientSession | None = None

    async def send(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, object] | None = None,
        body: object = None,
        timeout: float = CALL_SECONDS,
    ) -> Any:
        """One request, acted on once. A `body` is sent as JSON, unless it is text. A JSON reply is parsed."""
        return await self._signed(partial(self._request, method, path, query, body, timeout))

    async def insist(
        self, method: str, path: str, *, query: Mapping[str, object] | None = None, body: object = None
    ) -> Any:
        """A request that is safe to repeat."""
        return await retrying(lambda: self.send(method, path, query=query, body=body))

    async def get(self, kind: type[T], path: str, **query: object) -> T:
        """A reply of any other `kind` came from something else at that URL."""
        return self.expect(kind, await self.insist("GET", path, query=query))

    async def administer(self, method: str, path: str, body: object) -> Any:
        """Like `insist`, through the SDK."""
        from perago_runtime.backends.conductor import sdk

        async def request(headers: Mapping[str, str]) -> Reply:
            return Reply(
                *await in_thread(lambda: sdk.request(self.url, method, path, body, headers, CALL_SECONDS))
            )

        return await retrying(lambda: self._signed(request))

    async def download(self, url: str) -> Reply:
        """From a signed URL, which gets none of our keys and appears in no message."""
        try:
            return await self._exchange("GET", url, CALL_SECONDS, proxy=proxy_for(url))
        except (aiohttp.ClientError, TimeoutError) as error:
            return Reply(503, root_cause(error))

    def unreachable(self, cause: str) -> Unavailable:
        return unreachable("Conductor", self.url, "CONDUCTOR_SERVER_URL", cause)

    def expect(self, kind: type[T], reply: object) -> T:
        if not isinstance(reply, kind):
            raise self.unreachable("the reply is not Conductor's")
        return reply

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def _signed(self, request: Callable[[Mapping[str, str]], Awaitable[Reply]]) -> Any:
        try:
            async with asyncio.timeout(CALL_SECONDS + CONNECT_SECONDS):
                token = await self._token.current()
            try:
                return await self._answer(request({"X-Authorization": token} if token else {}))
            except _TokenRefused:
                # A refused request was not carried out, so even a poll is safe to repeat.
                async with asyncio.timeout(CALL_SECONDS + CONNECT_SECONDS):
                    fresh = await self._token.instead_of(token)
                if fresh is None:
                    raise
                return await self._answer(request({"X-Authorization": fresh}))
        except TimeoutError:
            raise self.unreachable("timed out") from None

    async def _request(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None,
        body: object,
        timeout: float = CALL_SECONDS,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        url = f"{self._base}{path}?{query_string(query)}".removesuffix("?")
        form, kind = (
            ("data", "text/plain; charset=utf-8") if isinstance(body, str) else ("json", "application/json")
        )
        headers = {"Content-Type": kind, **(headers or {})}
        try:
            return await self._exchange(
                method, url, timeout, headers=headers, proxy=self._proxy, **{form: body}
            )
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            cause = root_cause(getattr(error, "certificate_error", error))
            raise NotSent(self.unreachable(cause).reason) from None
        except (aiohttp.ClientError, TimeoutError) as error:
            raise self.unreachable(root_cause(error)) from None

    async def _exchange(self, method: str, url: str, seconds: float, **options: Any) -> Reply:
        self._session = self._session or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=self._tls, keepalive_timeout=IDLE_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            middlewares=[_once],
        )
        limits = aiohttp.ClientTimeout(
            seconds + CONNECT_SECONDS, sock_connect=CONNECT_SECONDS, sock_read=seconds
        )
        async with self._session.request(
            method, URL(url, encoded=True), allow_redirects=False, timeout=limits, **options
        ) as reply:
            body = (await reply.read()).decode(errors="replace")
            return Reply(reply.status, body, reply.headers.get("Retry-After"))

    async def _answer(self, request: Awaitable[Reply]) -> Any:
        if (reply := await request).status >= 300:
            raise self._translate(*reply)
        try:
            return json.loads(reply.body)
        except ValueError:  # Such as a run's id.
            return reply.body

    def _translate(self, status: int, body: str, retry_after: str | None) -> PeragoError:
        if status in (401, 403):
            is_token = status == 401 or "EXPIRED_TOKEN" in body or "INVALID_TOKEN" in body
            return (_TokenRefused if is_token else Unauthorized)(
                f"Conductor at {public_url(self.url)} refused our keys (HTTP {status}). "
                "Check CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET, and what they are allowed to do."
            )
        words = _message(body)
        cause = ": ".join(filter(None, (f"HTTP {status}", words or _plain(body))))
        if status in (429, 503):
            return Throttled(self.unreachable(cause).reason, retry_after)
        if status == 500 and words:
            return ServerError(f"Conductor at {public_url(self.url)} failed ({cause}). Its log has more.")
        if status >= 500 or status < 400 or status == 408:
            return self.unreachable(cause)
        words = words or "its reply is not Conductor's. Check CONDUCTOR_SERVER_URL."
        if status == 404:
            return NotFound(f"Conductor: {words}")
        return Rejected(f"Conductor refused the request (HTTP {status}): {words}")


def _message(body: str) -> str | None:
    try:
        document = json.loads(body)
        details = [each["message"] for each in document.get("validationErrors") or ()]
        return _one_line("; ".join(details or [document.get("message") or document["error"]]), 400)
    except (ValueError, LookupError, AttributeError, TypeError):
        return None


def _plain(body: str) -> str:
    """What a gateway said, without its markup."""
    return _one_line(re.sub(r"<[^>]*>", " ", body[:2000]), 200)


def _one_line(text: str, limit: int) -> str:
    # After "Where:", PostgreSQL quotes the data that it refused, which may be a secret.
    return printable(" ".join(re.split(r"\n\s*Where:", text)[0].split()))[:limit]
