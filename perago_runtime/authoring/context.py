"""What a running function may know about its attempt."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any


class TaskContext:
    """Supplied to a parameter with this annotation. In a unit test, `TaskContext()` will do.

    Attributes:
        task_name: The task's name in Conductor.
        workflow_id: The run that this attempt belongs to.
        task_id: This attempt. Each retry has a new one.
        retry: 0 for the first attempt.
        idempotency_key: The same across retries, and new when the workflow is restarted.
            Give it to outside systems, because the function may run more than once.
        cause: For a compensating task, why the workflow is rolling back.
        step_params: For a compensating task, the params of the step that it undoes.
        worker_id: The worker that runs this attempt.
        labels: What the run was labelled with when it was submitted.
    """

    def __init__(
        self,
        *,
        task_name: str = "task",
        workflow_id: str = "local",
        task_id: str = "local",
        retry: int = 0,
        idempotency_key: str = "local",
        cause: str | None = None,
        step_params: Mapping[str, Any] | None = None,
        worker_id: str = "local",
        labels: Mapping[str, str] | None = None,
        is_cancelled: Callable[[], bool] = lambda: False,
        on_progress: Callable[[float, float | None, str], None] = lambda done, total, message: None,
    ) -> None:
        self.task_name = task_name
        self.workflow_id = workflow_id
        self.task_id = task_id
        self.retry = retry
        self.idempotency_key = idempotency_key
        self.cause = cause
        self.step_params = step_params
        self.worker_id = worker_id
        self.labels: Mapping[str, str] = dict(labels or {})
        self._is_cancelled = is_cancelled
        self._on_progress = on_progress

    @property
    def cancelled(self) -> bool:
        """Whether the attempt is no longer wanted. A long function should look now and then, and return."""
        return bool(self._is_cancelled())

    def progress(self, done: float, total: float | None = None, message: str = "") -> None:
        """Say how far the work has come."""
        self._on_progress(float(done), None if total is None else float(total), str(message))

    @property
    def workflow_instance_id(self) -> str:
        """`workflow_id`, under the name that the `perago` package uses."""
        return self.workflow_id

    @property
    def retry_count(self) -> int:
        """`retry`, under the name that the `perago` package uses."""
        return self.retry

    @property
    def execution_id(self) -> str:
        """`task_id`, for modules written for the `perago` package."""
        return self.task_id

    def __repr__(self) -> str:
        return f"TaskContext(task_name={self.task_name!r}, task_id={self.task_id!r}, retry={self.retry})"
