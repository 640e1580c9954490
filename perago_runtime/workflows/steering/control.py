"""Cancelling a run, and starting what attends it. All this works from the run's own records."""

from __future__ import annotations

from contextlib import suppress

from perago_runtime.errors import PeragoError, Unavailable, UsageError
from perago_runtime.ports.directions import write_directions
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Orchestrator, Run, note_definition
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.wishes import Wishes, wishes_of
from perago_runtime.workflows.manifest import Companion
from perago_runtime.workflows.runs.ledger import Ledger
from perago_runtime.workflows.runs.records import read_ledger, subject_of
from perago_runtime.workflows.runs.status import awaits_rollback, state_of
from perago_runtime.workflows.runs.turns import Roster, turn_name

CANCELLED = "cancelled: Somebody cancelled the run."


async def cancel(orchestrator: Orchestrator, workflow_id: str) -> bool:
    """Stop a run and have it compensated. Doing so again, or after it has failed, adds nothing.

    Says whether it had a turn, which others may be waiting for.
    """
    ledger = await steerable(orchestrator, workflow_id)
    for queued in ledger.retries:
        await orchestrator.terminate(queued.id, CANCELLED)
    if ledger.run.status == "COMPLETED" or (ledger.is_past_return and not ledger.retries):
        has_pivot = any(step.pivot for step in ledger.manifest.steps)
        how = "has reached its pivot" if has_pivot else "has published or begun to confirm"
        how = "has finished" if ledger.run.status == "COMPLETED" else how
        raise wrong_state(f"Run {workflow_id} {how}, so it is too late to cancel it.")
    if ledger.run.status in OPEN_RUN:
        # The rollback first: it stops the run too, so a crash in between leaves nothing half done.
        if ledger.manifest.rollback:
            await start_rollback(orchestrator, ledger, cancel=True)
        await stop(orchestrator, workflow_id)
    elif awaits_rollback(ledger):
        await start_late_rollback(orchestrator, ledger)
    return bool(ledger.manifest.max_runs) and ledger.run.status in OPEN_RUN and not ledger.is_queued


async def stop(orchestrator: Orchestrator, workflow_id: str) -> None:
    if not (await read_ledger(orchestrator, workflow_id)).is_past_return:
        await orchestrator.terminate(workflow_id, CANCELLED)


async def start_rollback(orchestrator: Orchestrator, ledger: Ledger, **asked: object) -> str:
    run = ledger.run
    assert ledger.manifest.rollback is not None
    input = {"workflowId": run.id, **_place(run), **asked}
    input |= Wishes(labels=(await wishes_of(run, orchestrator)).labels).input()
    return await start_for(orchestrator, run, await registered(orchestrator, ledger.manifest.rollback), input)


async def start_late_rollback(orchestrator: Orchestrator, ledger: Ledger) -> None:
    """The run may have lost its turn by now."""
    if ledger.manifest.max_runs and state_of(ledger) == "needs_rollback":
        await queue_retry(orchestrator, ledger, "rollback", [])
    else:
        await start_rollback(orchestrator, ledger)


async def start_on_end(orchestrator: Orchestrator, ledger: Ledger) -> None:
    """For a run that has not got to the task that starts it. To do this twice does no harm."""
    if (step := ledger.manifest.on_end) and step.follow_up:
        with suppress(UsageError):  # It is no longer registered, which must not stop a rollback.
            definition = await registered(orchestrator, step.follow_up)
            await start_for(orchestrator, ledger.run, definition, _place(ledger.run), ledger.run.id)


def _place(run: Run) -> dict[str, object]:
    return {"workspace": if_readable(run.input).get("workspace")}


async def start_for(
    orchestrator: Orchestrator, run: Run, definition: Json, input: Json, correlation: str | None = None
) -> str:
    started = await orchestrator.start(definition, input, domain=run.domains, correlation=correlation)
    with suppress(Unavailable):  # This only lets `status` see it before a worker has taken it.
        await Roster(orchestrator, run.id).add(started)
    return started


async def queue_retry(orchestrator: Orchestrator, ledger: Ledger, purpose: str, skip: list[str]) -> None:
    """Conductor would resume the run at once. So another waits in its place, in a copy of its first task."""
    run, options = ledger.run, {"skip": skip, "turn_for": purpose}
    first = run.definition["tasks"][0]
    kept = {
        k: v
        for k, v in first["inputParameters"]["params"].items()
        if k in ("workflow", "max_runs", "writers")
    }
    input = {"params": {"op": "retry", "run": run.id, "options": options, **kept}} | write_directions(2)
    task = first | {"inputParameters": input}
    definition = note_definition(turn_name(run.name), **task)
    await start_for(orchestrator, run, definition, {"retries": run.id, **_place(run)})


async def steerable(orchestrator: Orchestrator, workflow_id: str) -> Ledger:
    ledger = await read_ledger(orchestrator, workflow_id)
    if ledger.manifest.kind == "rollback":
        raise UsageError(
            f"{workflow_id} is a rollback. Name the run that it is for, {subject_of(ledger.run)}."
        )
    return ledger


async def registered(orchestrator: Orchestrator, companion: Companion) -> Json:
    if (definition := await orchestrator.workflow(companion.name, companion.version)) is None:
        raise UsageError(
            f"Conductor has no version {companion.version} of {companion.name}. Run `perago register` with "
            "the code that the run was started from.",
            code="not_registered",
        )
    return definition


def wrong_state(reason: str) -> PeragoError:
    return PeragoError(reason, code="wrong_state", terminal=True)
