"""Fetching all that the orchestrator knows about a run: itself, its rollbacks and its follow-ups."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Iterable
from contextlib import suppress

from perago_runtime.errors import NotFound
from perago_runtime.protocol.orchestrator import Orchestrator, Run
from perago_runtime.workflows.ledger import ENDED_BADLY, Ledger, attempts
from perago_runtime.workflows.manifest import PLAN, Manifest, StepEntry, read_manifest

FAILURE_WORKFLOW = "conductor.failure_workflow"

_SYSTEM_TASKS = frozenset({"FORK", "JOIN", "SWITCH", "DECISION", "NOOP", "TERMINATE"})


async def read_ledger(orchestrator: Orchestrator, workflow_id: str) -> Ledger:
    run = await orchestrator.run(workflow_id)
    manifest = read_manifest(run.definition) or _guess_manifest(run)
    if run.status not in ENDED_BADLY:
        return Ledger(run, manifest)
    return Ledger(run, manifest, await rollbacks_of(orchestrator, run, manifest))


async def rollbacks_of(orchestrator: Orchestrator, run: Run, manifest: Manifest) -> list[Run]:
    """Oldest first."""
    if manifest.rollback is None:
        return []
    ids = [found.id async for found in orchestrator.search(name=manifest.rollback.name, mentions=run.id)]
    # The search may lag. Where Conductor could not start the rollback, this holds an error's text.
    if re.fullmatch(r"[\w-]+", started := str(run.output.get(FAILURE_WORKFLOW, ""))):
        ids.append(started)
    return [each for each in await _fetch(orchestrator, ids) if subject_of(each) == run.id]


def subject_of(rollback: Run) -> str | None:
    """The run that a rollback is for. Its own input holds that whole run, and so may have been moved away."""
    given = [task.input.get("params") or {} for task in attempts(rollback, PLAN)] or [rollback.input]
    subject = given[0].get("workflowId")
    return subject if isinstance(subject, str) else None


async def follow_ups_of(orchestrator: Orchestrator, ledger: Ledger) -> dict[str, Run]:
    """The newest run of each follow-up that has one, by step name."""
    run = ledger.run
    steps = [step for step in ledger.manifest.steps if step.follow_up and attempts(run, step.reference)]
    if not steps:
        return {}
    ids = [task.output.get("workflowId") for step in steps for task in attempts(run, step.reference)]
    ids += [found.id async for found in orchestrator.search(correlation=run.id)]
    newest = {each.name: each for each in await _fetch(orchestrator, filter(None, ids))}
    names = {step.name: step.follow_up.name for step in steps if step.follow_up}
    return {step: newest[name] for step, name in names.items() if name in newest}


async def _fetch(orchestrator: Orchestrator, ids: Iterable[str]) -> list[Run]:
    async def fetch(id: str) -> Run | None:
        with suppress(NotFound):  # The search index outlives a removed run.
            return await orchestrator.run(id)
        return None

    runs = await asyncio.gather(*map(fetch, set(ids)))
    return sorted(filter(None, runs), key=lambda run: (run.created, run.id))


def _guess_manifest(run: Run) -> Manifest:
    """A workflow that somebody wrote by hand can still be watched, cancelled and retried."""
    references = dict.fromkeys(task.reference for task in run.tasks if task.name not in _SYSTEM_TASKS)
    steps = tuple(StepEntry(name=reference, kind="task", reference=reference) for reference in references)
    return Manifest(kind="workflow", steps=steps)
