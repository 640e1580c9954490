"""One call of a task's function, as plain data that can cross to another process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from perago_runtime.authoring.context import TaskContext
from perago_runtime.authoring.invoke import invoke, user_traceback
from perago_runtime.authoring.metrics import Measurement, MetricRecorder
from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.errors import PeragoError
from perago_runtime.worker.open_files import OpenFiles


@dataclass(frozen=True, slots=True)
class Call:
    task: str
    folder: str | None
    params: dict[str, Any] | None
    context: dict[str, Any]
    """Keyword arguments for `TaskContext`."""
    traceparent: str | None = None
    """The span that the function's own spans belong under, where tracing is on."""


class FunctionFailed(PeragoError):
    """The function did not return a result. `traceback` has its author's frames only."""

    def __init__(self, reason: str, *, code: str, terminal: bool = False, traceback: str = "") -> None:
        super().__init__(reason, code=code, terminal=terminal)
        self.traceback = traceback


class Listener(Protocol):
    """Hears from a function while it runs."""

    def progress(self, done: float, total: float | None, message: str) -> None: ...

    def measured(self, measurement: Measurement) -> None: ...

    def event(self, name: str, **fields: object) -> None:
        """Anything else, for the attempt's observer."""


class Runner(Protocol):
    async def call(self, call: Call, listener: Listener) -> dict[str, Any]:
        """The function's encoded result. Raises `FunctionFailed`. Cancellation stops the function."""


def perform(
    definition: TaskDefinition, call: Call, listener: Listener, is_cancelled: Callable[[], bool]
) -> dict[str, Any]:
    """Make the call in this process."""
    context = TaskContext(**call.context, is_cancelled=is_cancelled, on_progress=listener.progress)
    folder = None if call.folder is None else Path(call.folder)
    metrics, files = MetricRecorder(context, listener.measured), OpenFiles(folder) if folder else None

    def on_return() -> None:
        if files and definition.workspace and not definition.workspace.read_only:
            files.finish()

    try:
        return invoke(definition, folder, call.params, context, metrics, on_return)
    except PeragoError as error:
        # Raised on purpose, so the reason says it all, unless it was raised over another exception.
        traceback = user_traceback(error) if error.__cause__ else ""
        raise FunctionFailed(
            error.reason, code=error.code, terminal=error.terminal, traceback=traceback
        ) from error
    except BaseException as error:  # sys.exit() and a cancelled coroutine are the function's failures too.
        reason = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise FunctionFailed(reason, code="task_exception", traceback=user_traceback(error)) from error
    finally:
        if files:
            files.detach_loggers()
