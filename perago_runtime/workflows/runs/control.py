"""Steering a run: cancel, retry and signal. Each works from the run's own records."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from perago_runtime.errors import PeragoError, Unavailable, UsageError
from perago_runtime.ports.clock import now
from perago_runtime.ports.directions import write_directions
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Offloaded, Orchestrator, Run, note_definition
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.store import Store
from perago_runtime.ports.wishes import Wishes, wishes_of
from perago_runtime.workflows.manifest import OPEN, Companion
from perago_runtime.workflows.runs.ledger import (
    ENDED_BADLY,
    Ledger,
    attempts,
    cause,
    code_of,
    decision,
    first_failure,
)
from perago_runtime.workflows.runs.private import copy_of, last_state
from perago_runtime.workflows.runs.records import FAILURE_WORKFLOW, follow_ups_of, read_ledger, subject_of
from perago_runtime.workflows.runs.status import awaits_rollback, state_of
from perago_runtime.workflows.runs.turns import Roster, turn_name

CANCELLED = "cancelled: Somebody cancelled the run."
ROLLING_BACK = "started a rollback of what is left"
QUEUED_ROLLBACK = "queued a rollback of what is left"
CLEAN_UP_PATIENCE = 15.0
RESUME_TRIES = 3
RELAPSE_SECONDS = 1.0


async def cancel(orchestrator: Orchestrator, workflow_id: str) -> None:
    """Stop a run and have it compensated. Doing so again, or after it has failed, adds nothing."""
    ledger = await _steerable(orchestrator, workflow_id)
    for queued in ledger.retries:
        await orchestrator.terminate(queued.id, CANCELLED)
    if ledger.run.status == "COMPLETED" or (ledger.is_past_return and not ledger.retries):
        has_pivot = any(step.pivot for step in ledger.manifest.steps)
        how = "has reached its pivot" if has_pivot else "has published or begun to confirm"
        how = "has finished" if ledger.run.status == "COMPLETED" else how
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
    input = {"workflowId": run.id, **_place(run), **asked}
    input |= Wishes(labels=(await wishes_of(run, orchestrator)).labels).input()
    return await _start_for(
        orchestrator, run, await _registered(orchestrator, ledger.manifest.rollback), input
    )


async def start_on_end(orchestrator: Orchestrator, ledger: Ledger) -> None:
    """For a run that has not got to the task that starts it. To do this twice does no harm."""
    if (step := ledger.manifest.on_end) and step.follow_up:
        with suppress(UsageError):  # It is no longer registered, which must not stop a rollback.
            definition = await _registered(orchestrator, step.follow_up)
            await _start_for(orchestrator, ledger.run, definition, _place(ledger.run), ledger.run.id)


def _place(run: Run) -> dict[str, object]:
    return {"workspace": if_readable(run.input).get("workspace")}


async def _start_for(
    orchestrator: Orchestrator, run: Run, definition: Json, input: Json, correlation: str | None = None
) -> str:
    started = await orchestrator.start(definition, input, domain=run.domains, correlation=correlation)
    with suppress(Unavailable):  # This only lets `status` see it before a worker has taken it.
        await Roster(orchestrator, run.id).add(started)
    return started


async def retry(
    orchestrator: Orchestrator,
    store: Store,
    workflow_id: str,
    *,
    skip: Sequence[str] = (),
    has_turn: bool = False,
) -> str:
    """Returns what was set going, in a few words."""
    ledger = await _fully_ended(orchestrator, await _steerable(orchestrator, workflow_id))
    ledger = replace(ledger, retries=()) if has_turn else ledger
    state = state_of(ledger)
    if wrong := [name for name in skip if name not in (step.name for step in ledger.outstanding)]:
        left = ", ".join(step.name for step in ledger.outstanding) or "none"
        raise UsageError(
            f"--skip {wrong[0]} names no step that is still to be compensated. Those are: {left}."
        )
    if (
        state in ("failed", "needs_confirm")
        and code_of(cause(ledger.run, ledger.manifest)) == "signal_timeout"
    ):
        raise _wrong_state(f"A signal of run {workflow_id} timed out, so it cannot go on. Submit a new run.")
    rolls_back = state in ("rollback_failed", "needs_rollback") and not ledger.is_rolling_back
    must_queue = ledger.manifest.max_runs and not has_turn and decision(ledger.run, OPEN) is not None
    match state:
        case _ if must_queue and (rolls_back or state in ("failed", "needs_confirm")):
            await _queue_retry(orchestrator, ledger, list(skip))
            return QUEUED_ROLLBACK if rolls_back else "queued the run again"
        case "failed" | "needs_confirm":
            for _ in range(RESUME_TRIES):
                await _resume_failed(orchestrator, store, ledger)
                if not (relapsed := await _relapse(orchestrator, ledger)):
                    break
                ledger = relapsed
            return "resumed the run"
        case _ if rolls_back:
            await start_rollback(orchestrator, ledger, again=True, skip=list(skip))
            return ROLLING_BACK
        case "finished" | "rolled_back" if names := await _retry_follow_ups(orchestrator, store, ledger):
            return f"started the follow-up {', '.join(names)} again"
        case "rolled_back":
            raise _wrong_state(f"Run {workflow_id} was rolled back, so it cannot go on. Submit a new run.")
        case _:
            doing = "rolling back" if state == "needs_rollback" else state
            raise _wrong_state(f"Run {workflow_id} is {doing}, so there is nothing to retry.")


async def _queue_retry(orchestrator: Orchestrator, ledger: Ledger, skip: list[str]) -> None:
    """Conductor would resume the run at once. So another waits in its place, in a copy of its first task."""
    run, options = ledger.run, {"skip": skip, "has_turn": True}
    asked = {"op": "retry", "run": run.id, "workflow": run.name, "max_runs": ledger.manifest.max_runs}
    input = {"params": asked | {"options": options}} | write_directions(2)
    task = dict(run.definition["tasks"][0]) | {"inputParameters": input}
    definition = note_definition(turn_name(run.name), **task)
    await _start_for(orchestrator, run, definition, {"retries": run.id, **_place(run)})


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
    give_up = now() + CLEAN_UP_PATIENCE
    # A rollback would drop the branch under the steps.
    while ledger.manifest.private and ledger.is_rolling_back and not ledger.is_past_return:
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


async def _retry_follow_ups(orchestrator: Orchestrator, store: Store, ledger: Ledger) -> list[str]:
    runs, names = await follow_ups_of(orchestrator, ledger), []
    for step in ledger.manifest.steps:
        earlier, starts = runs.get(step.name), attempts(ledger.run, step.reference)
        if step.follow_up is None or (earlier.status not in ENDED_BADLY if earlier else not starts):
            continue
        names.append(step.name)
        if earlier and (step.on_end or _can_go_on(await read_ledger(orchestrator, earlier.id))):
            await retry(orchestrator, store, earlier.id)
        else:
            definition, input = await _registered(orchestrator, step.follow_up), starts[-1].input
            await _start_for(
                orchestrator, ledger.run, definition, input["startWorkflow"]["input"], ledger.run.id
            )
    return names


def _can_go_on(follow_up: Ledger) -> bool:
    """After `head_moved` it would start from the same old commit, where a new run takes the head."""
    state, why = state_of(follow_up), code_of(cause(follow_up.run, follow_up.manifest))
    return state != "rolled_back" and (state, why) != ("failed", "head_moved")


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
