"""Testing tasks and workflows with no server: the real protocol, on a store that is thrown away."""

from perago_runtime.testing.tasks import TaskRun, run_task
from perago_runtime.testing.workflows import WorkflowRun, run_workflow

__all__ = ["TaskRun", "WorkflowRun", "run_task", "run_workflow"]
