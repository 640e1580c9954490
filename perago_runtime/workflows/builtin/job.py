"""The job that serves all of one workflow's built-in tasks. Their params say which is meant."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass

from perago_runtime.authoring.declaring.workflow import Workflow
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import TaskInputError
from perago_runtime.execution.outline import Ask, Outline, outline_of
from perago_runtime.ports.orchestrator import Json
from perago_runtime.protocol.job import Assignment, Job
from perago_runtime.worker.assembly import ask_here
from perago_runtime.workflows.builtin import forward, plan, undo
from perago_runtime.workflows.builtin.order import Order
from perago_runtime.workflows.compiler.constructs import builtin_name

OPERATIONS: Mapping[str, Callable[[Order], Awaitable[Json]]] = {
    "open": forward.open_run,
    "head": forward.head,
    "gather": forward.gather,
    "publish": forward.publish,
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
    reads_run = True
    budget = None

    async def work(self, assignment: Assignment) -> Json:
        if (operation := OPERATIONS.get(op := str(assignment.params.get("op")))) is None:
            raise TaskInputError(
                f"There is no built-in step {op!r}. This task is only for compiled workflows."
            )
        output = await operation(Order(assignment, self.ask))
        await assignment.reportable(output["result"])
        return output


def outlined_builtins(outline: Outline, ask: Ask) -> dict[str, Job]:
    return {builtin_name(flow.name): BuiltinJob(ask, flow.takes_folder) for flow in outline.workflows}


def builtin_jobs(workflows: Iterable[Workflow]) -> dict[str, Job]:
    """For code that is in this process."""
    loaded = Loaded((), tuple(workflows))
    return outlined_builtins(outline_of(loaded), ask_here(loaded))
