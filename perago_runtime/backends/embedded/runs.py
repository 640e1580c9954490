"""The embedded orchestrator's tables, as one transaction sees them."""

from __future__ import annotations

import json
import time
import uuid
from collections.abc import Callable, Mapping
from sqlite3 import Connection
from typing import Any, TypeVar

from perago_runtime.backends.embedded.engine import decide, next_deadline
from perago_runtime.backends.embedded.tasks import Document
from perago_runtime.errors import NotFound
from perago_runtime.ports.orchestrator import Json

T = TypeVar("T")

MIGRATIONS = [
    [
        """CREATE TABLE definitions (
            kind TEXT, name TEXT, version INTEGER, document TEXT NOT NULL,
            PRIMARY KEY (kind, name, version))""",
        """CREATE TABLE runs (
            id TEXT PRIMARY KEY, name TEXT, status TEXT, domain TEXT, correlation TEXT, deadline INTEGER,
            document TEXT)""",
        "CREATE INDEX open_runs ON runs (status, deadline)",
        "CREATE TABLE queue (run TEXT NOT NULL, task TEXT NOT NULL, domain TEXT, due INTEGER NOT NULL)",
    ],
]


class Runs:
    """Nothing runs in the background, so each touch of a run also applies what has fallen due."""

    def __init__(self, connection: Connection) -> None:
        self.sql = connection.execute

    def definition(self, kind: str, name: str, version: int = 1) -> Document | None:
        query = "SELECT document FROM definitions WHERE kind = ? AND name = ? AND version = ?"
        row = self.sql(query, (kind, name, version)).fetchone()
        return dict(json.loads(row[0])) if row else None

    def define(self, kind: str, *documents: Json) -> None:
        for document in documents:
            row = (kind, document["name"], document.get("version", 1), json.dumps(document))
            self.sql("INSERT OR REPLACE INTO definitions VALUES (?, ?, ?, ?)", row)

    def start(
        self, definition: Json, input: Json, domains: Mapping[str, str], correlation: str | None
    ) -> str:
        steps = [{"taskDefinition": self.definition("task", s["name"]), **s} for s in definition["tasks"]]
        id = str(uuid.uuid4())
        run = {
            "workflowId": id,
            "workflowName": definition["name"],
            "workflowDefinition": {**definition, "tasks": steps},
            "status": "RUNNING",
            "createTime": millis(),
            "input": input,
            "taskToDomain": domains,
            "correlationId": correlation,
            "tasks": [],
        }
        row = (id, definition["name"], correlation, json.dumps(run))
        self.sql("INSERT INTO runs (id, name, correlation, document) VALUES (?, ?, ?, ?)", row)
        self.change(id, lambda run: None)
        return id

    def change(self, workflow_id: str, change: Callable[[Document], T]) -> T:
        row = self.sql("SELECT document FROM runs WHERE id = ?", (workflow_id,)).fetchone()
        if row is None:
            raise NotFound(
                f"The embedded orchestrator has no run {workflow_id!r}. Check the id, and PERAGO_HOME."
            )
        run = json.loads(row[0])

        def start(request: Document) -> str:
            if (definition := self.definition("workflow", request["name"], request["version"])) is None:
                raise NotFound(f"The workflow {request['name']} is not registered.")
            return self.start(definition, request["input"], run["taskToDomain"], request.get("correlationId"))

        decide(run, millis(), start)
        result = change(run)
        decide(run, millis(), start)
        if (document := json.dumps(run)) != row[0]:
            self._save(run, document)
        return result

    def catch_up(self) -> None:
        query = "SELECT id FROM runs WHERE status = 'RUNNING' AND deadline <= ?"
        for id in self.column(query, millis()):
            self.change(id, lambda run: None)

    def column(self, query: str, *values: object) -> list[Any]:
        return [value for (value,) in self.sql(query, values)]

    def _save(self, run: Document, document: str) -> None:
        id, domain = run["workflowId"], run["taskToDomain"].get("*")
        self.sql(
            "UPDATE runs SET status = ?, domain = ?, deadline = ?, document = ? WHERE id = ?",
            (run["status"], domain, next_deadline(run), document, id),
        )
        self.sql("DELETE FROM queue WHERE run = ?", (id,))
        for task in run["tasks"]:
            if task["status"] == "SCHEDULED":
                self.sql(
                    "INSERT INTO queue VALUES (?, ?, ?, ?)", (id, task["taskType"], domain, task["dueTime"])
                )


def millis() -> int:
    return time.time_ns() // 1_000_000
