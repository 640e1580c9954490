"""The Orchestrator port, in Conductor's requests."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from perago_runtime.backends.conductor.api import Api
from perago_runtime.backends.documents import read_delivery, read_run, read_task, task_result
from perago_runtime.errors import NotFound, Rejected
from perago_runtime.protocol.clock import now
from perago_runtime.protocol.orchestrator import OPEN_RUN, Delivery, Json, Outcome, Released, Run, TaskRecord
from perago_runtime.settings import Settings
from perago_runtime.text import public_url

LONGEST_POLL = 5.0
"""Conductor refuses to wait longer."""
POLL_SLACK = 5.0


class ConductorOrchestrator:
    def __init__(self, url: str, settings: Settings) -> None:
        self._api = Api(url, settings)
        self._ui = public_url(settings.conductor_ui_url or url.removesuffix("/api"))

    async def poll(
        self, task_name: str, *, worker_id: str, wait: float = 0.0, domain: str | None = None
    ) -> Delivery | None:
        wait = min(wait, LONGEST_POLL)
        # One at a time: Conductor holds its reply until a larger batch is full.
        query = {"workerid": worker_id, "count": 1, "timeout": round(wait * 1000), "domain": domain or None}
        sent = now()
        path = f"/tasks/poll/batch/{_segment(task_name)}"
        tasks = self._expect(list, await self._api.send("GET", path, query=query, timeout=wait + POLL_SLACK))
        return read_delivery(tasks[0], sent) if tasks else None

    async def renew(self, delivery: Delivery) -> None:
        await self._api.send("POST", "/tasks", body=task_result(delivery, Released()) | {"extendLease": True})

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        # Not update-v2, which would lease the next task to us as well.
        await self._api.send("POST", "/tasks", body=task_result(delivery, outcome))

    async def log(self, delivery: Delivery, text: str) -> None:
        await self._api.send("POST", f"/tasks/{_segment(delivery.task.id)}/log", text=text)

    async def run(self, workflow_id: str) -> Run:
        reply = await self._api.insist(
            "GET", f"/workflow/{_segment(workflow_id)}", query={"includeTasks": "true"}
        )
        return read_run(self._expect(dict, reply))

    async def task(self, task_id: str) -> TaskRecord:
        return read_task(self._expect(dict, await self._api.insist("GET", f"/tasks/{_segment(task_id)}")))

    async def register(self, taskdefs: Sequence[Json]) -> None:
        if taskdefs:
            await self._api.insist("POST", "/metadata/taskdefs", body=[dict(each) for each in taskdefs])

    async def taskdef(self, name: str) -> Json | None:
        try:
            reply = await self._api.insist("GET", f"/metadata/taskdefs/{_segment(name)}")
        except NotFound:
            return None
        return dict(self._expect(dict, reply))

    async def start(self, definition: Json, input: Json, *, domain: str | None = None) -> str:
        request = {
            "name": definition["name"],
            "version": definition.get("version", 1),
            "workflowDef": dict(definition),
            "input": dict(input),
            "taskToDomain": {"*": domain} if domain else {},
        }
        return str(await self._api.send("POST", "/workflow", body=request))

    async def terminate(self, workflow_id: str, reason: str) -> None:
        # Terminating a run that has failed would erase the record of its failure workflow.
        if (await self.run(workflow_id)).status in OPEN_RUN:
            with suppress(Rejected):  # It completed just now.
                await self._api.insist(
                    "DELETE", f"/workflow/{_segment(workflow_id)}", query={"reason": reason}
                )

    def link(self, workflow_id: str) -> str | None:
        return f"{self._ui}/execution/{_segment(workflow_id)}"

    async def check(self) -> None:
        # Not /health, which answers the same whatever the keys and the database are like.
        try:
            reply = await self._api.insist("GET", "/tasks/queue/polldata", query={"taskType": "perago.check"})
        except (NotFound, Rejected):
            reply = None
        self._expect(list, reply)

    async def close(self) -> None:
        self._api.close()

    def _expect(self, kind: type, reply: Any) -> Any:
        if not isinstance(reply, kind):
            raise self._api.unreachable("the reply is not Conductor's")
        return reply


def _segment(text: str) -> str:
    return quote(text, safe="")
