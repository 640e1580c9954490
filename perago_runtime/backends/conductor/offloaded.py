"""Fetching the inputs and outputs that Conductor has moved to external storage."""

from __future__ import annotations

import json
from typing import Any
from urllib.parse import quote

import httpx

from perago_runtime.backends.conductor.api import CALL_SECONDS, Api
from perago_runtime.backends.network import proxy_for, retrying, root_cause, tls_context
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unavailable
from perago_runtime.protocol.orchestrator import Json, Offloaded
from perago_runtime.protocol.stamp import compact_json
from perago_runtime.protocol.wire import MAX_OUTPUT_BYTES

KEPT_BYTES = 32 * 1024 * 1024
"""Every look at a run would fetch its payloads again. What is stored under a path never changes."""

_SERVED_BY_CONDUCTOR = "/external/postgres/"


class Payloads:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._kept: dict[str, tuple[Json, int]] = {}

    async def restore(self, document: dict[str, Any]) -> dict[str, Any]:
        """Put them back in a run or a task. One that is out of reach raises only when it is used."""
        tasks = [document] if "taskId" in document else document.get("tasks") or ()
        parts = [(task, "TASK", "Data") for task in tasks]
        for part, kind, suffix in parts if "taskId" in document else [*parts, (document, "WORKFLOW", "")]:
            for side, key in (("Input", f"input{suffix}"), ("Output", f"output{suffix}")):
                if (path := part.get(f"external{side}PayloadStoragePath")) and not part.get(key):
                    part[key] = await self._payload(path, f"{kind}_{side.upper()}", side.lower())
        return document

    async def _payload(self, path: str, kind: str, side: str) -> Json:
        if path not in self._kept:
            try:
                payload = await self._fetch(path, kind)
            except (NotFound, Rejected):
                payload = None
            except PeragoError as error:
                return Offloaded(side, error)
            size = len(compact_json(payload).encode(errors="replace"))
            is_usable = isinstance(payload, dict) and (kind != "TASK_INPUT" or size <= MAX_OUTPUT_BYTES)
            self._kept[path] = (payload, size) if is_usable else (Offloaded(side), 4096)
            while len(self._kept) > 1 and sum(size for _, size in self._kept.values()) > KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
        return self._kept[path][0]

    async def _fetch(self, path: str, kind: str) -> Any:
        query = {"path": path, "operation": "READ", "payloadType": kind}
        location = await self._api.insist("GET", "/workflow/externalstoragelocation", query=query)
        uri = str(location.get("uri")) if isinstance(location, dict) else ""
        if _SERVED_BY_CONDUCTOR in uri:  # Its own idea of its address is often wrong, or missing.
            return await self._api.insist("GET", _SERVED_BY_CONDUCTOR + quote(path, safe=""))
        return await retrying(lambda: _download(uri)) if uri.startswith(("http://", "https://")) else None


async def _download(uri: str) -> Any:
    """From a signed URL, which gets none of our keys and appears in no message."""
    try:
        async with httpx.AsyncClient(
            verify=tls_context(), proxy=proxy_for(uri), trust_env=False, timeout=CALL_SECONDS
        ) as client:
            response = await client.get(uri)
    except httpx.HTTPError as error:
        cause = root_cause(error)
    else:
        if response.status_code < 500 and response.status_code != 429:
            try:
                return json.loads(response.content) if response.is_success else None
            except ValueError:
                return None
        cause = f"HTTP {response.status_code}"
    raise Unavailable(f"Conductor's external storage gave no usable answer ({cause}). Check that it is up.")
