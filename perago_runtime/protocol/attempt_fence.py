"""Whether a delivery is still the one that the orchestrator counts on."""

from __future__ import annotations

from perago_runtime.errors import NotFound, StaleAttempt
from perago_runtime.protocol.orchestrator import OPEN_RUN, Delivery, Orchestrator, Run, TaskRecord


async def current_run(orchestrator: Orchestrator, delivery: Delivery) -> Run:
    """The delivery's run. Raises `StaleAttempt` if the delivery is no longer current in it."""
    try:
        run = await orchestrator.run(delivery.task.workflow_id)
    except NotFound:
        raise StaleAttempt("The workflow was removed.") from None
    if cause := staleness(run, delivery.task):
        raise StaleAttempt(cause)
    return run


def staleness(run: Run, ours: TaskRecord) -> str | None:
    """Why the delivery is over, or None.

    The task's own status proves nothing: a heartbeat in flight can set a task that timed out or was
    cancelled back to IN_PROGRESS.
    """
    if run.status not in OPEN_RUN:
        return f"The workflow is {run.status}."
    stored = next((task for task in run.tasks if task.id == ours.id), None)
    if stored is None:
        return "The workflow was restarted or rerun."
    if stored.status != "IN_PROGRESS":
        return f"The task is {stored.status}."
    if stored.retried or any(
        t.reference == ours.reference and t.sequence > stored.sequence for t in run.tasks
    ):
        return "The task was retried."
    if (stored.worker_id, stored.poll_count, stored.scheduled) != (
        ours.worker_id,
        ours.poll_count,
        ours.scheduled,
    ):
        return "The task was delivered again."
    return None


def predecessor(run: Run, ours: TaskRecord) -> str | None:
    """The task id of the attempt just before ours.

    That is not always `retry_of`: a task that a heartbeat reopened can be retried a second time.
    """
    earlier = [t for t in run.tasks if t.reference == ours.reference and t.sequence < ours.sequence]
    return max(earlier, key=lambda task: task.sequence).id if earlier else None
