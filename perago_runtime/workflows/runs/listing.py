"""Finding runs by state. Conductor's search knows only its own statuses, so each candidate is read."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress

from perago_runtime.errors import NotFound, PeragoError, Unavailable
from perago_runtime.ports.orchestrator import OPEN_RUN, Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.protocol.maps.rounds import ROUND
from perago_runtime.text import printable
from perago_runtime.workflows.manifest import read_manifest
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger
from perago_runtime.workflows.runs.records import read_ledger, subject_of
from perago_runtime.workflows.runs.status import (
    RunStatus,
    State,
    awaits_rollback,
    run_status,
    state_of,
    with_progress,
)
from perago_runtime.workflows.runs.turns import CLAIM, TICKET, turn_name, watcher_name

AT_ONCE = 8
UNINDEXED = (
    "Conductor's indexing is off, so runs cannot be listed, and there is no way to know whether any needs a "
    "rollback. `perago status ID` still works. Set conductor.indexing.enabled=true on the server."
)

_STATUSES: dict[State | None, Collection[str]] = {
    None: (),
    "created": OPEN_RUN,
    "running": OPEN_RUN,
    "queued": OPEN_RUN | ENDED_BADLY,
    "finished": ("COMPLETED",),
    "skipped": ("COMPLETED",),
}
_WITH_A_ROLLBACK = ("needs_rollback", "rolled_back")


async def list_runs(
    orchestrator: Orchestrator, *, state: State | None = None, name: str | None = None
) -> AsyncGenerator[Ledger, None]:
    """The runs of compiled workflows and of lone tasks, newest first, lazily."""
    await require_index(orchestrator)
    statuses = _STATUSES.get(state, ENDED_BADLY)
    if state == "rollback_failed":
        candidates = _with_a_failed_rollback(orchestrator, name)
    else:
        candidates = _ledgers(orchestrator, name, statuses, state in _WITH_A_ROLLBACK)
    async with aclosing(candidates) as ledgers:
        async for ledger in ledgers:
            if state in (None, state_of(ledger)):
                yield ledger


async def newest_runs(
    orchestrator: Orchestrator, state: State | None, name: str | None, limit: int
) -> tuple[list[RunStatus], bool]:
    """And whether there are more."""
    async with aclosing(list_runs(orchestrator, state=state, name=name)) as ledgers:
        found = [each for _ in range(limit + 1) if (each := await anext(ledgers, None))]
    statuses = [
        await with_progress(orchestrator, each, {}) if each.run.status in OPEN_RUN else run_status(each, {})
        for each in found[:limit]
    ]
    return statuses, len(found) > limit


def listed(run: RunStatus) -> dict[str, object]:
    keys = "id", "state", "name", "started", "seconds", "reason", "key", "fields"
    return {key: getattr(run, key) for key in keys}


async def orphans(orchestrator: Orchestrator, repository: str) -> AsyncGenerator[Ledger, None]:
    """The runs whose rollback never started, that work on this repository or on none."""
    await require_index(orchestrator)
    async for ledger in _ledgers(orchestrator, None, ENDED_BADLY, True):
        is_wanted = state_of(ledger) == "needs_rollback" or ledger.manifest.on_end
        if works_on(ledger.run, repository) and is_wanted and awaits_rollback(ledger):
            yield ledger


def works_on(run: Run, repository: str) -> bool:
    """Or on none."""
    workspace = if_readable(run.input).get("workspace")
    return not isinstance(workspace, dict) or workspace.get("repository") == repository


def is_a_part(name: str) -> bool:
    """Whether runs of this name are made by the runtime, for another run."""
    ours = (TICKET, ROUND, CLAIM, turn_name(""), watcher_name(""))
    return name.endswith(".rollback") or ".follow_up." in name or name.startswith(ours)


async def require_index(orchestrator: Orchestrator) -> None:
    if not await orchestrator.is_indexed():
        raise Unavailable(UNINDEXED, code="search_unavailable")


async def _with_a_failed_rollback(
    orchestrator: Orchestrator, name: str | None
) -> AsyncGenerator[Ledger, None]:
    """These are few, however many runs have failed."""
    names = [f"{name}.rollback"] if name else await orchestrator.workflow_names()
    subjects = set()
    for rollback in (each for each in names if each.endswith(".rollback")):
        # A rollback holds its whole run. Where PostgreSQL cannot index that much, it stays listed as open.
        async for found in orchestrator.search(name=rollback, statuses=ENDED_BADLY | OPEN_RUN):
            with suppress(NotFound):
                subjects.add(subject_of(await orchestrator.run(found.id)))
    ledgers = [ledger for id in subjects if id for ledger in await read_ledgers(orchestrator, [id])]
    for ledger in sorted(ledgers, key=lambda each: -each.run.created):
        yield ledger


async def _ledgers(
    orchestrator: Orchestrator, name: str | None, statuses: Collection[str], with_rollback: bool
) -> AsyncGenerator[Ledger, None]:
    registered = await orchestrator.workflow_names() if with_rollback else None
    async with aclosing(orchestrator.search(name=name, statuses=statuses)) as search:
        whole = (each async for each in search if not is_a_part(each.name))
        ids = (each.id async for each in whole if registered is None or f"{each.name}.rollback" in registered)
        while batch := [id for _ in range(AT_ONCE) if (id := await anext(ids, None))]:
            for ledger in await read_ledgers(orchestrator, batch):
                yield ledger


async def read_ledgers(orchestrator: Orchestrator, ids: list[str]) -> list[Ledger]:
    async def read(id: str) -> Ledger | None:
        try:
            ledger = await read_ledger(orchestrator, id)
        except NotFound:  # The search index outlives a removed run.
            return None
        except PeragoError as error:
            if error.code != "unknown_format":
                raise
            logging.getLogger("perago").warning("%s", printable(f"Run {id} is left out. {error.reason}"))
            return None
        is_watcher = ledger.run.name.startswith(watcher_name(""))
        return ledger if is_watcher or read_manifest(ledger.run.definition) else None

    return list(filter(None, await asyncio.gather(*map(read, ids))))
