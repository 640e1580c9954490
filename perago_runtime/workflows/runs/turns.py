"""Whose turn is it? Conductor has no lock to take, ignores idempotency keys, and may have no search.

Two parts serve instead. A `Roster` lets the runs that want the same thing find each other, and
`take_turn` lets one of them decide at a time.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from perago_runtime.backends.network import retrying
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import (
    OPEN_RUN,
    NotYet,
    Orchestrator,
    Run,
    TaskRecord,
    note_definition,
)
from perago_runtime.workflows.runs.ledger import attempts

TICKET = "perago.ticket"
LISTING_PATIENCE = 120
"""Seconds. On Redis a roster is read through Elasticsearch, which may refresh only every 30."""
RIVAL_PATIENCE = 15.0

UNLISTED = (
    "Conductor does not find runs by their correlation id, so one rollback cannot rule out another. "
    "On Redis that takes conductor.indexing.enabled=true."
)


@dataclass(frozen=True)
class Roster:
    """Runs that have signed up under a key, of at most 128 characters.

    Each leaves a ticket: a run that ends at once, with the key as its correlation id. The runs' own
    correlation ids would not do. They may be anybody's, and on PostgreSQL the lookup skips a run that is
    being written, which a ticket never is again.
    """

    orchestrator: Orchestrator
    key: str

    async def add(self, run_id: str) -> None:
        ticket = note_definition(TICKET), {"run": run_id}
        await retrying(lambda: self.orchestrator.start(*ticket, correlation=self.key))  # Two do no harm.

    async def ids(self) -> set[str]:
        return {str(each.input.get("run")) for each in await self.orchestrator.correlated(TICKET, self.key)}

    async def join(self, task: TaskRecord) -> None:
        """Returns once all who look can see the task's run. Of any two, at least one then sees the other."""
        if task.workflow_id in await self.ids():
            return
        await self.add(task.workflow_id)
        if task.workflow_id in await self.ids():
            return
        if task.updated - task.started > 1000 * LISTING_PATIENCE:
            raise PeragoError(UNLISTED, code="search_unavailable")
        raise NotYet(5)


async def take_turn(us: Run, reference: str, read: Callable[[], Awaitable[Sequence[Run]]]) -> list[Run]:
    """The other runs that `read` gives, at a moment when ours alone may decide, in its task `reference`.

    The turn lasts until that task ends, and its output tells the others what was decided. Older runs go
    first. This is Burns's mutual exclusion, in which a task that is in progress is the raised flag.

    Raises:
        NotYet: The task is to be handed back. That lowers its flag, and frees its slot for the other run.
    """
    give_up = now() + RIVAL_PATIENCE
    awaited: set[tuple[str, int]] | None = None
    while True:
        others = [each for each in await read() if each.id != us.id]
        deciding = set()
        for rival in (each for each in others if each.status in OPEN_RUN):
            task = next(reversed(attempts(rival, reference)), None)
            if _age(rival) < _age(us) and not (task and task.status == "COMPLETED"):
                raise NotYet(1)
            if task and task.status == "IN_PROGRESS":
                deciding.add((task.id, task.poll_count))
        # A delivery that began after our first look sees us, and gives way. To wait for it could starve us.
        awaited = deciding if awaited is None else awaited & deciding
        if not awaited:
            return others
        if now() >= give_up:  # Its worker may be dead.
            raise NotYet(5)
        await asyncio.sleep(0.2)


def _age(run: Run) -> tuple[int, str]:
    return run.created, run.id
