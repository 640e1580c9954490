"""Fetching all that the orchestrator knows about a run: itself, its rollbacks and its follow-ups."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Iterable
from contextlib import suppress

from perago_runtime.errors import NotFound, Rejected, Unavailable
from perago_runtime.ports.orchestrator import OPEN_RUN, Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.workflows.manifest import ENDED, PLAN, Manifest, StepEntry, read_manifest
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger, decision
from perago_runtime.workflows.runs.turns import Roster, age, turn_name

FAILURE_WORKFLOW = "conductor.failure_workflow"
SEARCH_SECONDS = 20.0

_SYSTEM_TASKS = frozenset({"FORK", "JOIN", "SWITCH", "DECISION", "NOOP", "TERMINATE"})


async def read_ledger(orchestrator: Orchestrator, workflow_id: str) -> Ledger:
    run = await orchestrator.run(workflow_id)
    manifest = read_manifest(run.definition) or _guess_manifest(run)
    retries: list[Run] = []
    if manifest.max_runs and run.status in ENDED_BADLY:
        listed = await fetch_runs(orchestrator, await Roster(orchestrator, run.id).ids())
        retries = [each for each in listed if each.name == turn_name(run.name) and each.status in OPEN_RUN]
        run = await orchestrator.run(workflow_id)  # One may have resumed it just now.
    if run.status not in ENDED_BADLY and not any("rollback" in task.notes for task in run.tasks):
        return Ledger(run, manifest)
    rollbacks = await rollbacks_of(orchestrator, Ledger(run, manifest))
    return Ledger(run, manifest, rollbacks, retries if run.status in ENDED_BADLY else ())


async def rollbacks_of(orchestrator: Orchestrator, ledger: Ledger) -> list[Run]:
    """Oldest first. A rollback is on its run's roster before it compensates anything."""
    run, rollback = ledger.run, ledger.manifest.rollback
    if rollback is None:
        return []
    ids = await Roster(orchestrator, run.id).ids()
    # Where Conductor could not start the rollback, this holds an error's text.
    if re.fullmatch(r"[\w-]+", started := str(if_readable(run.output).get(FAILURE_WORKFLOW, ""))):
        ids.add(started)
    # The first release's workers keep no roster, but compensate only once this search finds their rollback.
    with suppress(Unavailable, Rejected, NotFound, TimeoutError):
        async with asyncio.timeout(SEARCH_SECONDS):
            ids |= {found.id async for found in orchestrator.search(name=rollback.name, mentions=run)}
    found = await fetch_runs(orchestrator, ids)
    return [each for each in found if each.name == rollback.name and subject_of(each) == run.id]


def subject_of(rollback: Run) -> str | None:
    """The run that a rollback is for. Its own input holds that whole run, and so may have been moved away."""
    given = [task.input.get("params") or {} for task in rollback.attempts(PLAN)]
    subject = (given[0] if given else if_readable(rollback.input)).get("workflowId")
    return subject if isinstance(subject, str) else None


async def follow_ups_of(orchestrator: Orchestrator, ledger: Ledger) -> dict[str, Run]:
    """The newest run of each follow-up that has one, by step name."""
    run = ledger.run
    steps = [
        step
        for step in ledger.manifest.steps
        if step.follow_up and (run.attempts(step.reference) or (step.on_end and run.status in ENDED_BADLY))
    ]
    if not steps:
        return {}
    names = {step.name: step.follow_up.name for step in steps if step.follow_up}
    ids = [task.output.get("workflowId") for step in steps for task in run.attempts(step.reference)]
    ids += await Roster(orchestrator, run.id).ids()
    for name in names.values():
        ids += [each.id for each in await orchestrator.correlated(name, run.id)]
    found = await fetch_runs(orchestrator, filter(None, ids))
    # An `on_end` that was started twice has a run that tells nothing.
    newest = {each.name: each for each in found if (decision(each, ENDED) or {}).get("tell") is not False}
    return {step: newest[name] for step, name in names.items() if name in newest}


async def fetch_runs(orchestrator: Orchestrator, ids: Iterable[str]) -> list[Run]:
    async def fetch(id: str) -> Run | None:
        with suppress(NotFound):  # Tickets and the search index outlive a removed run.
            return await orchestrator.run(id)
        return None

    runs = await asyncio.gather(*map(fetch, set(ids)))
    return sorted(filter(None, runs), key=age)


def _guess_manifest(run: Run) -> Manifest:
    """A workflow that somebody wrote by hand can still be watched, cancelled and retried."""
    references = dict.fromkeys(task.reference for task in run.tasks if task.name not in _SYSTEM_TASKS)
    steps = tuple(StepEntry(name=reference, kind="task", reference=reference) for reference in references)
    return Manifest(kind="workflow", steps=steps)
