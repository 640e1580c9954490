"""Run typed Python functions as Conductor tasks that publish to lakeFS all or nothing."""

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
    "require_dir",
    "require_file",
    "require_glob",
    "task",
]
