"""One attempt at a built-in task, with what it may use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from perago_runtime.execution.outline import Ask
from perago_runtime.ports.orchestrator import Json, TaskRecord
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.wire import read_workspace
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.source import Source, pin


@dataclass(frozen=True)
class Order(Assignment):
    ask: Ask
    tasks: Mapping[str, TaskOutline]
    """Those that this worker has."""

    @property
    def task(self) -> TaskRecord:
        return next(each for each in self.run.tasks if each.id == self.delivery.task.id)

    async def source(self) -> Source:
        """The input's workspace. With no ref, that is the head."""
        return await pin(self.services.store, read_workspace(self.input), writes=False)


def outcome(at: Source | None = None, **result: object) -> Json:
    return at.output(result) if at else {"result": result}
