"""Conductor's REST API through its SDK, which carries the requests.

Bodies are plain dicts, since the SDK's models drop fields. Statuses become our errors here, once.
"""

from __future__ import annotations

import asyncio
import json
import logging
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import httpx
from conductor.client.configuration.configuration import Configuration
from conductor.client.http.api_client import ApiClient
from conductor.client.http.rest import ApiException

from perago_runtime.backends.conductor.token import Token
from perago_runtime.backends.network import (
    CONNECT_SECONDS,
    Throttled,
    proxy_for,
    retrying,
    root_cause,
    tls_context,
    unreachable,
)
from perago_runtime.backends.threads import in_thread
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable
from perago_runtime.settings import Settings
from perago_runtime.text import printable, public_url

CALL_SECONDS = 10.0
_PLAIN_TEXT = "text/plain; charset=utf-8"

# Its failures reach us as exceptions. Its own lines would repeat them, with headers and bodies.
logging.getLogger("conductor").setLevel(logging.CRITICAL)


class _NoAnswer(Exception):
    pass


class _NoConnection(Exception):
    pass


class NotSent(Unavailable):
    """There was no connection, so the request was not carried out."""


class ServerError(Unavailable):
    """Conductor itself answered, and said what went wrong."""


class _TokenRefused(Unauthorized):
    """A new token may help."""


class _Connection(httpx.Client):
    """Hides transport errors from the SDK, which would repeat a poll and close the shared client."""

    def request(self, *args: Any, **kwargs: Any) -> httpx.Response:
        if (kwargs.get("headers") or {}).get("Content-Type") == _PLAIN_TEXT:
            # The SDK escapes text as JSON and strips the quotes at its ends, which the padding keeps apart.
            kwargs["content"] = json.loads(f'"{kwargs["content"]}"')[1:-1].encode(errors="replace")
        try:
            return super().request(*args, **kwargs)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise _NoConnection(root_cause(error)) from None
        except httpx.HTTPError as error:
            raise _NoAnswer(root_cause(error)) from None


class Api:
    def __init__(self, url: str, settings: Settings) -> None:
        self.url = url
        self._token = Token(settings, lambda keys: self._send("POST", "/token", body=keys))
        self._connection = _Connection(
            timeout=httpx.Timeout(CALL_SECONDS, connect=CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=None),
            # The same trust and the same proxy as lakeFS's clients have.
            verify=tls_context(),
            proxy=proxy_for(url),
            trust_env=False,
        )
        configuration = Configuration(server_api_url=url)
        configuration.authentication_settings = None
        configuration.http_connection = self._connection
        self._client: Any = ApiClient(configuration)

    async def send(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, object] | None = None,
        body: object = None,
        text: str | None = None,
        timeout: float = CALL_SECONDS,
    ) -> Any:
        """One request, acted on once, with a JSON `body` or with `text`. A JSON reply is parsed."""
        send = partial(self._send, method, path, query=query, body=body, text=text, timeout=timeout)
        try:
            async with asyncio.timeout(timeout + CONNECT_SECONDS):
                token = await self._token.current()
            try:
                return await send(token=token)
            except _TokenRefused:
                # A refused request was not carried out, so even a poll is safe to repeat.
                async with asyncio.timeout(timeout + CONNECT_SECONDS):
                    fresh = await self._token.instead_of(token)
                if fresh is None:
                    raise
                return await send(token=fresh)
        except TimeoutError:
            raise self.unreachable("timed out") from None

    async def insist(
        self, method: str, path: str, *, query: Mapping[str, object] | None = None, body: object = None
    ) -> Any:
        """A request that is safe to repeat."""
        return await retrying(lambda: self.send(method, path, query=query, body=body))

    def unreachable(self, cause: str) -> Unavailable:
        return unreachable("Conductor", self.url, "CONDUCTOR_SERVER_URL", cause)

    def expect(self, kind: type, reply: Any) -> Any:
        if not isinstance(reply, kind):
            raise self.unreachable("the reply is not Conductor's")
        return reply

    def close(self) -> None:
        self._connection.close()

    async def _send(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, object] | None = None,
        body: object = None,
        text: str | None = None,
        timeout: float = CALL_SECONDS,
        token: str | None = None,
    ) -> Any:
        headers = {} if text is None else {"Content-Type": _PLAIN_TEXT}

        def call() -> Any:
            try:
                return self._client.call_api(
                    path,
                    method,
                    query_params=[pair for pair in (query or {}).items() if pair[1] is not None],
                    header_params=headers | ({"X-Authorization": token} if token else {}),
                    body=body if text is None else f" {text} ",
                    response_type="object",
                    _return_http_data_only=True,
                    _request_timeout=(CONNECT_SECONDS, timeout),
                )
            except ApiException as error:
                raise self._translate(error) from None

        try:
            # httpx's own timeout is for each read, so a reply that trickles would never meet it.
            async with asyncio.timeout(timeout + CONNECT_SECONDS):
                return await in_thread(call)
        except TimeoutError:
            raise self.unreachable("timed out") from None

    def _translate(self, error: Any) -> PeragoError:
        status = error.status
        if not status:
            kind, _, cause = str(error.reason).partition("\n")
            failure = self.unreachable(cause if kind.startswith("_No") else str(error.reason))
            return NotSent(failure.reason) if kind == _NoConnection.__name__ else failure
        if status in (401, 403):
            is_token = status == 401 or error.token_expired or error.invalid_token
            return (_TokenRefused if is_token else Unauthorized)(
                f"Conductor at {public_url(self.url)} refused our keys (HTTP {status}). "
                "Check CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET, and what they are allowed to do."
            )
        words = _message(error.body)
        cause = ": ".join(filter(None, (f"HTTP {status}", words or _plain(error.body))))
        if status in (429, 503):
            return Throttled(self.unreachable(cause).reason, error.headers.get("Retry-After"))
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


def _plain(body: object) -> str:
    """What a gateway said, without its markup."""
    return _one_line(re.sub(r"<[^>]*>", " ", body[:2000]), 200) if isinstance(body, str) else ""


def _one_line(text: str, limit: int) -> str:
    # After "Where:", PostgreSQL quotes the data that it refused, which may be a secret.
    return printable(" ".join(re.split(r"\n\s*Where:", text)[0].split()))[:limit]
