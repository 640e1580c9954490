"""Signing in to a Conductor that wants a token, by the same exchange as its SDK.

The SDK's own handling is not used. It shares the token between threads without a lock, drops a good
token when a renewal fails, and hides whether the keys were wrong or the server was away.
"""

from __future__ import annotations

import asyncio
import math
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable, UsageError
from perago_runtime.settings import Settings

LIFETIME = 45 * 60.0
_ASK_AGAIN = 30.0
_HEADER_VALUE = re.compile(r"[!-~]+( [!-~]+)*")


class Token:
    def __init__(self, settings: Settings, exchange: Callable[[dict[str, str]], Awaitable[Any]]) -> None:
        key, secret = settings.conductor_key, settings.conductor_secret
        if bool(key) != bool(secret):
            raise UsageError(
                "Set both CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET, or neither.", code="bad_setting"
            )
        self._keys = {}
        if key and secret:
            self._keys = {"keyId": key.get_secret_value(), "keySecret": secret.get_secret_value()}
        self._exchange = exchange
        self._value: str | None = None
        self._signed_in = False
        self._renew_at = -math.inf
        self._asking = asyncio.Lock()

    async def current(self) -> str | None:
        """None without keys, and on a server that has no sign-in."""
        if self._keys and not self._signed_in:
            async with self._asking:
                if not self._signed_in:
                    await self._ask()
        elif self._keys and time.monotonic() >= self._renew_at:
            # The old token may well last, so other requests do not wait, and a failure costs nothing.
            self._renew_at = time.monotonic() + _ASK_AGAIN
            with suppress(PeragoError, TimeoutError):
                async with asyncio.timeout(2.0), self._asking:
                    await self._ask()
        return self._value

    async def instead_of(self, refused: str | None) -> str | None:
        """A new token. Requests that were refused together share one."""
        async with self._asking:
            if self._keys and self._value == refused:
                await self._ask()
        return self._value

    async def _ask(self) -> None:
        try:
            reply = await self._exchange(self._keys)
        except NotFound:  # Conductor OSS has no /token, and wants none.
            self._value = None
        except Unavailable as error:  # Not its words, which could quote the keys.
            error.reason = re.sub(r"(\(HTTP \d+): .*\)", r"\1)", error.reason)
            error.args = (error.reason,)
            raise
        except Rejected:
            raise Unauthorized(
                "Conductor refused to sign us in. Check CONDUCTOR_AUTH_KEY and CONDUCTOR_AUTH_SECRET."
            ) from None
        else:
            token = reply.get("token") if isinstance(reply, dict) else None
            if not isinstance(token, str) or not _HEADER_VALUE.fullmatch(token):
                raise Unavailable("Conductor's /token answered with no token. Check CONDUCTOR_SERVER_URL.")
            self._value = token
        self._signed_in, self._renew_at = True, time.monotonic() + LIFETIME
