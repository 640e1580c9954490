"""Run typed Python functions as Conductor tasks that publish to lakeFS all or nothing."""

import importlib as _importlib
import typing as _typing

from perago_runtime.authoring.context import TaskContext
from perago_runtime.authoring.controls import (
    ExecutionLimits,
    PublishBudget,
    RetryPolicy,
    TaskControls,
    TimeoutPolicy,
)
from perago_runtime.authoring.guardrails import forbid_glob, require_dir, require_file, require_glob
from perago_runtime.authoring.metrics import MetricRecorder
from perago_runtime.authoring.specs import MetricSpec, WorkspaceSpec
from perago_runtime.authoring.task import task
from perago_runtime.authoring.taskdef import build_taskdef
from perago_runtime.errors import (
    GuardrailViolation,
    PeragoError,
    PublishFenceError,
    TaskDefinitionError,
    TaskFailed,
    TaskInputError,
    TaskTerminalError,
)

if _typing.TYPE_CHECKING:
    from perago_runtime.api.history import history

__version__ = "0.1.0"

__all__ = [
    "ExecutionLimits",
    "GuardrailViolation",
    "MetricRecorder",
    "MetricSpec",
    "PeragoError",
    "PublishBudget",
    "PublishFenceError",
    "RetryPolicy",
    "TaskContext",
    "TaskControls",
    "TaskDefinitionError",
    "TaskFailed",
    "TaskInputError",
    "TaskTerminalError",
    "TimeoutPolicy",
    "WorkspaceSpec",
    "__version__",
    "build_taskdef",
    "forbid_glob",
    "history",
    "require_dir",
    "require_file",
    "require_glob",
    "task",
]

# These reach a back end. They load at their first use, so that a task's process stays small.
_LAZY = {"history": "perago_runtime.api.history"}

if not _typing.TYPE_CHECKING:  # A type checker that saw this would accept any name at all.

    def __getattr__(name):
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_LAZY[name]), name)
