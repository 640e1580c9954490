"""One rollback at a time for a run, although a failure, a cancel and a sweep can each start one.

Conductor has no lock to take, and ignores idempotency keys. But each rollback can see the others.
"""

from __future__ import annotations

import asyncio
from dataclasses import replace

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.clock import now
from perago_runtime.protocol.orchestrator import OPEN_RUN, Run
from perago_runtime.workflows.builtin.order import Order
from perago_runtime.workflows.ledger import Ledger, leads, plan_of
from perago_runtime.workflows.records import rollbacks_of

INDEX_PATIENCE = 20.0


async def win_election(order: Order, ledger: Ledger) -> Ledger | None:
    """The ledger to compensate by, or None if the job is another rollback's."""
    orchestrator, us = order.services.orchestrator, order.run
    # Once we can be seen, of any two rollbacks at least one sees the other.
    await _until_listed(order, ledger)
    ledger = replace(ledger, rollbacks=await rollbacks_of(orchestrator, ledger.run, ledger.manifest))
    if all(each.id != us.id for each in ledger.current_rollbacks):
        return None  # The run has been retried since we were started.
    rivals = [each for each in ledger.current_rollbacks if each.id != us.id]
    undecided = [each for each in rivals if each.status in OPEN_RUN and plan_of(each) is None]
    again = order.params.get("again")
    if any(leads(each) and (each.status in OPEN_RUN or not again) for each in rivals):
        return None
    if any(_age(each) < _age(us) for each in undecided):
        return None
    if not undecided:
        return ledger
    # Waiting for them to yield would hang a worker that has one slot.
    for younger in undecided:
        await orchestrator.terminate(younger.id, f"cancelled: Rollback {us.id} does the same job.")
    return replace(ledger, rollbacks=await rollbacks_of(orchestrator, ledger.run, ledger.manifest))


def _age(rollback: Run) -> tuple[int, str]:
    return rollback.created, rollback.id


async def _until_listed(order: Order, ledger: Ledger) -> None:
    give_up, orchestrator = now() + INDEX_PATIENCE, order.services.orchestrator
    while order.run.id not in [
        each.id async for each in orchestrator.search(name=order.run.name, mentions=ledger.run.id)
    ]:
        if now() >= give_up:
            raise PeragoError(
                "Conductor's search does not list this rollback, so it cannot tell whether another is under "
                "way. Workflows that roll back need conductor.indexing.enabled=true.",
                code="search_unavailable",
            )
        await asyncio.sleep(0.2)
