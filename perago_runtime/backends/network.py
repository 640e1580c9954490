"""What both servers' clients share: retries, proxies, and the words for a server that is not there."""

from __future__ import annotations

import asyncio
import math
import os
import random
import re
import ssl
import time
import urllib.request
from collections.abc import Awaitable, Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import TypeVar
from urllib.parse import quote, urlencode, urlsplit

from perago_runtime.errors import Unavailable, UsageError
from perago_runtime.text import is_http_url, public_url

T = TypeVar("T")

CONNECT_SECONDS = 5.0
TRIES = 6
RETRY_SECONDS = 45.0
"""No new try starts after this long."""


class ServerError(Unavailable):
    """The server itself was reached, and could not do this."""


class Throttled(Unavailable):
    """The server asked us to slow down, perhaps saying for how long."""

    def __init__(self, reason: str, retry_after: str | None = None, status: int = 503) -> None:
        super().__init__(reason)
        self.status = status
        self.retry_after = min(_seconds(retry_after or ""), 60.0)


def _seconds(retry_after: str) -> float:
    """The header holds seconds, or a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after):
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0.0


async def retrying(request: Callable[[], Awaitable[T]]) -> T:
    """Send a request that is safe to repeat until it is answered, for a few seconds."""
    give_up = math.inf
    for tries in range(1, TRIES):
        try:
            return await request()
        except Unavailable as error:
            give_up = min(give_up, time.monotonic() + RETRY_SECONDS)  # Counted from the first failure.
            if time.monotonic() >= give_up:
                raise
            pause = max(_backoff(tries), error.retry_after if isinstance(error, Throttled) else 0.0)
        await asyncio.sleep(pause)
    return await request()


def _backoff(tries: int) -> float:
    return min(0.1 * 2.0 ** (tries - 1), 5.0) + random.uniform(0, 0.1)


def query_string(query: Mapping[str, object] | None) -> str:
    return urlencode([pair for pair in (query or {}).items() if pair[1] is not None], quote_via=quote)


def proxy_for(url: str) -> str | None:
    """The proxy that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` choose for a URL."""
    parts = urlsplit(url)
    if urllib.request.proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    if not (proxy := urllib.request.getproxies().get(parts.scheme)):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not is_http_url(proxy):  # Never the value itself, which can hold a password.
        raise UsageError(
            f"{parts.scheme.upper()}_PROXY should be an HTTP proxy's URL, such as http://proxy:3128.",
            code="bad_setting",
        )
    return proxy


def tls_context() -> ssl.SSLContext:
    """The system's authorities, or those in `SSL_CERT_FILE`, which OpenSSL would skip silently if wrong."""
    context = ssl.create_default_context()
    if bundle := os.environ.get("SSL_CERT_FILE"):
        try:
            context.load_verify_locations(bundle)
        except OSError:
            raise UsageError(
                f"SSL_CERT_FILE names {bundle}, which is not a readable file of PEM certificates.",
                code="bad_setting",
            ) from None
    return context


def unreachable(server: str, url: str, setting: str, cause: str) -> Unavailable:
    return Unavailable(
        f"{server} at {public_url(url)} gave no usable answer ({cause}). Check that it is up, and {setting}."
    )


def root_cause(error: BaseException) -> str:
    """A few words on a network failure. Libraries' own messages can quote URLs, and so signatures."""
    cause: BaseException | None = error
    while cause is not None:
        error = cause
        if isinstance(error, ssl.SSLCertVerificationError) and hasattr(error, "verify_message"):
            return f"its certificate is not trusted: {error.verify_message}; SSL_CERT_FILE can name its CA"
        if isinstance(error, OSError) and error.strerror and "://" not in error.strerror:
            return error.strerror
        if isinstance(error, TimeoutError):
            return "timed out"
        cause = error.__cause__ or error.__context__
    return type(error).__name__
