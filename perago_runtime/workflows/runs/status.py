"""How a run stands, in the words that users see."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Literal, TypeAlias

from perago_runtime.authoring.places.filling import label
from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.wire import published_ref
from perago_runtime.ports.wishes import Wishes
from perago_runtime.protocol.maps.rounds import Round
from perago_runtime.wording import counted
from perago_runtime.workflows.manifest import read_manifest
from perago_runtime.workflows.runs.advice import next_step, while_retrying
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger, blame, cause, first_failure
from perago_runtime.workflows.runs.records import FAILURE_WORKFLOW, follow_ups_of, read_ledger
from perago_runtime.workflows.runs.step_status import (
    StepStatus,
    newest_notes,
    out_of_reach,
    step_statuses,
    summary,
)

State: TypeAlias = Literal[
    "created",
    "queued",
    "running",
    "finished",
    "skipped",
    "failed",
    "needs_rollback",
    "rolled_back",
    "rollback_failed",
    "needs_confirm",
]

PATIENCE = 300.0
"""Seconds of silence after which waiting for a run gives up. A restart of Conductor takes less."""
ROLLBACK_GRACE = 10.0
"""Seconds for which a wait expects a rollback to appear. Terminating a run in Conductor's UI starts none."""


@dataclass(frozen=True, slots=True)
class RunStatus:
    """The attributes are the keys of `perago status ID --json`.

    Attributes:
        id: None if the input was refused before a run could start.
        workspace: Once it has finished, the location and the commit that it ended at.
        result: Once it has finished, the result of the task, or of a workflow's last step.
        reason: Why it is in this state, starting with an error's code.
        cause: Why it ended badly. That differs from `reason` where its rollback failed too.
        advice: What a person can do next, if anything.
        publication: An atomic workflow's one commit.
        rollbacks: The ids of its rollbacks in Conductor, oldest first.
        fields: The values in a lone task's templates.
    """

    id: str | None
    state: State
    workspace: Json | None
    result: Json | None
    reason: str | None
    cause: str | None = None
    advice: str | None = None
    name: str | None = None
    started: datetime | None = None
    seconds: float | None = None
    steps: Mapping[str, StepStatus] = field(default_factory=dict)
    publication: StepStatus | None = None
    rollbacks: tuple[str, ...] = ()
    key: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)

    @property
    def which(self) -> str:
        """What tells it from the other runs of its name, if anything."""
        return label(self.fields) if self.fields else self.key or ""

    @property
    def trouble(self) -> str:
        """Its reason, or while it is going, why a step is tried again."""
        going = ((name, step.reason) for name, step in self.steps.items() if step.state == "running")
        return self.reason or next((f"{name}: {reason}" for name, reason in going if reason), "")


def state_of(ledger: Ledger) -> State:
    run = ledger.run
    if ledger.is_queued:
        return "queued"
    if run.status in OPEN_RUN:
        return "running" if any(task.started for task in run.tasks) else "created"
    if run.status == "COMPLETED":
        return (
            "skipped"
            if ledger.manifest.digest and if_readable(run.output).get("skipped") is True
            else "finished"
        )
    if ledger.is_past_return:
        return "needs_confirm"
    if not ledger.outstanding and not ledger.is_in_doubt:
        return "rolled_back" if ledger.owed else "failed"
    gave_up = not ledger.is_rolling_back and any(r.status in ENDED_BADLY for r in ledger.current_rollbacks)
    return "rollback_failed" if gave_up else "needs_rollback"


def run_status(ledger: Ledger, follow_ups: Mapping[str, Run]) -> RunStatus:
    run, state, steps = ledger.run, state_of(ledger), step_statuses(ledger, follow_ups)
    output = if_readable(run.output) if state == "finished" else {}
    why = cause(run, ledger.manifest) if run.status in ENDED_BADLY else None
    reason = {"rollback_failed": _rollback_failure(ledger, steps), "skipped": run.reason}.get(state, why)
    if state == "finished":
        reason = out_of_reach(run.output)
    return RunStatus(
        run.id,
        state,
        _workspace(output),
        output.get("result"),
        reason,
        cause=why,
        advice=next_step(state, ledger, steps),
        name=run.name,
        started=datetime.fromtimestamp(run.created / 1000, UTC),
        seconds=None if run.status in OPEN_RUN else max(0, run.ended - run.created) / 1000,
        steps=steps,
        publication=summary(run, ledger.publication) if ledger.manifest.publication else None,
        rollbacks=tuple(each.id for each in ledger.rollbacks),
        key=Wishes.of(run).key,
        labels=Wishes.of(run).labels,
        fields=Wishes.of(run).fields,
    )


async def status_of(orchestrator: Orchestrator, workflow_id: str) -> RunStatus:
    ledger = await read_ledger(orchestrator, workflow_id)
    return await with_progress(orchestrator, ledger, await follow_ups_of(orchestrator, ledger))


