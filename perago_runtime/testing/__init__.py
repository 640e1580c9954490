"""Testing tasks with no server: the real protocol, on a store that is thrown away."""

from perago_runtime.testing.tasks import TaskRun, run_task

__all__ = ["TaskRun", "run_task"]
