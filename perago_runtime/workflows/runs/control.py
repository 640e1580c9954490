"""Steering a run: cancel, retry and signal. Each works from the run's own records."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from perago_runtime.errors import PeragoError, Unavailable, UsageError
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Offloaded, Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.store import Store
from perago_runtime.workflows.manifest import Companion
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger, attempts, cause, code_of, first_failure
from perago_runtime.workflows.runs.private import copy_of, last_state
from perago_runtime.workflows.runs.records import FAILURE_WORKFLOW, follow_ups_of, read_ledger, subject_of
from perago_runtime.workflows.runs.status import awaits_rollback, state_of
from perago_runtime.workflows.runs.turns import Roster

CANCELLED = "cancelled: Somebody cancelled the run."
ROLLING_BACK = "started a rollback of what is left"
CLEAN_UP_PATIENCE = 15.0
RESUME_TRIES = 3
RELAPSE_SECONDS = 1.0


async def cancel(orchestrator: Orchestrator, workflow_id: str) -> None:
    """Stop a run and have it compensated. Doing so again, or after it has failed, adds nothing."""
    ledger = await _steerable(orchestrator, workflow_id)
    if ledger.run.status == "COMPLETED" or ledger.is_past_return:
        how = "has finished" if ledger.run.status == "COMPLETED" else "has published or begun to confirm"
        raise _wrong_state(f"Run {workflow_id} {how}, so it is too late to cancel it.")
    if ledger.run.status in OPEN_RUN:
        # The rollback first: it stops the run too, so a crash in between leaves nothing half done.
        if ledger.manifest.rollback:
            await start_rollback(orchestrator, ledger, cancel=True)
        await stop(orchestrator, workflow_id)
    elif awaits_rollback(ledger):
        await start_rollback(orchestrator, ledger)


async def stop(orchestrator: Orchestrator, workflow_id: str) -> None:
    if not (await read_ledger(orchestrator, workflow_id)).is_past_return:
        await orchestrator.terminate(workflow_id, CANCELLED)


async def start_rollback(orchestrator: Orchestrator, ledger: Ledger, **asked: object) -> str:
    run = ledger.run
    assert ledger.manifest.rollback is not None
    input = {"workflowId": run.id, "workspace": if_readable(run.input).get("workspace"), **asked}
    return await _start_for(orchestrator, run, ledger.manifest.rollback, input)


async def _start_for(
    orchestrator: Orchestrator, run: Run, companion: Companion, input: Json, correlation: str | None = None
) -> str:
    definition = await _registered(orchestrator, companion)
    started = await orchestrator.start(definition, input, domain=run.domains, correlation=correlation)
    with suppress(Unavailable):  # This only lets `status` see it before a worker has taken it.
        await Roster(orchestrator, run.id).add(started)
    return started


async def retry(
    orchestrator: Orchestrator, store: Store, workflow_id: str, *, skip: Sequence[str] = ()
) -> str:
    """Returns what was set going, in a few words."""
    ledger = await _fully_ended(orchestrator, await _steerable(orchestrator, workflow_id))
    state = state_of(ledger)
    if wrong := [name for name in skip if name not in (step.name for step in ledger.outstanding)]:
        left = ", ".join(step.name for step in ledger.outstanding) or "none"
        raise UsageError(
            f"--skip {wrong[0]} names no step that is still to be compensated. Those are: {left}."
        )
    match state:
        case "failed":
            for _ in range(RESUME_TRIES):
                await _resume_failed(orchestrator, store, ledger)
                if not (relapsed := await _relapse(orchestrator, ledger)):
                    break
                ledger = relapsed
            return "resumed the run"
        case "needs_confirm":
            await orchestrator.resume(workflow_id)
            return "resumed the run"
        case "rollback_failed" | "needs_rollback" if not ledger.is_rolling_back:
            await start_rollback(orchestrator, ledger, again=True, skip=list(skip))
            return ROLLING_BACK
        case "finished" if names := await _retry_follow_ups(orchestrator, ledger):
            return f"started the follow-up {', '.join(names)} again"
        case "rolled_back":
            raise _wrong_state(f"Run {workflow_id} was rolled back, so it cannot go on. Submit a new run.")
        case _:
            doing = "rolling back" if state == "needs_rollback" else state
            raise _wrong_state(f"Run {workflow_id} is {doing}, so there is nothing to retry.")


async def _fully_ended(orchestrator: Orchestrator, ledger: Ledger) -> Ledger:
    """Conductor saves a failed run once more when it has started its rollback, over any retry in between."""
    give_up = now() + CLEAN_UP_PATIENCE
    while ledger.manifest.rollback and ledger.run.status in ("FAILED", "TIMED_OUT") and now() < give_up:
        if isinstance(ledger.run.output, Offloaded) or FAILURE_WORKFLOW in ledger.run.output:
            break
        await asyncio.sleep(0.1)
        ledger = await read_ledger(orchestrator, ledger.run.id)
    return ledger


async def _resume_failed(orchestrator: Orchestrator, store: Store, ledger: Ledger) -> None:
    run = ledger.run
    if code_of(cause(run, ledger.manifest)) == "signal_timeout":
        raise _wrong_state(f"A signal of run {run.id} timed out, so it cannot go on. Submit a new run.")
    give_up = now() + CLEAN_UP_PATIENCE
    while ledger.manifest.private and ledger.is_rolling_back:  # It would drop the branch under the steps.
        if now() >= give_up:
            raise _wrong_state(
                f"The rollback of run {run.id} has yet to clean up. Start a worker, and retry."
            )
        await asyncio.sleep(0.2)
        ledger = await read_ledger(orchestrator, run.id)
    for entry in ledger.manifest.private:
        if state := await last_state(store, run, entry):
            await copy_of(state, state.location.branch)
    await orchestrator.resume(run.id)


async def _relapse(orchestrator: Orchestrator, before: Ledger) -> Ledger | None:
    """Conductor reopens a failed join before it stores the new attempts, so the join may fail on the old."""
    if not any(task.name == "JOIN" and task.status == "FAILED" for task in before.run.tasks):
        return None
    await asyncio.sleep(RELAPSE_SECONDS)
    ledger = await _fully_ended(orchestrator, await read_ledger(orchestrator, before.run.id))
    return (
        ledger
        if ledger.run.status == "FAILED" and not first_failure(ledger.run) and not ledger.owed
        else None
    )


async def _retry_follow_ups(orchestrator: Orchestrator, ledger: Ledger) -> list[str]:
    runs, names = await follow_ups_of(orchestrator, ledger), []
    for step in ledger.manifest.steps:
        earlier = runs.get(step.name)
        if step.follow_up is None or (earlier and earlier.status not in ENDED_BADLY):
            continue
        names.append(step.name)
        if earlier and not _was_overtaken(earlier):
            await orchestrator.resume(earlier.id)
        else:
            input = attempts(ledger.run, step.reference)[-1].input["startWorkflow"]["input"]
            await _start_for(orchestrator, ledger.run, step.follow_up, input, ledger.run.id)
    return names


def _was_overtaken(follow_up: Run) -> bool:
    """Resuming would start from the same old commit, where a new run takes the head."""
    failure = first_failure(follow_up)
    return failure is not None and code_of(failure.reason) == "head_moved"


async def _steerable(orchestrator: Orchestrator, workflow_id: str) -> Ledger:
    ledger = await read_ledger(orchestrator, workflow_id)
    if ledger.manifest.kind == "rollback":
        raise UsageError(
            f"{workflow_id} is a rollback. Name the run that it is for, {subject_of(ledger.run)}."
        )
    return ledger


async def _registered(orchestrator: Orchestrator, companion: Companion) -> Json:
    if (definition := await orchestrator.workflow(companion.name, companion.version)) is None:
        raise UsageError(
            f"Conductor has no version {companion.version} of {companion.name}. Run `perago register` with "
            "the code that the run was started from.",
            code="not_registered",
        )
    return definition


def _wrong_state(reason: str) -> PeragoError:
    return PeragoError(reason, code="wrong_state", terminal=True)
