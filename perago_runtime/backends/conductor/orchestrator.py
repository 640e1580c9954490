"""The Orchestrator port, in Conductor's requests."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from urllib.parse import quote

from perago_runtime.backends.conductor.api import Api, NotSent
from perago_runtime.backends.conductor.index import Index
from perago_runtime.backends.conductor.offloaded import Payloads
from perago_runtime.backends.documents import read_delivery, read_run, read_task, task_result, task_to_domain
from perago_runtime.backends.network import ServerError, Throttled
from perago_runtime.errors import NotFound, Rejected, Unauthorized, Unavailable
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import (
    OPEN_RUN,
    Delivery,
    Json,
    Outcome,
    Released,
    Run,
    TaskRecord,
)
from perago_runtime.ports.payloads import check_params
from perago_runtime.ports.wire import storable
from perago_runtime.settings import Settings
from perago_runtime.text import public_url

LONGEST_POLL = 5.0
"""Conductor refuses to wait longer."""
POLL_SLACK = 5.0
LOST_START_PATIENCE = 35.0
"""Seconds for which a run is looked for. On Redis it shows only once Elasticsearch has refreshed."""
REFUSED_START_PATIENCE = 2.0
NUDGES = 20
ALL_TASKS = 10**9


class ConductorOrchestrator(Index):
    def __init__(self, url: str, settings: Settings) -> None:
        self._api = Api(url, settings)
        self._payloads = Payloads(self._api)
        self._ui = public_url(settings.conductor_ui_url or url.removesuffix("/api"))

    async def poll(
        self, task_name: str, *, worker_id: str, wait: float = 0.0, domain: str | None = None
    ) -> Delivery | None:
        wait = min(wait, LONGEST_POLL)
        # One at a time: Conductor holds its reply until a larger batch is full.
        query = {"workerid": worker_id, "count": 1, "timeout": round(wait * 1000), "domain": domain or None}
        sent = now()
        path = f"/tasks/poll/batch/{_segment(task_name)}"
        tasks = self._api.expect(
            list, await self._api.send("GET", path, query=query, timeout=wait + POLL_SLACK)
        )
        return read_delivery(tasks[0], sent) if tasks else None

    async def renew(self, delivery: Delivery) -> None:
        await self._api.send("POST", "/tasks", body=task_result(delivery, Released()) | {"extendLease": True})

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        # Not update-v2, which would lease the next task to us as well.
        await self._api.send("POST", "/tasks", body=task_result(delivery, outcome))

    async def log(self, delivery: Delivery, text: str) -> None:
        await self._api.send("POST", f"/tasks/{_segment(delivery.task.id)}/log", body=storable(text))

    async def run(self, workflow_id: str) -> Run:
        reply = await self._api.get(dict, f"/workflow/{_segment(workflow_id)}", includeTasks="true")
        return read_run(await self._payloads.restore(reply))

    async def task(self, task_id: str) -> TaskRecord:
        reply = await self._api.get(dict, f"/tasks/{_segment(task_id)}")
        return read_task(await self._payloads.restore(reply))

    async def run_status(self, workflow_id: str) -> str:
        reply = await self._api.get(dict, f"/workflow/{_segment(workflow_id)}/status")
        return self._api.expect(str, reply.get("status"))

    async def tasks_after(self, workflow_id: str, count: int) -> list[TaskRecord]:
        path = f"/workflow/{_segment(workflow_id)}/tasks"
        reply = await self._api.get(dict, path, start=count, count=ALL_TASKS)
        return list(map(read_task, self._api.expect(list, reply.get("results"))))

    async def register(self, taskdefs: Sequence[Json]) -> None:
        if taskdefs:
            await self._api.administer("POST", "/metadata/taskdefs", [dict(each) for each in taskdefs])

    async def taskdef(self, name: str) -> Json | None:
        return await self._document(f"/metadata/taskdefs/{_segment(name)}")

    async def logs(self, task_id: str) -> list[str]:
        reply = await self._api.insist("GET", f"/tasks/{_segment(task_id)}/log")
        return [str(entry.get("log")) for entry in self._api.expect(list, reply or [])]

    async def register_workflows(self, definitions: Sequence[Json]) -> None:
        if not definitions:
            return
        # Of two who add the same one at once, one is refused a duplicate key. Its second try is an update.
        for _ in range(2):
            reply = await self._api.administer("PUT", "/metadata/workflow", list(map(dict, definitions)))
            refused: Json = (isinstance(reply, dict) and reply.get("bulkErrorResults")) or {}  # Inside a 200.
            if not refused:
                return
        name, cause = next(iter(refused.items()))
        raise Rejected(f"Conductor refused the workflow {name}: {cause}")

    async def workflow(self, name: str, version: int) -> Json | None:
        return await self._document(f"/metadata/workflow/{_segment(name)}", version=version)

    async def workflow_names(self) -> set[str]:
        return set(await self._api.get(dict, "/metadata/workflow/names-and-versions"))

    async def schedule(self, name: str) -> Json | None:
        return await self._document(f"/scheduler/schedules/{_segment(name)}")

    async def set_schedule(self, name: str, schedule: Json | None) -> None:
        if schedule is not None:
            await self._api.insist("POST", "/scheduler/schedules", body={**schedule, "name": name})
        elif await self.schedule(name):
            await self._api.insist("DELETE", f"/scheduler/schedules/{_segment(name)}")

    async def start(
        self,
        definition: Json,
        input: Json,
        *,
        domain: str | Mapping[str, str] | None = None,
        correlation: str | None = None,
    ) -> str:
        await check_params(self, "params", input.get("params"))
        own = f"perago-{uuid.uuid4()}"
        request = {
            "name": definition["name"],
            "version": definition.get("version", 1),
            "workflowDef": dict(definition),
            "input": dict(input),
            "taskToDomain": task_to_domain(domain),
            "correlationId": correlation or own,
        }
        try:
            return str(await self._api.send("POST", "/workflow", body=request))
        except Unavailable as error:
            if correlation or isinstance(error, NotSent):
                raise
            return await self._find_started(definition["name"], own, error)

    async def _find_started(self, name: str, correlation: str, error: Unavailable) -> str:
        """The request is never sent again: the first may be on its way still, and there would be two runs."""
        is_refusal = isinstance(error, ServerError | Throttled)
        give_up = now() + (REFUSED_START_PATIENCE if is_refusal else LOST_START_PATIENCE)
        while True:
            with suppress(Unavailable):
                if found := await self.correlated(name, correlation):
                    return found[0].id
            if now() >= give_up:
                raise Unavailable(
                    f"{error.reason} No run has appeared. If one does, its correlation id is {correlation}: "
                    f"look at `perago status --workflow {name}` before you start another."
                )
            await asyncio.sleep(0.5)

    async def running(self, name: str) -> list[str]:
        return await self._api.get(list, f"/workflow/running/{_segment(name)}")

    async def correlated(self, name: str, correlation: str) -> list[Run]:
        path = f"/workflow/{_segment(name)}/correlated/{_segment(correlation)}"
        return list(map(read_run, await self._api.get(list, path, includeClosed="true")))

    async def resume(self, workflow_id: str) -> None:
        await self._api.send("POST", f"/workflow/{_segment(workflow_id)}/retry")

    async def finish_wait(self, task: TaskRecord, output: Json) -> None:
        await check_params(self, "data", output.get("data"))
        ids = {"workflowInstanceId": task.workflow_id, "taskId": task.id}
        await self._api.insist(
            "POST", "/tasks", body=ids | {"status": "COMPLETED", "outputData": dict(output)}
        )
        # If Conductor is still busy opening the WAIT, it stores the answer and does not act on it. It would
        # next look at the run when the WAIT's timer is due, or in an hour.
        for tries in range(NUDGES):
            stored = await self._document(f"/tasks/{_segment(task.id)}")
            if not stored or stored.get("executed") or (await self.run(task.workflow_id)).status != "RUNNING":
                return
            await asyncio.sleep(0.1 * tries)
            await self.nudge(task.workflow_id)

    async def nudge(self, workflow_id: str) -> None:
        await self._api.insist("PUT", f"/workflow/decide/{_segment(workflow_id)}")

    async def terminate(self, workflow_id: str, reason: str) -> None:
        # Terminating a run that has failed would erase the record of its failure workflow.
        if (await self.run(workflow_id)).status in OPEN_RUN:
            with suppress(Rejected):  # It completed just now.
                await self._api.insist(
                    "DELETE", f"/workflow/{_segment(workflow_id)}", query={"reason": storable(reason)}
                )

    def link(self, workflow_id: str) -> str | None:
        return f"{self._ui}/execution/{_segment(workflow_id)}"

    async def version(self) -> str | None:
        with suppress(NotFound, Rejected):
            return str(await self._api.insist("GET", "/version")).strip()[:40]
        with suppress(NotFound, Rejected, Unauthorized):  # Older servers say it only here.
            config = await self._api.insist("GET", "/admin/config")
            if isinstance(config, dict) and config.get("version"):
                return str(config["version"])[:40]
        return None

    async def check(self) -> None:
        # Not /health, which answers the same whatever the keys and the database are like.
        try:
            reply = await self._api.insist("GET", "/tasks/queue/polldata", query={"taskType": "perago.check"})
        except (NotFound, Rejected):
            reply = None
        self._api.expect(list, reply)

    async def close(self) -> None:
        await self._api.close()

    async def _document(self, path: str, **query: object) -> Json | None:
        try:
            reply = await self._api.insist("GET", path, query=query)
        except NotFound:
            return None
        return self._api.expect(dict, reply) if reply else None


def _segment(text: str) -> str:
    return quote(text, safe="")
