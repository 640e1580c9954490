"""Conductor's search index, which may be off, late, or unable to hold what Conductor itself can."""

from __future__ import annotations

import re
import uuid
from collections.abc import AsyncGenerator, Collection, Mapping
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Any

from perago_runtime.backends.conductor.api import Api
from perago_runtime.backends.network import ServerError, retrying
from perago_runtime.errors import PeragoError, Rejected, Unauthorized
from perago_runtime.ports.orchestrator import Json, Run, RunSummary, note_definition

PAGE = 100
NEWEST = 2000
CLOCK_SKEW = 5000
"""Milliseconds by which the clocks of two Conductor servers may differ."""
SPARE_WORDS = 400
"""Ids that a probe carries besides, to leave room for what Conductor and later steps add."""

_CANNOT_INDEX = re.compile("too long for (tsvector|type character)|unsupported Unicode escape|0x00")


class Index:
    """The part of the Orchestrator port that needs it."""

    _api: Api

    async def search(
        self, *, name: str | None = None, statuses: Collection[str] = (), mentions: Run | None = None
    ) -> AsyncGenerator[RunSummary, None]:
        """Pages by time, since Elasticsearch refuses an offset past 10,000."""
        wanted = {"workflowType": name, "status": ",".join(sorted(statuses))}
        terms = [f"{field} IN ({value})" for field, value in wanted.items() if value]
        text = mentions.id if mentions else "*"
        if (
            mentions
        ):  # PostgreSQL parses every row that the terms leave, so the cost must not grow with history.
            terms.append(f"startTime > {mentions.created - CLOCK_SKEW}")
        before: list[str] = []
        seen: set[str] = set()
        start = 0
        while True:
            query = {
                "query": " AND ".join(terms + before) or None,
                "freeText": text,
                "sort": "startTime:DESC",
            }
            page = await self._hits(query | {"start": start, "size": PAGE})
            for found in page:
                if found["workflowId"] not in seen:
                    seen.add(found["workflowId"])
                    yield RunSummary(
                        found["workflowId"],
                        found["workflowType"],
                        found["status"],
                        found.get("updateTime") or "",
                    )
            if len(page) < PAGE:
                return
            oldest = round(datetime.fromisoformat(page[-1]["startTime"]).timestamp() * 1000)
            after_page = [f"startTime < {oldest + 1}"]
            start, before = start + PAGE if after_page == before else 0, after_page

    async def ids_starting(self, start: str) -> list[str]:
        """Not every index knows the wildcard, so the newest runs are looked through as well."""
        with suppress(Rejected, ServerError):
            hits = await self._hits({"query": f'workflowId="{start}*"', "start": 0, "size": 5})
            if ids := [each["workflowId"] for each in hits if each["workflowId"].startswith(start)]:
                return ids
        async with aclosing(self.search()) as runs:
            newest = [found.id for _ in range(NEWEST) if (found := await anext(runs, None))]
        return [id for id in newest if id.startswith(start)]

    async def is_indexed(self) -> bool:
        if await self._hits({"start": 0, "size": 1}):
            return True
        try:  # An index that is empty refuses nonsense. With none, every search finds nothing.
            await self._api.send("GET", "/workflow/search", query={"query": "?", "start": 0, "size": 1})
        except (Rejected, ServerError):
            return True
        return False

    async def can_index(self, payload: Json, *, name: str = "perago.probe") -> bool:
        """Tries it on a run that does nothing. A start that the index refuses leaves nothing behind."""
        input = {"payload": payload, "spare": [str(uuid.uuid4()) for _ in range(SPARE_WORDS)]}
        request = {"name": name, "version": 1, "workflowDef": note_definition(name), "input": input}

        async def attempt() -> bool:
            try:
                id = await self._api.send("POST", "/workflow", body=request)
            except ServerError as error:
                if _CANNOT_INDEX.search(error.reason):
                    return False
                raise
            with suppress(PeragoError):
                await self._api.send("DELETE", f"/workflow/{id}/remove", query={"archiveWorkflow": "false"})
            return True

        try:
            return await retrying(attempt)
        except (Rejected, Unauthorized):  # That says nothing against the payload.
            return True

    async def _hits(self, query: Mapping[str, object]) -> list[Any]:
        return (await self._api.get(dict, "/workflow/search", **query)).get("results") or []