async def full_status(orchestrator: Orchestrator, ledger: Ledger, follow_ups: Mapping[str, Run]) -> RunStatus:
    """It also tells of a child that follows up, and has left something half done."""
    status = run_status(ledger, follow_ups)
    for name, run in follow_ups.items():
        if run.status in ENDED_BADLY and (manifest := read_manifest(run.definition)) and manifest.rollback:
            inner = run_status(await read_ledger(orchestrator, run.id), {})
            if inner.state in ("rollback_failed", "needs_confirm"):
                step = replace(
                    status.steps[name], reason=f"{inner.reason} (Its run {run.id} is {inner.state}.)"
                )
                advice = f"The follow-up {name} is {inner.state}. {inner.advice}"
                status = replace(status, steps={**status.steps, name: step}, advice=advice)
    return status


async def with_progress(
    orchestrator: Orchestrator, ledger: Ledger, follow_ups: Mapping[str, Run]
) -> RunStatus:
    """Its status, with the counts of the maps that are under way, or were when it was stopped."""
    status = await full_status(orchestrator, ledger, follow_ups)
    steps, advice = dict(status.steps), None
    for step in ledger.manifest.steps:
        notes = newest_notes(ledger.run.attempts(step.reference))
        is_running = steps[step.name].state == "running"
        if "round" in notes and (is_running or steps[step.name].state == "unknown"):
            with suppress(PeragoError):  # Removed, or out of reach. That must not cost a whole list.
                round = Round(await orchestrator.run(notes["round"]))
                left = sum(len(batch.left) for batch in round.batches() if batch.progress.trouble)
                failures, trouble = tuple(round.failures()), None if is_running else steps[step.name].reason
                if is_running and left and failures:
                    first = f"{failures[0]['label']}: {failures[0]['reason']}"
                    trouble, advice = f"{counted(left, 'part')} to try again. {first}", while_retrying(ledger)
                steps[step.name] = replace(
                    steps[step.name], parts=_counts(notes, round), reason=trouble, failed_parts=failures
                )
    return replace(status, steps=steps, advice=status.advice or advice)


def _counts(notes: Json, round: Round) -> Json:
    """Of a map under way, whose lead knows only how it began."""
    work = [round.terms.carried, *(batch.progress for batch in round.batches())]
    failed = notes.get("refused", 0) + sum(len(each.failed) for each in work)
    return {**notes.get("parts", {}), "ran": sum(len(each.done) for each in work), "failed": failed}


async def wait_for(orchestrator: Orchestrator, workflow_id: str, *, longest_pause: float = 1.0) -> RunStatus:
    """Until nothing more happens by itself: the run has ended, and so have its rollback and follow-ups."""
    began = heard = busy = now()
    while True:
        try:
            ledger = await read_ledger(orchestrator, workflow_id)
            follow_ups = await follow_ups_of(orchestrator, ledger)
            is_going = await is_busy(orchestrator, ledger, follow_ups)
        except Unavailable:
            if now() - heard > PATIENCE:
                raise
        else:
            heard = now()
            if is_going:
                busy = heard
            elif not awaits_rollback(ledger) or heard - busy > ROLLBACK_GRACE:
                return await with_progress(orchestrator, ledger, follow_ups)
        await asyncio.sleep(min(0.02 + (now() - began) / 15, longest_pause))


async def is_busy(orchestrator: Orchestrator, ledger: Ledger, follow_ups: Mapping[str, Run]) -> bool:
    """Whether it, or anything that it has set going, is under way."""
    runs = [ledger.run, *ledger.retries, *follow_ups.values()]
    if ledger.is_rolling_back or any(run.status in OPEN_RUN for run in runs):
        return True
    for run in follow_ups.values():
        if (manifest := read_manifest(run.definition)) and manifest.kind == "workflow":
            inner = await read_ledger(orchestrator, run.id)
            is_due = run.status == "FAILED" and manifest.rollback and not inner.rollbacks
            is_due = is_due and FAILURE_WORKFLOW not in if_readable(run.output)
            if is_due or await is_busy(orchestrator, inner, await follow_ups_of(orchestrator, inner)):
                return True
    return False


def awaits_rollback(ledger: Ledger) -> bool:
    """Whether none has begun, though one has work: if only a branch to drop, or an `on_end` to start."""
    state = state_of(ledger)
    if state == "needs_rollback":
        return not ledger.is_rolling_back
    has_chore = bool(ledger.manifest.on_end or (state == "failed" and ledger.manifest.private))
    return has_chore and ledger.run.status in ENDED_BADLY and not (ledger.current_rollbacks or ledger.retries)


def _workspace(output: Json) -> Json | None:
    """A workflow that somebody wrote by hand may mean anything by that key."""
    workspace: Json = output["workspace"] if published_ref(output) else {}
    return workspace if {"repository", "branch"} <= workspace.keys() else None


def _rollback_failure(ledger: Ledger, steps: Mapping[str, StepStatus]) -> str | None:
    for step in reversed(ledger.outstanding):
        if steps[step.name].state == "rollback_failed" and (rounds := ledger.compensation(step)):
            return blame(rounds[-1][1][-1], f"compensating {step.name}")
    for rollback in reversed(ledger.current_rollbacks):
        if failed := first_failure(rollback):
            return blame(failed, "the rollback")
    return "cancelled: The rollback was stopped."
