"""An object that is made of parts, each of which is sent, and sent again, by itself."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from perago_runtime.backends.lakefs.http import timeouts
from perago_runtime.backends.lakefs.objects import Labels
from perago_runtime.backends.lakefs.transfers.channel import Remote, spans
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import side_by_side

MAX_PARTS = 10_000
SERVER_SECONDS = 600.0
"""For a request in which the object store moves bytes by itself."""

_ABORT_SECONDS = 2.0


class Multipart:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self.path = "staging/pmpu"
        """Of the upload, once it has begun."""
        self.address: dict[str, str] = {}
        self.urls: list[str] = []

    async def make(
        self,
        size: int,
        part_size: int,
        labels: Labels,
        send: Callable[[int, range], Awaitable[str]],
        *,
        sign_all: bool = False,
    ) -> Any:
        """`send` takes a part's number and span, and returns its ETag. Returns the object's row."""
        remote, channel = self._remote, self._remote.channel
        parts = list(enumerate(spans(size, max(part_size, -(-size // MAX_PARTS))), start=1))
        query = {"parts": len(parts) if sign_all else None}
        begun = await channel.pace.send(lambda: remote.sign("POST", self.path, "upload_id", query=query))
        self.path += "/" + quote(begun["upload_id"], safe="")
        self.address = {"physical_address": begun["physical_address"]}
        self.urls = begun.get("presigned_urls") or []
        try:
            etags = await side_by_side(lambda part: send(*part), parts, channel.tuning.parts)
            listed = [{"part_number": number, "etag": etag} for number, etag in enumerate(etags, start=1)]
            return await channel.pace.send(lambda: self._complete({"parts": listed, **labels.json()}))
        except BaseException:
            with suppress(PeragoError, TimeoutError):  # Parts that are left behind are paid for.
                async with asyncio.timeout(_ABORT_SECONDS):
                    await remote.once("DELETE", self.path, json=self.address)
            raise

    async def _complete(self, details: dict[str, object]) -> Any:
        remote, body = self._remote, self.address | details
        try:
            return await remote.once("PUT", self.path, json=body, timeout=timeouts(SERVER_SECONDS))
        except PeragoError:
            # This cannot be done twice, and it may be only the answer that was lost.
            with suppress(PeragoError):
                found = await remote.once("GET", "objects/stat")
                if found["physical_address"] == self.address["physical_address"]:
                    return found
            raise
