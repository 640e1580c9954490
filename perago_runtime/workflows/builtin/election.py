"""One rollback at a time for a run, although a failure, a cancel and a sweep can each start one."""

from __future__ import annotations

from dataclasses import replace

from perago_runtime.ports.orchestrator import OPEN_RUN, NotYet
from perago_runtime.workflows.builtin.order import Order
from perago_runtime.workflows.manifest import PLAN
from perago_runtime.workflows.runs.ledger import Ledger, leads, scope_of
from perago_runtime.workflows.runs.records import rollbacks_of
from perago_runtime.workflows.runs.turns import Roster, take_turn


async def win_election(order: Order, ledger: Ledger) -> Ledger | None:
    """The ledger to compensate by, or None if the job is another rollback's."""
    orchestrator, us = order.services.orchestrator, order.run
    if not ledger.is_current(us):
        return None
    await Roster(orchestrator, ledger.run.id).join(order.task)
    others = await take_turn(us, PLAN, lambda: rollbacks_of(orchestrator, ledger))
    again, leaders = order.params.get("again"), [each for each in others if leads(each)]
    for leader in filter(ledger.is_current, leaders):
        if scope_of(leader) == ledger.only and (leader.status in OPEN_RUN or not again):
            return None
        if ledger.only and not scope_of(leader):  # The whole run is being rolled back.
            return None
    if not ledger.only and any(scope_of(each) and each.status in OPEN_RUN for each in leaders):
        raise NotYet(1)
    return replace(ledger, rollbacks=sorted([*others, us], key=lambda each: each.created))
