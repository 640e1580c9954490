"""One attempt at a built-in task, with what it may use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from perago_runtime.protocol.attempt import Services
from perago_runtime.protocol.classify import Intent
from perago_runtime.protocol.directions import OnAdvance
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.orchestrator import Json, Run, TaskRecord
from perago_runtime.protocol.publish import Product, Publisher
from perago_runtime.protocol.source import Source, pin
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.wire import read_workspace, workspace_json
from perago_runtime.worker.outline import Ask


@dataclass(frozen=True)
class Order:
    assignment: Assignment
    services: Services
    ask: Ask

    @property
    def params(self) -> Json:
        return self.assignment.params

    @property
    def run(self) -> Run:
        return self.assignment.run

    @property
    def task(self) -> TaskRecord:
        return next(each for each in self.run.tasks if each.id == self.assignment.delivery.task.id)

    @property
    def input(self) -> Json:
        return self.task.input

    async def source(self) -> Source:
        """The input's workspace. With no ref, that is the head."""
        return await pin(self.services.store, read_workspace(self.input), writes=False)

    def publisher(
        self, source: Source, scopes: tuple[str, ...], on_advance: OnAdvance, message: str, **stamp: Any
    ) -> Publisher:
        """Publishes under this attempt's lease and fences, like any task."""

        def amend(intent: Intent) -> Intent:
            stamped = replace(intent.stamp, **stamp)
            return replace(intent, stamp=stamped, scopes=scopes, on_advance=on_advance, message=message)

        assert self.assignment.publisher is not None
        return self.assignment.publisher(self.assignment, source, amend)


def outcome(at: Source | None = None, **result: object) -> Product:
    return Product(Edits(), result, None if at is None else workspace_json(at.location, at.commit))
