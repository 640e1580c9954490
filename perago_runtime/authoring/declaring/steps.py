"""The steps of a workflow, as they were declared."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.references import Reference
from perago_runtime.authoring.declaring.task import TaskDefinition


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Step:
    """Give it to a later step's `after`, or use its `result` in a later step's params."""

    name: str
    after: tuple[Step | str, ...] | None = None
    """None means the step that was declared before it."""
    params: object = None
    follow_up: bool = False

    @property
    def result(self) -> Any:
        """What the step returns. Take its fields by name, as in `stock.result.id`."""
        return Reference(self, f"{self.name}.result")

    def tasks(self) -> Iterator[TaskDefinition]:
        """All that it may run, its confirm and its compensation included."""
        yield from ()

    def writers(self) -> Iterator[tuple[str, str]]:
        """The steps in it that publish, each as its name and its key prefix."""
        yield from ()

    def __repr__(self) -> str:
        return f"<step {self.name}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TaskStep(Step):
    task: TaskDefinition
    controls: TaskControls = field(default_factory=TaskControls)
    """The task's own, with the step's laid over them."""
    compensate: TaskDefinition | Literal["undo"] | None = None
    confirm: TaskDefinition | None = None
    optional: bool = False

    def tasks(self) -> Iterator[TaskDefinition]:
        yield from (t for t in (self.task, self.confirm, self.compensate) if isinstance(t, TaskDefinition))

    def writers(self) -> Iterator[tuple[str, str]]:
        if self.task.workspace and writes(self.task):
            yield self.name, self.task.workspace.key_prefix


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SignalStep(Step):
    timeout: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SleepStep(Step):
    seconds: int


def writes(task: TaskDefinition) -> bool:
    return task.workspace is not None and not task.workspace.read_only
