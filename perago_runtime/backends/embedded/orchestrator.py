"""The Orchestrator port on this machine: each run is one JSON document in SQLite."""

from __future__ import annotations

import asyncio
import math
import re
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from perago_runtime.backends.documents import read_delivery, read_run, read_task, task_result, task_to_domain
from perago_runtime.backends.embedded import engine
from perago_runtime.backends.embedded.database import Database
from perago_runtime.backends.embedded.owners import Owners
from perago_runtime.backends.embedded.runs import MIGRATIONS, Runs, millis
from perago_runtime.backends.embedded.tasks import Document
from perago_runtime.errors import NotFound
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import (
    KILLED,
    OPEN_RUN,
    OPEN_TASK,
    Delivery,
    Json,
    Outcome,
    Released,
    Run,
    RunSummary,
    TaskRecord,
)

T = TypeVar("T")

STOPPED = "cancelled: The command was stopped."

_LOOK_EVERY = 0.02
_ROLL_CALL_EVERY = 1.0


class EmbeddedOrchestrator:
    """It keeps schedules, but never fires one."""

    def __init__(self, home: Path, *, durable: bool = True) -> None:
        self._database = Database(home / "runs.db", MIGRATIONS, durable=durable)
        self._owners = Owners(home)
        self._next_roll_call = -math.inf

    async def poll(
        self, task_name: str, *, worker_id: str, wait: float = 0.0, domain: str | None = None
    ) -> Delivery | None:
        def take(run: Document) -> Document | None:
            for task in run["tasks"]:
                is_ready = task["status"] == "SCHEDULED" and task["dueTime"] <= millis()
                if is_ready and task["taskType"] == task_name:
                    task.setdefault("startTime", millis())
                    task.update(status="IN_PROGRESS", workerId=worker_id, updateTime=millis())
                    task["pollCount"] += 1
                    return dict(task)
            return None

        def look(runs: Runs) -> Document | None:
            runs.catch_up()
            query = "SELECT run FROM queue WHERE task = ? AND domain IS ? AND due <= ? ORDER BY due"
            waiting = runs.column(query, task_name, domain or None, millis())
            return next(filter(None, (runs.change(id, take) for id in waiting)), None)

        give_up = now() + wait
        while True:
            sent = now()
            if task := await self._transact(look):
                return read_delivery(task, sent)
            if now() >= give_up:
                return None
            await asyncio.sleep(_LOOK_EVERY)

    async def renew(self, delivery: Delivery) -> None:
        await self._change_task(delivery.task, lambda task: task.update(updateTime=millis()))

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        result = task_result(delivery, outcome)
        if isinstance(outcome, Released):
            result |= {"status": "SCHEDULED", "dueTime": millis() + 1000 * outcome.after}
        else:
            result["endTime"] = millis()
        await self._change_task(delivery.task, lambda task: task.update(result, updateTime=millis()))

    async def log(self, delivery: Delivery, text: str) -> None:
        await self._change_task(delivery.task, lambda task: task.setdefault("logs", []).append(text))

    async def logs(self, task_id: str) -> list[str]:
        return list((await self._task(task_id)).get("logs", ()))

    async def run(self, workflow_id: str) -> Run:
        return await self._change(workflow_id, read_run)

    async def task(self, task_id: str) -> TaskRecord:
        return read_task(await self._task(task_id))

    async def run_status(self, workflow_id: str) -> str:
        return await self._change(workflow_id, lambda run: str(run["status"]))

    async def tasks_after(self, workflow_id: str, count: int) -> list[TaskRecord]:
        return await self._change(workflow_id, lambda run: list(map(read_task, run["tasks"][count:])))

    async def register(self, taskdefs: Sequence[Json]) -> None:
        await self._transact(lambda runs: runs.define("task", *taskdefs))

    async def taskdef(self, name: str) -> Json | None:
        return await self._transact(lambda runs: runs.definition("task", name))

    async def register_workflows(self, definitions: Sequence[Json]) -> None:
        await self._transact(lambda runs: runs.define("workflow", *definitions))

    async def workflow(self, name: str, version: int) -> Json | None:
        return await self._transact(lambda runs: runs.definition("workflow", name, version))

    async def workflow_names(self) -> set[str]:
        query = "SELECT name FROM definitions WHERE kind = 'workflow'"
        return set(await self._transact(lambda runs: runs.column(query)))

    async def schedule(self, name: str) -> Json | None:
        return await self._transact(lambda runs: runs.definition("schedule", name))

    async def set_schedule(self, name: str, schedule: Json | None) -> None:
        def replace(runs: Runs) -> None:
            runs.sql("DELETE FROM definitions WHERE kind = 'schedule' AND name = ?", (name,))
            if schedule is not None:
                runs.define("schedule", {**schedule, "name": name})

        await self._transact(replace)

    async def start(
        self,
        definition: Json,
        input: Json,
        *,
        domain: str | Mapping[str, str] | None = None,
        correlation: str | None = None,
    ) -> str:
        return await self._transact(
            lambda runs: runs.start(definition, input, task_to_domain(domain), correlation)
        )

    async def running(self, name: str) -> list[str]:
        return [found.id async for found in self.search(name=name, statuses=OPEN_RUN)]

    async def correlated(self, name: str, correlation: str) -> list[Run]:
        query = "SELECT id FROM runs WHERE name = ? AND correlation = ?"
        return await self._transact(
            lambda runs: [runs.change(id, read_run) for id in runs.column(query, name, correlation)]
        )

    async def search(
        self, *, name: str | None = None, statuses: Collection[str] = (), mentions: Run | None = None
    ) -> AsyncGenerator[RunSummary, None]:
        def find(runs: Runs) -> list[RunSummary]:
            runs.catch_up()
            query = """SELECT id, name, status FROM runs WHERE (:name IS NULL OR name = :name)
                AND (:text IS NULL OR instr(document, :text)) ORDER BY rowid DESC"""
            return [
                RunSummary(*row) for row in runs.sql(query, {"name": name, "text": mentions and mentions.id})
            ]

        for found in await self._transact(find):
            if not statuses or found.status in statuses:
                yield found

    async def ids_starting(self, start: str) -> list[str]:
        query = "SELECT id FROM runs WHERE substr(id, 1, ?) = ? LIMIT 5"
        return await self._transact(lambda runs: runs.column(query, len(start), start))

    async def is_indexed(self) -> bool:
        return True

    async def can_index(self, payload: Json, *, name: str = "") -> bool:
        return True

    async def resume(self, workflow_id: str) -> None:
        await self._change(workflow_id, lambda run: engine.resume(run, millis()))

    async def finish_wait(self, task: TaskRecord, output: Json) -> None:
        result = {"status": "COMPLETED", "outputData": output, "endTime": millis()}
        await self._change_task(task, lambda stored: stored.update(result))

    async def nudge(self, workflow_id: str) -> None:
        await self.run_status(workflow_id)

    async def terminate(self, workflow_id: str, reason: str) -> None:
        await self._change(workflow_id, lambda run: engine.terminate(run, reason, millis()))

    @asynccontextmanager
    async def own_domain(self) -> AsyncIterator[str]:
        """A domain for this process alone to serve. Its open runs end when the process does."""
        await self.check()  # Makes the home.
        with self._owners.own(domain := uuid.uuid4().hex):
            try:
                yield domain
            finally:
                await self._transact(lambda runs: _abandon(runs, domain, STOPPED))
                self._owners.forget(domain)

    async def end_ownerless(self, before: float) -> None:
        """The first release took no lock, so its runs end if they have stood still since `before`."""

        def end_all(runs: Runs) -> None:
            for id, domain in runs.sql("SELECT id, domain FROM runs WHERE status = 'RUNNING'").fetchall():
                if re.fullmatch("[0-9a-f]{32}", domain or "") and not self._owners.knows(domain):
                    run = runs.change(id, read_run)
                    if max([run.created, *(task.updated for task in run.tasks)]) < 1000 * before:
                        _abandon(runs, domain, KILLED)

        await self._transact(end_all)

    def link(self, workflow_id: str) -> str | None:
        return None

    async def version(self) -> str | None:
        return None

    async def check(self) -> None:
        await self._transact(lambda _: None)

    async def close(self) -> None:
        self._database.close()

    async def _transact(self, work: Callable[[Runs], T]) -> T:
        if now() >= self._next_roll_call:
            self._next_roll_call = now() + _ROLL_CALL_EVERY
            for domain in self._owners.dead():
                await self._transact(partial(_abandon, domain=domain, reason=KILLED))
                self._owners.forget(domain)
        return await self._database.transact(lambda connection: work(Runs(connection)))

    async def _change(self, workflow_id: str, change: Callable[[Document], T]) -> T:
        return await self._transact(lambda runs: runs.change(workflow_id, change))

    async def _task(self, task_id: str) -> Document:
        return await self._change(task_id.rpartition("-")[0], lambda run: _task(run, task_id))

    async def _change_task(self, record: TaskRecord, change: Callable[[Document], None]) -> None:
        def if_open(run: Document) -> None:
            if (task := _task(run, record.id))["status"] in OPEN_TASK:
                change(task)

        await self._change(record.workflow_id, if_open)


def _abandon(runs: Runs, domain: str, reason: str) -> None:
    """A domain's only worker is gone. Its open runs end, and any worker may serve a retry of them."""

    def leave(run: Document) -> None:
        engine.terminate(run, reason, millis())
        run["taskToDomain"] = {}

    while ids := runs.column("SELECT id FROM runs WHERE domain = ?", domain):
        runs.change(ids[0], leave)


def _task(run: Document, task_id: str) -> Document:
    task: Document
    for task in run["tasks"]:
        if task["taskId"] == task_id:
            return task
    raise NotFound(f"The embedded orchestrator has no task {task_id!r}. Check the id.")
