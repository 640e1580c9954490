"""Deleting the private branches that crashed workers and scripts left behind."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from perago_runtime.errors import NotFound, Unavailable
from perago_runtime.ports.orchestrator import KILLED, OPEN_RUN, OPEN_TASK, Orchestrator
from perago_runtime.ports.private_branches import PREFIX, PrivateBranch
from perago_runtime.ports.store import Repository


@dataclass(frozen=True, slots=True)
class Verdict:
    branch: str
    over: bool
    reason: str


async def sweep(
    repository: Repository,
    orchestrators: Sequence[Orchestrator],
    *,
    made_before: float,
    dry_run: bool,
) -> AsyncIterator[Verdict]:
    """Judge each branch of ours, and delete those whose owner is over. In doubt, a branch stays.

    `made_before`, in seconds since the epoch, decides for branches whose end no orchestrator has seen.
    """
    for name in [name async for name in repository.branches(PREFIX)]:
        if branch := PrivateBranch.parse(name):
            verdict = Verdict(name, *await _judge(branch, orchestrators, made_before))
            if verdict.over and not dry_run:
                await repository.delete_branch(name)
            yield verdict


async def _judge(
    branch: PrivateBranch, orchestrators: Sequence[Orchestrator], made_before: float
) -> tuple[bool, str]:
    old = branch.created < made_before
    age = "is older than the limit" if old else "is too young to give up on"
    if branch.purpose == "scratch":
        return old, f"belongs to a {branch.owner} and {age}"
    for orchestrator in orchestrators:
        try:
            return await _ask(branch, orchestrator) or (
                old,
                f"belongs to a command that was killed and {age}",
            )
        except NotFound:  # Removed, or the business of another Conductor that shares this lakeFS.
            continue
        except Unavailable:
            return False, "Conductor did not answer"
    return old, f"is unknown to Conductor and {age}"


async def _ask(branch: PrivateBranch, orchestrator: Orchestrator) -> tuple[bool, str] | None:
    task = await orchestrator.task(branch.owner) if branch.purpose == "stage" else None
    run = await orchestrator.run(task.workflow_id if task else branch.owner)
    if run.reason == KILLED:
        return None
    if task and (task.status not in OPEN_TASK or task.retried):
        return True, f"its task is {'retried' if task.status in OPEN_TASK else task.status}"
    return run.status not in OPEN_RUN, f"its workflow is {run.status}"
