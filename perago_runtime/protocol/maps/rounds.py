"""A round: the Conductor run in which a map's batches do their work."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from perago_runtime.authoring.places.filling import digest
from perago_runtime.errors import NotFound, PeragoError
from perago_runtime.ports import directions
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import NOBODY, NOTES, OPEN_RUN, Json, NotYet, Run, TaskRecord
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.notes import SHOWN, BatchOrder, Document, Progress
from perago_runtime.protocol.maps.order import MapOrder

ROUND = "perago.parts"
"""The name of every round."""

BATCHES, MORE_BATCHES, MOST_BATCHES = 31, 61, 127
"""Each batch costs Conductor and lakeFS about as much as twenty quick parts. Primes break up patterns."""
MANY_PARTS, MANY_BYTES = 5000, 2**30
WATCH_SECONDS = 2.0
LONGEST_ABSENCE = 10
_LONGEST_LEASE = 60


class Terms(Document):
    """A round's input."""

    attempt: int
    """Which of the lead's runs of attempts started it. See `_since_last_retry_by_hand`."""
    plan: str | None = None
    carried: Progress = Progress()
    """What earlier rounds did, and still stands."""
    oldest_plan: str | None = None
    """Of those rounds. It is older than all of their work, so a store that still has it has that too."""


@dataclass(frozen=True, slots=True)
class Batch:
    progress: Progress
    left: set[int]
    last: TaskRecord


@dataclass(frozen=True, slots=True)
class Round:
    run: Run

    @property
    def terms(self) -> Terms:
        return Terms.model_validate(self.run.input["params"])

    def batches(self) -> list[Batch]:
        """Each by one note, however many of its attempts have left one."""
        attempts: dict[str, list[TaskRecord]] = {}
        for task in sorted(self.run.tasks, key=lambda task: (task.status != "COMPLETED", -task.sequence)):
            if task.reference.startswith("batch"):
                attempts.setdefault(task.reference, []).append(task)
        found = []
        for tried in attempts.values():
            progress = Progress.model_validate(next(filter(None, (t.output.get(NOTES) for t in tried)), {}))
            parts = BatchOrder.model_validate(tried[0].input[directions.KEY]["batch"]).parts
            found.append(Batch(progress, parts - progress.done - progress.failed, tried[0]))
        return sorted(found, key=lambda batch: batch.last.reference)

    def failures(self) -> list[Json]:
        """The first few so far, those that get another try included."""
        found = {
            failure.part: failure
            for batch in self.batches()
            for failure in (batch.progress.trouble, *batch.progress.failures)
            if failure and failure.part not in batch.progress.done
        }
        return [found[part].to_json() for part in sorted(found)[:SHOWN]]


