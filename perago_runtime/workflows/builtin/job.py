"""The job that serves all of one workflow's built-in tasks. Their params say which is meant."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from perago_runtime.errors import TaskInputError
from perago_runtime.execution.outline import Ask
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import MergeRefused
from perago_runtime.protocol.job import Assignment
from perago_runtime.workflows.builtin import admission, endings, forward, plan, undo, watching
from perago_runtime.workflows.builtin.order import Order

REFUSALS_RETRIED = 3

OPERATIONS: Mapping[str, Callable[[Order], Awaitable[Json]]] = {
    "open": forward.open_run,
    "head": forward.head,
    "map": forward.lead_map,
    "gather": forward.gather,
    "publish": forward.publish,
    "check": endings.check,
    "settle": endings.settle,
    "ended": endings.ended,
    "retry": admission.retry_in_turn,
    "watch": watching.watch,
    "plan": plan.plan,
    "gate": plan.gate,
    "refuse": plan.refuse,
    "close": plan.close,
    "undo": undo.undo,
}


@dataclass(frozen=True)
class BuiltinJob:
    ask: Ask
    uses_store: bool
    tasks: Mapping[str, TaskOutline]
    reads_run = True
    budget = None

    async def work(self, assignment: Assignment) -> Json:
        if (operation := OPERATIONS.get(op := str(assignment.params.get("op")))) is None:
            raise TaskInputError(
                f"There is no built-in step {op!r}. This task is only for compiled workflows."
            )
        try:
            output = await operation(Order(**vars(assignment), ask=self.ask, tasks=self.tasks))
        except MergeRefused as refusal:
            # The many retries are for outages. Somebody's pre-merge hook will not change its mind.
            refusal.terminal |= (
                op in ("publish", "map") and assignment.delivery.task.retry >= REFUSALS_RETRIED
            )
            raise
        await assignment.reportable(output["result"])
        return output
