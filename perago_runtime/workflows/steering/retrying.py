"""`perago retry`: going on with whatever of a run has failed."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from perago_runtime.errors import UsageError
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import Offloaded, Orchestrator
from perago_runtime.ports.store import Store
from perago_runtime.workflows.manifest import OPEN
from perago_runtime.workflows.runs.ledger import (
    ENDED_BADLY,
    Ledger,
    cause,
    code_of,
    decision,
    first_failure,
)
from perago_runtime.workflows.runs.private import copy_of, last_state
from perago_runtime.workflows.runs.records import FAILURE_WORKFLOW, follow_ups_of, read_ledger
from perago_runtime.workflows.runs.status import state_of
from perago_runtime.workflows.steering.control import (
    queue_retry,
    registered,
    start_for,
    start_on_end,
    start_rollback,
    steerable,
    wrong_state,
)

ROLLING_BACK = "started a rollback of what is left"
QUEUED_ROLLBACK = "queued a rollback of what is left"
CLEAN_UP_PATIENCE = 15.0
RESUME_TRIES = 3
RELAPSE_SECONDS = 1.0


async def retry(
    orchestrator: Orchestrator,
    store: Store,
    workflow_id: str,
    *,
    skip: Sequence[str] = (),
    turn_for: Literal["rollback", "resume"] | None = None,
) -> str:
    """Returns what was set going, in a few words. `turn_for` is what a queued retry has waited to do."""
    ledger = await _fully_ended(orchestrator, await steerable(orchestrator, workflow_id))
    ledger = replace(ledger, retries=()) if turn_for else ledger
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
        raise wrong_state(f"A signal of run {workflow_id} timed out, so it cannot go on. Submit a new run.")
    rolls_back = state in ("rollback_failed", "needs_rollback") and not ledger.is_rolling_back
    must_queue = ledger.manifest.max_runs and not turn_for and decision(ledger.run, OPEN) is not None
    match state:
        case _ if turn_for and (turn_for == "rollback") != rolls_back:
            raise wrong_state(f"Run {workflow_id} has become {state} in the meantime.")
        case _ if must_queue and (rolls_back or state in ("failed", "needs_confirm")):
            await queue_retry(orchestrator, ledger, "rollback" if rolls_back else "resume", list(skip))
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
        case "finished" | "rolled_back" if done := await retry_follow_ups(orchestrator, store, ledger):
            return done
        case "rolled_back":
            raise wrong_state(f"Run {workflow_id} was rolled back, so it cannot go on. Submit a new run.")
        case _:
            doing = "rolling back" if state == "needs_rollback" else state
            raise wrong_state(f"Run {workflow_id} is {doing}, so there is nothing to retry.")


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
            raise wrong_state(f"The rollback of run {run.id} has yet to clean up. Start a worker, and retry.")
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


async def retry_follow_ups(orchestrator: Orchestrator, store: Store, ledger: Ledger) -> str:
    """Returns what was set going, if anything."""
    runs, names, undoing = await follow_ups_of(orchestrator, ledger), [], []
    for step in ledger.manifest.steps:
        earlier, starts = runs.get(step.name), ledger.run.attempts(step.reference)
        if step.follow_up is None or (earlier.status not in ENDED_BADLY if earlier else not starts):
            continue
        names.append(step.name)
        if earlier and (step.on_end or _can_go_on(await read_ledger(orchestrator, earlier.id))):
            if await retry(orchestrator, store, earlier.id) == ROLLING_BACK:
                undoing.append(step.name)
        else:
            definition, input = await registered(orchestrator, step.follow_up), starts[-1].input
            await start_for(
                orchestrator, ledger.run, definition, input["startWorkflow"]["input"], ledger.run.id
            )
    if names and not all(step.on_end for step in ledger.manifest.steps if step.name in names):
        await start_on_end(orchestrator, ledger)
    again = [name for name in names if name not in undoing]
    done = [f"started the follow-up {', '.join(again)} again"] * bool(again)
    done += [
        f"{ROLLING_BACK} of the follow-up {name}, which another retry will then start again"
        for name in undoing
    ]
    return "; ".join(done)


def _can_go_on(follow_up: Ledger) -> bool:
    """After `head_moved` it would start from the same old commit, where a new run takes the head."""
    state, why = state_of(follow_up), code_of(cause(follow_up.run, follow_up.manifest))
    return state != "rolled_back" and (state, why) != ("failed", "head_moved")
