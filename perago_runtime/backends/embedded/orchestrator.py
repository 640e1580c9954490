"""The Orchestrator port on this machine: each run is one JSON document in SQLite."""

from __future__ import annotations

import asyncio
import json
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import TypeVar

from perago_runtime.backends.documents import read_delivery, read_run, read_task, task_result
from perago_runtime.backends.embedded.database import Database
from perago_runtime.backends.embedded.engine import Document, decide, end
from perago_runtime.errors import NotFound
from perago_runtime.protocol.clock import now
from perago_runtime.protocol.orchestrator import OPEN_RUN, OPEN_TASK, Delivery, Json, Outcome, Run, TaskRecord

T = TypeVar("T")

MIGRATIONS = [
    [
        "CREATE TABLE taskdefs (name TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE runs (id TEXT PRIMARY KEY, status TEXT NOT NULL, domain TEXT, document TEXT NOT NULL)",
        "CREATE INDEX open_runs ON runs (status, domain)",
    ],
]

_LOOK_EVERY = 0.02


class EmbeddedOrchestrator:
    def __init__(self, home: Path, *, durable: bool = True) -> None:
        self._database = Database(home / "runs.db", MIGRATIONS, durable=durable)

    async def poll(
        self, task_name: str, *, worker_id: str, wait: float = 0.0, domain: str | None = None
    ) -> Delivery | None:
        def take(run: Document) -> Document | None:
            for task in run["tasks"]:
                if (task["taskType"], task["status"]) == (task_name, "SCHEDULED") and task[
                    "dueTime"
                ] <= _millis():
                    task.setdefault("startTime", _millis())
                    task.update(status="IN_PROGRESS", workerId=worker_id, updateTime=_millis())
                    task["pollCount"] += 1
                    return dict(task)
            return None

        def look(connection: Connection) -> Document | None:
            query = "SELECT id FROM runs WHERE status = 'RUNNING' AND domain IS ? ORDER BY rowid"
            taken = (
                _update(connection, id, take)
                for (id,) in connection.execute(query, (domain or None,)).fetchall()
            )
            return next(filter(None, taken), None)

        give_up = now() + wait
        while True:
            sent = now()
            if task := await self._database.transact(look):
                return read_delivery(task, sent)
            if now() >= give_up:
                return None
            await asyncio.sleep(_LOOK_EVERY)

    async def renew(self, delivery: Delivery) -> None:
        await self._change_task(delivery, lambda task: task.update(updateTime=_millis()))

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        result = task_result(delivery, outcome)
        result |= {"status": "SCHEDULED"} if result["status"] == "IN_PROGRESS" else {"endTime": _millis()}
        await self._change_task(delivery, lambda task: task.update(result, updateTime=_millis()))

    async def log(self, delivery: Delivery, text: str) -> None:
        await self._change_task(delivery, lambda task: task.setdefault("logs", []).append(text))

    async def run(self, workflow_id: str) -> Run:
        return await self._change(workflow_id, read_run)

    async def task(self, task_id: str) -> TaskRecord:
        return await self._change(task_id.rpartition("-")[0], lambda run: read_task(_task(run, task_id)))

    async def register(self, taskdefs: Sequence[Json]) -> None:
        rows = [(taskdef["name"], json.dumps(taskdef)) for taskdef in taskdefs]
        await self._database.transact(
            lambda c: c.executemany("INSERT OR REPLACE INTO taskdefs VALUES (?, ?)", rows)
        )

    async def taskdef(self, name: str) -> Json | None:
        return await self._database.transact(lambda connection: _taskdef(connection, name))

    async def start(self, definition: Json, input: Json, *, domain: str | None = None) -> str:
        def start(connection: Connection) -> str:
            steps = [
                {"taskDefinition": _taskdef(connection, step["name"]), **step} for step in definition["tasks"]
            ]
            id = str(uuid.uuid4())
            run = {
                "workflowId": id,
                "workflowName": definition["name"],
                "workflowDefinition": {**definition, "tasks": steps},
                "status": "RUNNING",
                "createTime": _millis(),
                "input": input,
                "tasks": [],
            }
            decide(run, _millis())
            connection.execute(
                "INSERT INTO runs VALUES (?, ?, ?, ?)", (id, run["status"], domain or None, json.dumps(run))
            )
            return id

        return await self._database.transact(start)

    async def terminate(self, workflow_id: str, reason: str) -> None:
        def terminate(run: Document) -> None:
            if run["status"] in OPEN_RUN:
                end(run, "TERMINATED", reason, _millis())

        await self._change(workflow_id, terminate)

    def link(self, workflow_id: str) -> str | None:
        return None

    async def check(self) -> None:
        await self._database.transact(lambda _: None)

    async def close(self) -> None:
        self._database.close()

    async def _change(self, workflow_id: str, change: Callable[[Document], T]) -> T:
        return await self._database.transact(lambda connection: _update(connection, workflow_id, change))

    async def _change_task(self, delivery: Delivery, change: Callable[[Document], None]) -> None:
        def if_open(run: Document) -> None:
            if (task := _task(run, delivery.task.id))["status"] in OPEN_TASK:
                change(task)

        await self._change(delivery.task.workflow_id, if_open)


def _update(connection: Connection, workflow_id: str, change: Callable[[Document], T]) -> T:
    """Nothing runs in the background, so each touch of a run also applies what has fallen due."""
    row = connection.execute("SELECT document FROM runs WHERE id = ?", (workflow_id,)).fetchone()
    if row is None:
        raise NotFound(
            f"The embedded orchestrator has no run {workflow_id!r}. Check the id, and PERAGO_HOME."
        )
    run = json.loads(row[0])
    decide(run, _millis())
    result = change(run)
    decide(run, _millis())
    if (document := json.dumps(run)) != row[0]:
        connection.execute(
            "UPDATE runs SET status = ?, document = ? WHERE id = ?", (run["status"], document, workflow_id)
        )
    return result


def _task(run: Document, task_id: str) -> Document:
    task: Document
    for task in run["tasks"]:
        if task["taskId"] == task_id:
            return task
    raise NotFound(f"The embedded orchestrator has no task {task_id!r}. Check the id.")


def _taskdef(connection: Connection, name: str) -> Json | None:
    row = connection.execute("SELECT document FROM taskdefs WHERE name = ?", (name,)).fetchone()
    return dict(json.loads(row[0])) if row else None


def _millis() -> int:
    return time.time_ns() // 1_000_000
