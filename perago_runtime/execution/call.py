"""One call of a task's function, as plain data that can cross to another process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from perago_runtime.authoring.context import TaskContext
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.invoke import invoke
from perago_runtime.authoring.metrics import MetricRecorder
from perago_runtime.authoring.tracebacks import user_traceback
from perago_runtime.errors import PeragoError
from perago_runtime.execution.open_files import OpenFiles

Hear: TypeAlias = Callable[..., None]
"""Takes an event's name and its fields, as `Observer.event` does."""


@dataclass(frozen=True, slots=True)
class Call:
    task: str
    folder: str | None
    params: dict[str, Any] | None
    context: dict[str, Any]
    """Keyword arguments for `TaskContext`."""
    traceparent: str | None = None
    """The span that the function's own spans belong under, where tracing is on."""
    inputs: dict[str, str | None] = field(default_factory=dict)
    """By parameter, a path or an address."""


class FunctionFailed(PeragoError):
    """The function did not return a result. `traceback` has its author's frames only."""

    def __init__(self, reason: str, *, code: str, terminal: bool = False, traceback: str = "") -> None:
        super().__init__(reason, code=code, terminal=terminal)
        self.traceback = traceback

    @classmethod
    def of(cls, error: BaseException) -> FunctionFailed:
        """Whatever an author's exception does when it is looked at."""
        reason, traceback = type(error).__name__, ""
        with suppress(Exception):
            traceback = user_traceback(error)
        with suppress(Exception):
            if isinstance(error, PeragoError):
                # Raised on purpose, so the reason says it all, unless it was raised over another exception.
                words = str(getattr(error, "reason", error))
                traceback = traceback if error.__cause__ else ""
                return cls(words, code=str(error.code), terminal=bool(error.terminal), traceback=traceback)
            reason = f"{reason}: {error}".removesuffix(": ")
        return cls(reason, code="task_exception", traceback=traceback)


class Runner(Protocol):
    async def call(self, call: Call, hear: Hear) -> dict[str, Any]:
        """The function's encoded result. Raises `FunctionFailed`. Cancellation stops the function."""


def perform(
    definition: TaskDefinition,
    call: Call,
    hear: Hear,
    is_cancelled: Callable[[], bool],
    *,
    files: OpenFiles | None = None,
    around: AbstractContextManager[object] | None = None,
    then_exits: bool = False,
) -> dict[str, Any]:
    """Make the call in this process. If that `then_exits`, the folder is finished and checked afterwards."""
    context = TaskContext(
        **call.context,
        is_cancelled=is_cancelled,
        on_progress=lambda done, total, text: hear("progress", done=done, total=total, text=text),
    )
    folder = None if call.folder is None else Path(call.folder)
    files = files or (OpenFiles(folder) if folder else None)

    def on_return() -> None:
        if files and definition.workspace and not definition.workspace.read_only:
            files.finish()

    try:
        metrics = MetricRecorder(context, lambda measurement: hear("measured", measurement=measurement))
        ending = None if then_exits else on_return
        return invoke(definition, folder, call.params, context, metrics, ending, around, call.inputs)
    except BaseException as error:  # sys.exit() and a cancelled coroutine are the function's failures too.
        raise FunctionFailed.of(error) from error
    finally:
        if files and not then_exits:
            with suppress(Exception):
                files.detach_loggers()
