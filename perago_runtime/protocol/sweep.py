"""Deleting the private branches that crashed workers and scripts left behind."""

from __future__ import annotations

from collections.abc import AsyncIterator
from dataclasses import dataclass

from perago_runtime.errors import NotFound, Unavailable
from perago_runtime.protocol.orchestrator import OPEN_RUN, OPEN_TASK, Orchestrator
from perago_runtime.protocol.private_branches import PREFIX, PrivateBranch
from perago_runtime.protocol.store import Repository


@dataclass(frozen=True, slots=True)
class Verdict:
    branch: str
    over: bool
    reason: str


async def sweep(
    repository: Repository, orchestrator: Orchestrator | None, *, made_before: float, dry_run: bool = False
) -> AsyncIterator[Verdict]:
    """Judge each branch of ours, and delete those whose owner is over. In doubt, a branch stays.

    `made_before`, in seconds since the epoch, decides for branches that the orchestrator does not know.
    """
    for name in [name async for name in repository.branches(PREFIX)]:
        if branch := PrivateBranch.parse(name):
            verdict = Verdict(name, *await _judge(branch, orchestrator, made_before))
            if verdict.over and not dry_run:
                await repository.delete_branch(name)
            yield verdict


async def _judge(
    branch: PrivateBranch, orchestrator: Orchestrator | None, made_before: float
) -> tuple[bool, str]:
    old = branch.created < made_before
    age = "is older than the limit" if old else "is too young to give up on"
    if branch.purpose == "scratch":
        return old, f"belongs to a {branch.owner} and {age}"
    if orchestrator is None:
        return False, "no Conductor is configured to ask about it"
    try:
        return await _ask(branch, orchestrator)
    except NotFound:  # Removed, or the business of another Conductor that shares this lakeFS.
        return old, f"is unknown to Conductor and {age}"
    except Unavailable:
        return False, "Conductor did not answer"


async def _ask(branch: PrivateBranch, orchestrator: Orchestrator) -> tuple[bool, str]:
    workflow_id = branch.owner
    if branch.purpose == "stage":
        task = await orchestrator.task(branch.owner)
        if task.status not in OPEN_TASK or task.retried:
            return True, f"its task is {'retried' if task.status in OPEN_TASK else task.status}"
        workflow_id = task.workflow_id
    run = await orchestrator.run(workflow_id)
    return run.status not in OPEN_RUN, f"its workflow is {run.status}"
