"""One rollback at a time for a run, although a failure, a cancel and a sweep can each start one."""

from __future__ import annotations

from dataclasses import replace

from perago_runtime.ports.orchestrator import OPEN_RUN
from perago_runtime.workflows.builtin.order import Order
from perago_runtime.workflows.manifest import PLAN
from perago_runtime.workflows.runs.ledger import Ledger, leads
from perago_runtime.workflows.runs.records import rollbacks_of
from perago_runtime.workflows.runs.turns import Roster, take_turn


async def win_election(order: Order, ledger: Ledger) -> Ledger | None:
    """The ledger to compensate by, or None if the job is another rollback's."""
    orchestrator, us = order.services.orchestrator, order.run
    if not ledger.is_current(us):
        return None
    await Roster(orchestrator, ledger.run.id).join(order.task)
    others = await take_turn(us, PLAN, lambda: rollbacks_of(orchestrator, ledger))
    again = order.params.get("again")
    if any(
        leads(each) and (each.status in OPEN_RUN or not again) for each in others if ledger.is_current(each)
    ):
        return None
    return replace(ledger, rollbacks=sorted([*others, us], key=lambda each: each.created))
