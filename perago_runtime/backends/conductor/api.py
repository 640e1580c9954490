"""Conductor's REST API through its SDK, which carries the requests and the token.

Bodies are plain dicts, since the SDK's models drop fields. Statuses become our errors here, once.
"""

from __future__ import annotations

import asyncio
import json
import logging
import threading
from collections.abc import Mapping
from typing import Any

import httpx
from conductor.client.configuration.configuration import Configuration
from conductor.client.configuration.settings.authentication_settings import AuthenticationSettings
from conductor.client.http.api_client import ApiClient
from conductor.client.http.rest import ApiException

from perago_runtime.backends.network import CONNECT_SECONDS, Throttled, retrying, root_cause, unreachable
from perago_runtime.backends.threads import in_thread
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable, UsageError
from perago_runtime.settings import Settings
from perago_runtime.text import public_url

CALL_SECONDS = 10.0
_PLAIN_TEXT = "text/plain; charset=utf-8"

# Its failures reach us as exceptions. Its own lines would repeat them, with headers and bodies.
logging.getLogger("conductor").setLevel(logging.CRITICAL)


class _NoAnswer(Exception):
    pass


class _Connection(httpx.Client):
    """Hides transport errors from the SDK, which would repeat a poll and close the shared client."""

    def request(self, *args: Any, **kwargs: Any) -> httpx.Response:
        if (kwargs.get("headers") or {}).get("Content-Type") == _PLAIN_TEXT:
            # The SDK escapes text as JSON and strips the quotes at its ends, which the padding keeps apart.
            kwargs["content"] = json.loads(f'"{kwargs["content"]}"')[1:-1].encode(errors="replace")
        try:
            return super().request(*args, **kwargs)
        except httpx.HTTPError as error:
            raise _NoAnswer(root_cause(error)) from None


class Api:
    def __init__(self, url: str, settings: Settings) -> None:
        self.url = url
        key, secret = settings.conductor_key, settings.conductor_secret
        if bool(key) != bool(secret):
            raise UsageError(
                "Set both CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET, or neither.", code="bad_setting"
            )
        self._keys = (
            key and secret and AuthenticationSettings(key.get_secret_value(), secret.get_secret_value())
        )
        self._connection = _Connection(
            timeout=httpx.Timeout(CALL_SECONDS, connect=CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=None),
        )
        self._client: Any = None
        self._signing_in = threading.Lock()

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
        """One request, sent once, with a JSON `body` or with `text`. The reply is parsed where it is JSON."""

        def call() -> Any:
            try:
                return self._signed_in().call_api(
                    path,
                    method,
                    query_params=[pair for pair in (query or {}).items() if pair[1] is not None],
                    header_params=None if text is None else {"Content-Type": _PLAIN_TEXT},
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

    async def insist(
        self, method: str, path: str, *, query: Mapping[str, object] | None = None, body: object = None
    ) -> Any:
        """A request that is safe to repeat."""
        return await retrying(lambda: self.send(method, path, query=query, body=body))

    def unreachable(self, cause: str) -> Unavailable:
        return unreachable("Conductor", self.url, "CONDUCTOR_SERVER_URL", cause)

    def close(self) -> None:
        self._connection.close()

    def _signed_in(self) -> Any:
        with self._signing_in:
            # The SDK asks for a token when it is made, and never again if it did not get one.
            configuration = self._client and self._client.configuration
            if not configuration or (configuration.authentication_settings and not configuration.AUTH_TOKEN):
                configuration = Configuration(server_api_url=self.url)
                configuration.authentication_settings = self._keys
                configuration.http_connection = self._connection
                self._client = ApiClient(configuration)
            return self._client

    def _translate(self, error: Any) -> PeragoError:
        status = error.status
        if not status:
            return self.unreachable(str(error.reason).removeprefix("_NoAnswer\n"))
        if status in (401, 403):
            return Unauthorized(
                f"Conductor at {public_url(self.url)} refused our keys (HTTP {status}). "
                "Check CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET, and what they are allowed to do."
            )
        if status in (429, 503):
            return Throttled(self.unreachable(f"HTTP {status}").reason, error.headers.get("Retry-After"))
        if status >= 500 or status < 400 or status == 408:
            return self.unreachable(f"HTTP {status}")
        if status == 404:
            return NotFound(f"Conductor: {_message(error.body)}")
        return Rejected(f"Conductor refused the request (HTTP {status}): {_message(error.body)}")


def _message(body: str) -> str:
    try:
        document = json.loads(body)
        details = [each["message"] for each in document.get("validationErrors") or ()]
        return "; ".join(details or [document["message"]])[:400]
    except (ValueError, LookupError, AttributeError, TypeError):
        return "its reply is not Conductor's. Check CONDUCTOR_SERVER_URL."
