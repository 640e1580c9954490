"""Whose turn is it? Conductor has no lock to take, ignores idempotency keys, and may have no search.

Two parts serve instead. A `Roster` lets those who want the same thing find each other, and Burns's mutual
exclusion lets one of them decide at a time: `take_turn` for a task, and `alone` for a command.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from perago_runtime.authoring.places.filling import digest
from perago_runtime.backends.network import retrying
from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.clock import answered_by, now
from perago_runtime.ports.orchestrator import (
    OPEN_RUN,
    NotYet,
    Orchestrator,
    Run,
    TaskRecord,
    note_definition,
)

TICKET = "perago.ticket"
CLAIM = "perago.claim."
CLAIM_SECONDS = 90
"""For which a command that was killed in its turn holds up the others."""
LISTING_PATIENCE = 120
"""Seconds. On Redis a roster is read through Elasticsearch, which may refresh only every 30."""
RIVAL_PATIENCE = 15.0
LINGER_SECONDS = 15
"""For which a run that has ended keeps its turn, if a function may still be going or a rollback be due."""

UNLISTED = (
    "Conductor does not find runs by their correlation id, so one rollback cannot rule out another. "
    "On Redis that takes conductor.indexing.enabled=true."
)


def turn_name(workflow: str) -> str:
    """Of the runs in which its retries wait for their turn."""
    return f"perago.turn.{workflow}"


def watcher_name(workflow: str) -> str:
    return f"perago.watch.{workflow}"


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
            task = next(reversed(rival.attempts(reference)), None)
            if age(rival) < age(us) and not (task and task.status == "COMPLETED"):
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


@asynccontextmanager
async def alone(orchestrator: Orchestrator, subject: str) -> AsyncIterator[None]:
    """Nobody else is in such a block for this subject. The raised flag is a run that only waits.

    If Conductor fails to answer in the block, the flag stays up until it expires, since a request of ours
    may still be on its way.
    """
    name = CLAIM + digest(subject)
    wait = {"type": "WAIT", "inputParameters": {"duration": f"{CLAIM_SECONDS}s"}}
    definition, give_up = note_definition(name, **wait), now() + 4 * CLAIM_SECONDS

    async def wait_while(rivals: Callable[[str], bool]) -> None:
        while left := list(filter(rivals, await orchestrator.running(name))):
            if now() > give_up:
                raise Unavailable(
                    f"Others have held {subject} for minutes. Is run {left[0]} stuck? Cancel it."
                )
            await asyncio.sleep(0.05)
            if now() > began + CLAIM_SECONDS:
                await orchestrator.nudge(left[0])

    while True:
        began = now()
        await wait_while(lambda _: True)
        began, flag, is_in_doubt = now(), await orchestrator.start(definition, {}), False
        try:
            seen = set(await orchestrator.running(name)) - {flag}
            if all(flag < other for other in seen):
                await wait_while(seen.__contains__)
                if now() < began + CLAIM_SECONDS / 6:
                    async with answered_by(began + CLAIM_SECONDS * 2 / 3, "Conductor"):
                        yield
                    return
        except Unavailable:
            is_in_doubt = True
            raise
        finally:
            if not is_in_doubt:
                with suppress(Unavailable):
                    await orchestrator.terminate(flag, "Its turn is over.")


def age(run: Run) -> tuple[int, str]:
    return run.created, run.id
