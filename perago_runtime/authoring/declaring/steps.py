"""The steps of a workflow, as they were declared."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.references import Condition, Reference
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.errors import TaskDefinitionError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Step:
    """Give it to a later step's `after`, or use its `result` in a later step's params."""

    name: str
    after: tuple[Step | str, ...] | None = None
    """None means the step that was declared before it."""
    params: object = None
    follow_up: bool = False
    optional: bool = False
    when: Condition | None = None

    @property
    def result(self) -> Any:
        """What the step returns. Take its fields by name, as in `stock.result.id`."""
        return Reference(self, f"{self.name}.result")

    def __getitem__(self, name: str) -> Step:
        """One of a child workflow's steps, for its result: `shipping["book"].result`."""
        raise TaskDefinitionError(
            f"{self.name} is no workflow, so it has no step {name!r}. Did you mean `.result`?"
        )

    __iter__ = None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"A step has no {name!r}. For a field of its result, write `.result.{name}`."
            )

    def tasks(self) -> Iterator[TaskDefinition]:
        """All that it may run, its confirm and its compensation included."""
        yield from ()

    def members(self) -> Iterator[tuple[str, TaskStep]]:
        """The steps in it that call a task, by their full names. A child's follow-ups are not among them."""
        yield from ()

    def writers(self) -> list[tuple[str, TaskStep]]:
        return [(name, step) for name, step in self.members() if writes(step.task)]

    @property
    def given(self) -> object:
        """All that may hold references."""
        return [self.params, *([self.when.reference] if self.when is not None else [])]

    def __repr__(self) -> str:
        return f"<step {self.name}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TaskStep(Step):
    task: TaskDefinition
    controls: TaskControls = field(default_factory=TaskControls)
    """The task's own, with the step's laid over them."""
    compensate: TaskDefinition | Literal["undo"] | None = None
    confirm: TaskDefinition | None = None
    pivot: bool = False

    def tasks(self) -> Iterator[TaskDefinition]:
        yield from (t for t in (self.task, self.confirm, self.compensate) if isinstance(t, TaskDefinition))

    def members(self) -> Iterator[tuple[str, TaskStep]]:
        yield self.name, self

    @property
    def takes_folder(self) -> bool:
        return self.task.workspace is not None

    @property
    def is_for_pipelines(self) -> bool:
        return self.task.is_for_pipelines


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MapStep(TaskStep):
    pattern: str | None = None
    exclude: tuple[str, ...] = ()
    over: object = None
    """Without a pattern, the list."""
    field: str | None = None
    """What each of the list's members is called, where they are plain values."""
    max_parallel: int | None = None
    on_error: Literal["fail", "skip"] = "fail"

    @property
    def given(self) -> object:
        return [super().given, self.over]

    @property
    def takes_folder(self) -> bool:
        return self.task.workspace is not None or self.pattern is not None

    @property
    def is_for_pipelines(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SignalStep(Step):
    timeout: int | None
    any_of: tuple[str, ...] = ()
    """The signals of which it takes the first. Without any, it is named after its one signal."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SleepStep(Step):
    seconds: int


def writes(task: TaskDefinition) -> bool:
    return task.workspace is not None and not task.workspace.read_only
