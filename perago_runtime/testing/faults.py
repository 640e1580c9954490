"""What a test can make go wrong."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.errors import PeragoError, TaskFailed, TaskTerminalError, UsageError
from perago_runtime.ports.orchestrator import Completed, Delivery, Failed, Json, Outcome
from perago_runtime.protocol.job import Assignment, Job
from perago_runtime.workflows.builtin.job import BuiltinJob
from perago_runtime.workflows.manifest import StepEntry

Fault: TypeAlias = Literal["lost_completion"]


class LosesCompletions(EmbeddedOrchestrator):
    """Does not believe a first attempt's completion, and retries at once instead of after a timeout."""

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        if isinstance(outcome, Completed) and delivery.task.retry_of is None:
            outcome = Failed("The completion was lost, as the test asked.")
        await super().report(delivery, outcome)


Moment: TypeAlias = Literal["before", "after", "cut_off"]
Spot: TypeAlias = str | tuple[str, str]
"""A task's name, a follow-up's, or the kind of run that it is in and its reference there."""

fails_after: ContextVar[bool] = ContextVar("fails_after", default=False)


def spots_for(
    fail: Mapping[str, str], steps: Iterable[StepEntry], tasks: Iterable[TaskDefinition]
) -> dict[Spot, str]:
    known: dict[str, Spot] = {n: t.name for t in tasks for n in (getattr(t.fn, "__name__", t.name), t.name)}
    for step in steps:
        known |= {step.name: (step.kind, step.reference)} if step.kind in ("task", "follow_up") else {}
        known |= {step.name: step.follow_up.name} if step.follow_up and not step.on_end else {}
        known |= {f"{step.name}:compensate": ("rollback", step.reference)} if step.compensate else {}
        known |= {f"{step.name}:confirm": ("task", step.confirm)} if step.confirm else {}
    if not isinstance(fail, Mapping):
        raise UsageError(f'fail= takes a dict, such as {{"charge": "before"}}, not {fail!r}.')
    for name, moment in fail.items():
        if name not in known:
            hint = did_you_mean(str(name), known) or f" Choose from: {', '.join(known)}."
            raise UsageError(f"fail= names {name!r}, and there is no such step or task.{hint}")
        if moment not in get_args(Moment):
            raise UsageError(f'fail[{name!r}] must be "before", "after" or "cut_off", not {moment!r}.')
    return {known[name]: moment for name, moment in fail.items()}


def injected(moment: str) -> TaskFailed:
    return TaskFailed(f"The test had it fail {moment} its function.")


@dataclass
class Failing:
    """A job whose every attempt at some spots fails."""

    job: Job
    spots: Mapping[Spot, str]

    def __post_init__(self) -> None:
        self.uses_store, self.reads_run, self.budget = (
            self.job.uses_store,
            self.job.reads_run,
            self.job.budget,
        )

    async def work(self, assignment: Assignment) -> Json:
        task, batch = assignment.delivery.task, assignment.directions.batch
        step = await assignment.services.orchestrator.task(batch["lead"]) if batch else task
        op = assignment.params.get("op") if isinstance(self.job, BuiltinJob) else None
        run = assignment.run.name
        kind = "follow_up" if ".follow_up." in run else "rollback" if run.endswith(".rollback") else "task"
        name = assignment.params["task"] if op == "map" else task.name
        moment = self.spots.get((kind, step.reference)) or self.spots.get(name)
        moment = moment or (None if op else self.spots.get(run))
        if moment == "before":
            raise TaskTerminalError(injected(moment).reason) if op else injected(moment)
        fails_after.set(moment == "after")
        output = await self.job.work(assignment)
        if moment == "cut_off" and not batch:
            raise PeragoError(
                "The test cut it off, so it has no result.", code="outcome_unknown", terminal=True
            )
        if moment == "after" and op == "undo":
            raise TaskTerminalError(injected(moment).reason)
        return output


def orchestrator_with(fault: Fault | None) -> type[EmbeddedOrchestrator]:
    if fault not in (None, "lost_completion"):
        raise UsageError(f'There is no fault {fault!r}. Use fault="lost_completion", or leave it out.')
    return LosesCompletions if fault else EmbeddedOrchestrator
