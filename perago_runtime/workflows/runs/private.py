"""An atomic run's private branch.

It is only a name for the run's newest commit, and every task's output has its commit's id. So it can be
dropped as soon as the run ends, and made again if the run is retried.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from perago_runtime.errors import PublishFenceError
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.orchestrator import Run, TaskRecord
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.store import CommitId, Store
from perago_runtime.protocol.publishing.survey import commits_between
from perago_runtime.protocol.source import Source, pinned
from perago_runtime.workflows.manifest import PrivateEntry


def branch_name(run: Run, index: int) -> str:
    return PrivateBranch("run", run.id, run.created // 1000, index).name


async def newest(base: Source, commits: Iterable[CommitId]) -> CommitId:
    """That one of some commits after `base` whose history has all the others. Give the likeliest first."""
    candidates = dict.fromkeys(commit for commit in commits if commit != base.commit)
    for candidate in candidates:
        history = await commits_between(base.repository, base.location, base.commit, candidate)
        if candidates.keys() <= {commit.id for commit in history}:
            return candidate
    if not candidates:
        return base.commit
    raise PublishFenceError(
        f"The steps' commits {', '.join(map(short, list(candidates)[:4]))} do not follow each other, so "
        f"{base.location} was reset during the run. Start a new run.",
        code="not_an_ancestor",
    )


async def left_by(tasks: Iterable[TaskRecord], base: Source) -> Source:
    """The branch as those that completed left it. Raises if an output is out of reach."""
    done = sorted((task for task in tasks if task.status == "COMPLETED"), key=lambda task: -task.ended)
    outputs = (task.output.get("workspace") for task in done)
    commits = [
        o["ref"] for o in outputs if isinstance(o, Mapping) and o.get("branch") == base.location.branch
    ]
    return base.at(await newest(base, commits))


async def last_state(store: Store, run: Run, entry: PrivateEntry) -> Source | None:
    """The private branch as the completed steps left it. None if it was never made, or is published."""
    if not (opened := run.completed(entry.open)) or run.completed(entry.publish):
        return None
    return await left_by(run.tasks, pinned(store, opened.output["workspace"]))


async def copy_of(state: Source, name: str) -> Location:
    await state.repository.create_branch(name, state.commit)
    return Location(state.location.repository, name)
