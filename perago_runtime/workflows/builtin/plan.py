"""A rollback's own tasks: deciding what to compensate, and when to stop."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports.directions import idempotency_key
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Offloaded, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.stamp import compact_json
from perago_runtime.ports.wire import read_workspace, workspace_json
from perago_runtime.protocol.source import pinned
from perago_runtime.workflows.builtin.election import win_election
from perago_runtime.workflows.builtin.order import Order, outcome
from perago_runtime.workflows.builtin.undo import shut_out
from perago_runtime.workflows.manifest import StepEntry, steps_of
from perago_runtime.workflows.runs.ledger import (
    ENDED_BADLY,
    Ledger,
    cause,
    compensating,
    may_have_published,
    progress,
)
from perago_runtime.workflows.runs.private import branch_name, copy_of, last_state
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.steering.control import start_on_end, stop

MAX_COPIED_BYTES = 32 * 1024
"""Of params and results in one plan. Each may be as large as Conductor allows, so their sum may be larger."""


async def plan(order: Order) -> Json:
    orchestrator, subject = order.services.orchestrator, order.params.get("workflowId")
    if not isinstance(subject, str):
        raise TaskInputError("A rollback needs the id of a run as workflowId. Start it with `perago cancel`.")
    ledger = await read_ledger(orchestrator, subject)
    _check_fit(order.run, ledger)
    if (
        order.params.get("cancel")
        and ledger.run.status in OPEN_RUN
        and order.run.created >= ledger.run.resumed
    ):
        await stop(orchestrator, subject)
        ledger = await read_ledger(orchestrator, subject)
    ledger = replace(ledger, only=order.params.get("only"))
    is_due = ledger.run.status in (OPEN_RUN if ledger.only else ENDED_BADLY)
    if not is_due or not (elected := await win_election(order, ledger)):
        return outcome(leads=False)
    ledger = elected
    if not ledger.only:
        await start_on_end(orchestrator, ledger)

    landed, barrier = ledger.is_past_return and not ledger.only, None
    if not landed and may_have_published(tried := ledger.publication):
        base = pinned(order.services.store, tried[0].input["workspace"])
        barrier = await shut_out(order, base, f"{subject}/{tried[0].reference}")
        landed = barrier is None
    if landed:
        if order.params.get("cancel") and ledger.run.status == "TERMINATED":
            await orchestrator.resume(subject)  # The wish to cancel came a moment too late.
        return outcome(leads=True, landed=True)

    skipped = [step.name for step in ledger.outstanding if step.name in (order.params.get("skip") or ())]
    steps = [step for step in ledger.outstanding if step.name not in skipped]
    copies = await _drop_private_branches(order, ledger, steps)
    by_name, places = not _are_small(ledger.run, steps), dict(copies)
    for index in {step.private for step in steps if ledger.only} - copies.keys():
        if index is not None:  # The run goes on with this branch.
            places[index] = replace(
                read_workspace(ledger.run.input).location, branch=branch_name(ledger.run, index)
            )
    return outcome(
        barrier,
        leads=True,
        cause=order.params.get("cause") or cause(ledger.run, ledger.manifest),
        steps={step.reference: _instructions(step, ledger.run, places, by_name) for step in steps},
        skipped=skipped,
        branches=[workspace_json(copy, None) for copy in copies.values()],
    )


async def gate(order: Order) -> Json:
    """Stop the rollback after so many failures in a row, or with no number, after any."""
    run, limit = order.run, order.params.get("in_a_row")
    tried = [compensating(run, step) for step in steps_of(run.definition)]
    failed = [each[-1].status != "COMPLETED" for each in tried if each]
    if failed[-limit:] == [True] * limit if limit else any(failed):
        what = f"{limit} compensations in a row" if limit else "A compensation of a later layer"
        raise PeragoError(
            f"{what} failed, so the rest were not tried. Mend the cause, and run `perago retry`.",
            code="rollback_stopped",
            terminal=True,
        )
    return outcome()


async def refuse(order: Order) -> Json:
    raise PeragoError(
        f"{order.params['step']} was cut off, so it has no result, and its compensation needs one. "
        "Find out what it did, and undo that by hand. A compensation whose params allow None would have run.",
        code="no_result",
        terminal=True,
    )


async def close(order: Order) -> Json:
    for workspace in order.params.get("branches") or ():
        await _drop(order, workspace, None)
    return outcome()


def _check_fit(rollback: Run, ledger: Ledger) -> None:
    wanted = ledger.manifest.rollback
    if wanted is None or (wanted.name, wanted.version) != (rollback.name, rollback.definition.get("version")):
        raise TaskInputError(
            f"This rollback was not compiled with run {ledger.run.id}. `perago retry` starts the right one."
        )


async def _drop_private_branches(order: Order, ledger: Ledger, steps: list[StepEntry]) -> dict[int, Location]:
    """Returns copies of them for the compensations that take a folder, and so expect their step's files."""
    run, copies = ledger.run, {}
    for index, entry in enumerate(ledger.manifest.private):
        if ledger.only and index not in ledger.branches_within(ledger.only):
            continue
        is_wanted = any(step.private == index and step.compensates_in_folder for step in steps)
        if is_wanted and (state := await last_state(order.services.store, run, entry)):
            copies[index] = await copy_of(state, branch_name(order.run, index))
        await _drop(order, if_readable(run.input).get("workspace"), branch_name(run, index))
    return copies


async def _drop(order: Order, workspace: object, branch: str | None) -> None:
    with suppress(PeragoError):  # Compensation must not wait for a clean-up. `perago sweep` finds the branch.
        location = read_workspace({"workspace": workspace}).location
        await order.services.store.repository(location.repository).delete_branch(branch or location.branch)


def _are_small(run: Run, steps: list[StepEntry]) -> bool:
    tried = [run.attempts(step.reference)[-1] for step in steps if step.compensate == "task"]
    payloads = [each for task in tried for each in (task.input, task.output)]
    is_readable = not any(isinstance(each, Offloaded) for each in payloads)
    return is_readable and len(compact_json(payloads).encode(errors="replace")) <= MAX_COPIED_BYTES


def _instructions(step: StepEntry, run: Run, copies: dict[int, Location], by_name: bool) -> Json:
    """`by_name` gives the step's task id in place of its params and result, for `payloads.as_meant`."""
    tried, key = run.attempts(step.reference), f"{run.id}/{step.reference}"
    if step.compensate == "undo":
        return {"do": "compensate", "workspace": tried[0].input.get("workspace"), "key": key}
    has_result = progress(run, tried) == "committed"
    if not has_result and not step.takes_none:
        return {"do": "refuse"}
    last = tried[-1]
    instructions: dict[str, Any] = {
        "do": "compensate",
        "params": (last.id if by_name else last.output.get("result")) if has_result else None,
        "no_result": not has_result,
        "step_params": last.id if by_name else last.input.get("params") or {},
        "idempotency_key": idempotency_key(key, run.created),
    }
    if step.compensates_in_folder:
        place = copies[step.private] if step.private in copies else read_workspace(run.input).location
        instructions["workspace"] = workspace_json(place, None)
    return instructions