class Rounds:
    """Those of one step, in one run, from one input."""

    def __init__(self, assignment: Assignment) -> None:
        self._assignment, self._orchestrator = assignment, assignment.services.orchestrator
        tried = assignment.run.attempts(assignment.delivery.task.reference)
        # A restart or a rerun schedules the step anew, and a retry may be given another input.
        self._correlation = (
            f"perago-{digest([assignment.delivery.key, tried[0].scheduled, assignment.input])}"
        )
        self.attempt = _since_last_retry_by_hand(tried)

    async def newest(self) -> str | None:
        assignment = self._assignment
        noted = assignment.notes.get("round") if assignment.notes.get("of") == self._correlation else None
        if assignment.is_first or (noted and assignment.delivery.task.notes):
            return noted
        # An attempt may have died before it could note the round that it had started.
        started = await self._orchestrator.correlated(ROUND, self._correlation)
        known = {run.id for run in started}
        return (
            noted
            if (noted and noted not in known) or not started
            else max(started, key=lambda r: (r.created, r.id)).id
        )

    async def start(self, order: MapOrder, terms: Terms, batches: Sequence[Collection[int]]) -> str:
        assignment = self._assignment
        about: dict[str, Any] = {
            "run": assignment.run.id,
            "lead": assignment.delivery.task.id,
            "plan": terms.plan,
        }
        orders = [
            BatchOrder(**about, number=number, parts=set(parts)) for number, parts in enumerate(batches)
        ]
        await assignment.permit.check()
        return await self._orchestrator.start(
            _definition(order.taskdef, orders),
            {"params": terms.to_json()},
            domain=assignment.run.domains,
            correlation=self._correlation,
        )

    async def ended(self, id: str) -> Round | None:
        """Waits a little, and then has the lead handed back. None if the round has been removed."""
        assignment, permit = self._assignment, self._assignment.permit
        is_new = assignment.notes.get("round") != id
        assignment.notes.update({"round": id, "of": self._correlation})
        task = assignment.delivery.task
        absence = min(LONGEST_ABSENCE, (task.updated - task.started) // 20_000)
        leave, pause = now() + (0 if absence else WATCH_SECONDS), 0.02
        with suppress(NotFound), permit.idling():
            if not is_new:
                with suppress(PeragoError):
                    await self._orchestrator.nudge(id)
            while await permit.patiently(lambda: self._orchestrator.run_status(id)) in OPEN_RUN:
                if now() >= leave or permit.is_draining:
                    raise NotYet(absence)
                await asyncio.sleep(pause := min(1.2 * pause, 0.15))
            return Round(await permit.patiently(lambda: self._orchestrator.run(id)))
        return None


def deal(parts: Collection[int], limit: int | None, input_bytes: int) -> list[list[int]]:
    """As cards are dealt, so that slow parts that are neighbours go to different batches."""
    usual = MOST_BATCHES if input_bytes > MANY_BYTES else MORE_BATCHES if len(parts) > MANY_PARTS else BATCHES
    count, ordered = min(len(parts), limit or usual, MOST_BATCHES), sorted(parts)
    return [ordered[number::count] for number in range(count)]


def _since_last_retry_by_hand(tried: Sequence[TaskRecord]) -> int:
    """Since when attempts have followed each other by themselves. Only a retry by hand reruns failures."""
    first = tried[0]
    for earlier, later in pairwise(tried):
        if earlier.status not in ("FAILED", "TIMED_OUT"):
            first = later
    return first.scheduled


def _definition(taskdef: dict[str, Any], orders: Sequence[BatchOrder]) -> dict[str, Any]:
    # Conductor's retries are for lost workers. A batch keeps its parts' own retries and clocks itself.
    controls = taskdef | {
        "retryCount": 12,
        "retryLogic": "EXPONENTIAL_BACKOFF",
        "retryDelaySeconds": min(taskdef.get("retryDelaySeconds", 1), 1),
        "maxRetryDelaySeconds": 60,
        "responseTimeoutSeconds": min(taskdef.get("responseTimeoutSeconds", _LONGEST_LEASE), _LONGEST_LEASE),
        "timeoutPolicy": "RETRY",
        **dict.fromkeys(
            ("timeoutSeconds", "totalTimeoutSeconds", "pollTimeoutSeconds", "backoffJitterMs"), 0
        ),
    }
    controls.pop("description", None)
    tasks: list[dict[str, Any]] = [
        {
            "name": taskdef["name"],
            "taskReferenceName": f"batch{order.number:03}",
            "type": "SIMPLE",
            "optional": True,
            "taskDefinition": controls,
            "inputParameters": directions.write_directions(2, batch=order.to_json()),
        }
        for order in orders
    ]
    if len(tasks) > 1:
        # A run ends only when all its tasks have. A join that named them would keep loading the whole run,
        # and would then hold all their outputs.
        fork = {
            "name": "fork",
            "taskReferenceName": "fork",
            "type": "FORK_JOIN",
            "forkTasks": [[t] for t in tasks],
        }
        tasks = [
            fork,
            {"name": "join", "taskReferenceName": "join", "type": "JOIN", "joinOn": [], "joinMode": "SYNC"},
        ]
    return {
        "name": ROUND,
        "version": 1,
        "schemaVersion": 2,
        "ownerEmail": taskdef.get("ownerEmail") or NOBODY,
        "outputParameters": {"of": orders[0].run},
        "tasks": tasks,
    }
