"""Whether a delivery is still the one that the orchestrator counts on."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from perago_runtime.errors import NotFound, Rejected, StaleAttempt
from perago_runtime.ports.orchestrator import OPEN_RUN, Delivery, Orchestrator, Run, TaskRecord

WIDE = 10
"""From so many tasks, three small reads cost less than the whole run."""
REMEMBERED_RUNS = 16


class RunReader:
    """One for a whole worker. It reads a wide run once, and after that only what can have changed."""

    def __init__(self, orchestrator: Orchestrator, wide: int = WIDE) -> None:
        self.orchestrator = orchestrator
        self._wide = wide
        self._known: dict[str, Run] = {}

    async def current(self, delivery: Delivery, *, whole: bool = False) -> Run:
        """The delivery's run. Raises `StaleAttempt` if the delivery is no longer current in it."""
        ours, run = delivery.task, None
        if not whole and (known := self._known.get(ours.workflow_id)):
            with suppress(NotFound, Rejected):  # The whole run will tell why.
                run = await self._brought_up_to_date(known, ours)
        try:
            run = run or await self.orchestrator.run(ours.workflow_id)
        except NotFound:
            raise StaleAttempt("The workflow was removed.") from None
        self._known.pop(run.id, None)
        if len(run.tasks) >= self._wide:
            self._known[run.id] = run
            if len(self._known) > REMEMBERED_RUNS:
                del self._known[next(iter(self._known))]
        if cause := staleness(run, ours):
            raise StaleAttempt(cause)
        return run

    async def _brought_up_to_date(self, known: Run, ours: TaskRecord) -> Run | None:
        """In all that `staleness` goes by: the run's status, our task, and which tasks there are."""
        # In this order. A run that is retried by hand is open again, but by then it has a later attempt.
        status = await self.orchestrator.run_status(known.id)
        stored = await self.orchestrator.task(ours.id)
        tail = await self.orchestrator.tasks_after(known.id, len(known.tasks) - 1)
        tasks = tuple(stored if task.id == ours.id else task for task in (*known.tasks, *tail[1:]))
        if not _has_only_grown(known, tail) or not any(task is stored for task in tasks):
            return None
        return replace(known, status=status, tasks=tasks)


def _has_only_grown(known: Run, tail: Sequence[TaskRecord]) -> bool:
    """Whether the last task that we know is still in its place. If not, a later attempt could hide before it.

    A restart or a rerun drops tasks, and a manual retry's new ones sort first until they are numbered.
    """
    return bool(tail) and tail[0].id == known.tasks[-1].id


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
