"""Fetching the inputs and outputs that Conductor has moved to external storage."""

from __future__ import annotations

import json
import re
from typing import Any
from urllib.parse import quote

from perago_runtime.backends.conductor.api import Api
from perago_runtime.backends.network import retrying
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unavailable
from perago_runtime.ports.orchestrator import Json, Offloaded
from perago_runtime.ports.stamp import compact_json
from perago_runtime.ports.wire import MAX_OUTPUT_BYTES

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
        return await retrying(lambda: self._download(uri)) if re.match("https?://", uri) else None

    async def _download(self, uri: str) -> Any:
        status, body, _ = await self._api.download(uri)
        if status >= 500 or status == 429:
            raise Unavailable(
                "Conductor's external storage gave no usable answer. Check that workers can reach it."
            )
        try:
            return json.loads(body) if status == 200 else None
        except ValueError:
            return None
