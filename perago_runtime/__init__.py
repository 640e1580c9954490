"""Run typed Python functions as Conductor tasks that publish to lakeFS all or nothing."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Each name loads at its first use. So a task's process loads no back end, and pytest, which imports our
# plugin in every project, loads nothing at all.
_HOMES = {
    "ExecutionLimits": "authoring.declaring.controls",
    "GuardrailViolation": "errors",
    "Input": "authoring.declaring.inputs",
    "MetricRecorder": "authoring.metrics",
    "MetricSpec": "authoring.declaring.specs",
    "PeragoError": "errors",
    "PublishBudget": "authoring.declaring.controls",
    "PublishFenceError": "errors",
    "RetryPolicy": "authoring.declaring.controls",
    "TaskContext": "authoring.context",
    "TaskControls": "authoring.declaring.controls",
    "TaskDefinitionError": "errors",
    "TaskExecutionError": "errors",
    "TaskFailed": "errors",
    "TaskInputError": "errors",
    "TaskTerminalError": "errors",
    "TimeoutPolicy": "authoring.declaring.controls",
    "Workflow": "authoring.declaring.workflow",
    "WorkspaceSpec": "authoring.declaring.specs",
    "build_taskdef": "authoring.declaring.taskdef",
    "forbid_glob": "authoring.declaring.guardrails",
    "history": "api.history",
    "require_dir": "authoring.declaring.guardrails",
    "require_file": "authoring.declaring.guardrails",
    "require_glob": "authoring.declaring.guardrails",
    "submit": "api.submit",
    "task": "authoring.declaring.task",
    "transaction": "api.transaction",
}

if _typing.TYPE_CHECKING:
    from perago_runtime import testing as testing
    from perago_runtime.api.history import history as history
    from perago_runtime.api.submit import submit as submit
    from perago_runtime.api.transaction import transaction as transaction
    from perago_runtime.authoring.context import TaskContext as TaskContext
    from perago_runtime.authoring.declaring.controls import ExecutionLimits as ExecutionLimits
    from perago_runtime.authoring.declaring.controls import PublishBudget as PublishBudget
    from perago_runtime.authoring.declaring.controls import RetryPolicy as RetryPolicy
    from perago_runtime.authoring.declaring.controls import TaskControls as TaskControls
    from perago_runtime.authoring.declaring.controls import TimeoutPolicy as TimeoutPolicy
    from perago_runtime.authoring.declaring.guardrails import forbid_glob as forbid_glob
    from perago_runtime.authoring.declaring.guardrails import require_dir as require_dir
    from perago_runtime.authoring.declaring.guardrails import require_file as require_file
    from perago_runtime.authoring.declaring.guardrails import require_glob as require_glob
    from perago_runtime.authoring.declaring.inputs import Input as Input
    from perago_runtime.authoring.declaring.specs import MetricSpec as MetricSpec
    from perago_runtime.authoring.declaring.specs import WorkspaceSpec as WorkspaceSpec
    from perago_runtime.authoring.declaring.task import task as task
    from perago_runtime.authoring.declaring.taskdef import build_taskdef as build_taskdef
    from perago_runtime.authoring.declaring.workflow import Workflow as Workflow
    from perago_runtime.authoring.metrics import MetricRecorder as MetricRecorder
    from perago_runtime.errors import GuardrailViolation as GuardrailViolation
    from perago_runtime.errors import PeragoError as PeragoError
    from perago_runtime.errors import PublishFenceError as PublishFenceError
    from perago_runtime.errors import TaskDefinitionError as TaskDefinitionError
    from perago_runtime.errors import TaskExecutionError as TaskExecutionError
    from perago_runtime.errors import TaskFailed as TaskFailed
    from perago_runtime.errors import TaskInputError as TaskInputError
    from perago_runtime.errors import TaskTerminalError as TaskTerminalError
else:  # A type checker that saw `__getattr__` would accept any name at all.
    __all__ = [*_HOMES, "__version__", "testing"]

    def __getattr__(name):
        if name == "testing":
            return _importlib.import_module(f"{__name__}.testing")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return __all__
