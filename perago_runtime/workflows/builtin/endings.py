"""The built-in tasks that act on how something has ended: an optional child, or the whole run."""

from __future__ import annotations

from dataclasses import replace

from perago_runtime.authoring.places.filling import digest
from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK, Json, NotYet, Run
from perago_runtime.workflows.builtin.order import Order, outcome
from perago_runtime.workflows.manifest import ENDED, read_manifest, steps_of
from perago_runtime.workflows.runs.attention import failed_follow_ups
from perago_runtime.workflows.runs.ledger import blame, code_of, decision, leads, role_of
from perago_runtime.workflows.runs.private import left_by
from perago_runtime.workflows.runs.records import fetch_runs, follow_ups_of, read_ledger
from perago_runtime.workflows.runs.status import full_status, is_busy
from perago_runtime.workflows.runs.step_status import has_timed_out
from perago_runtime.workflows.runs.turns import Roster, take_turn
from perago_runtime.workflows.steering.control import start_rollback


async def check(order: Order) -> Json:
    """Whether none of some tasks has failed."""
    reason = _failure(order.run, order.params["of"])
    if reason and order.params.get("insists"):
        raise PeragoError(reason.partition(": ")[2], code=code_of(reason), terminal=True)
    return outcome(ok=reason is None)


async def settle(order: Order) -> Json:
    """An optional child's last task. After a failure it has the child rolled back, and waits for that."""
    orchestrator, child, notes = order.services.orchestrator, order.params["child"], order.notes
    reason, runs = _failure(order.run, order.params["of"]), [order.run]
    if reason:
        ledger = replace(await read_ledger(orchestrator, order.run.id), only=child)
        is_new = notes.get("since") != order.run.resumed  # A retry by hand has another go.
        if is_new and (ledger.outstanding or ledger.branches_within(child)):
            notes["rollback"] = await start_rollback(
                orchestrator, ledger, only=child, again=True, cause=reason
            )
            notes["since"] = order.run.resumed
            raise NotYet(1)
        if "rollback" in notes and await orchestrator.run_status(notes["rollback"]) in OPEN_RUN:
            raise NotYet(1)
        ledger = replace(await read_ledger(orchestrator, order.run.id), only=child)
        if ledger.is_rolling_back:
            raise NotYet(1)
        if left := ledger.outstanding:
            raise PeragoError(
                f"The optional {child} failed, and {left[-1].name} could not be compensated. {reason}",
                code="rollback_stopped",
                terminal=True,
            )
        runs += ledger.rollbacks
    result = {"ok": False, "reason": reason} if reason else {"ok": True, "values": order.params["values"]}
    if "workspace" not in order.input:
        return outcome(**result)
    tasks = [task for run in runs for task in run.attempts(*_tasks_of(child, order))]
    return outcome(await left_by(tasks, await order.source()), **result)


async def ended(order: Order) -> Json:
    """Waits for the run that an `on_end` follows to come to rest. Each such rest is told once."""
    orchestrator, us = order.services.orchestrator, order.run
    ledger = await read_ledger(orchestrator, us.correlation or "")
    follow_ups = await follow_ups_of(orchestrator, ledger)
    follow_ups = {step: run for step, run in follow_ups.items() if run.name != us.name}
    if await is_busy(orchestrator, ledger, follow_ups):
        raise NotYet(min(1 + order.task.poll_count // 10, 15))
    roster, status = Roster(orchestrator, ledger.run.id), await full_status(orchestrator, ledger, follow_ups)
    await roster.join(order.task)

    async def twins() -> list[Run]:
        return [each for each in await fetch_runs(orchestrator, await roster.ids()) if each.name == us.name]

    starts = [(run.id, run.resumed) for run in (ledger.run, *follow_ups.values())]
    occasion = digest([status.state, starts, sum(map(leads, ledger.current_rollbacks))])
    told = [(decision(each, ENDED) or {}).get("occasion") for each in await take_turn(us, ENDED, twins)]
    reason = status.reason or failed_follow_ups(status, ledger)
    params = {"id": status.id, "name": status.name, "state": status.state, "reason": reason}
    return outcome(tell=occasion not in told, occasion=occasion, params=params)


def _tasks_of(child: str, order: Order) -> set[str]:
    """Those that may publish for it, in its run or in its rollback."""
    steps = [step for step in steps_of(order.run.definition) if step.is_within(child)]
    return {s.reference for s in steps if s.writes or s.compensates_in_folder or s.kind == "workflow"}


def _failure(run: Run, references: list[str]) -> str | None:
    """Why the first of these tasks to fail did so."""
    manifest = read_manifest(run.definition)
    assert manifest is not None
    last = [tried[-1] for reference in references if (tried := run.attempts(reference))]
    for task in sorted(last, key=lambda task: task.ended):
        role = role_of(task.reference, manifest)
        if has_timed_out(task):
            return f"signal_timeout: {role}: It did not come in time."
        if task.status != "COMPLETED" and task.status not in OPEN_TASK:
            return blame(task, role)
    return None
