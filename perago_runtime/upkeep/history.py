"""A branch's commits, each with what became of it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, TypeAlias

from perago_runtime.errors import NotFound, Unauthorized, Unavailable
from perago_runtime.ports.names import short
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Offloaded, Orchestrator
from perago_runtime.ports.stamp import Stamp, UnreadableStamp, read_stamp
from perago_runtime.ports.store import Commit, CommitId, Repository
from perago_runtime.ports.wire import published_ref

State: TypeAlias = Literal["published", "superseded", "unconfirmed", "undone", "external"]

_REMEMBERED_RUNS = 1024


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """A commit. The fields after `parent` are None where they do not apply."""

    id: str
    state: State
    message: str
    committer: str
    created: datetime
    parent: str | None
    kind: str | None = None
    task: str | None = None
    workflow: str | None = None
    workflow_id: str | None = None
    task_id: str | None = None
    retry: int | None = None
    supersedes: str | None = None
    superseded_by: str | None = None
    undone_by: str | None = None
    confirmed: bool | None = None
    """Whether a completed task has this commit as its output. None where the orchestrator cannot say."""


class Confirmations:
    """Asks the orchestrator which commits its completed tasks own."""

    def __init__(self, orchestrator: Orchestrator | None, observer: Observer) -> None:
        self._orchestrator = orchestrator
        self._observer = observer
        self._owned: dict[str, set[str | None] | None] = {}

    async def confirmed(self, commit: CommitId, workflow_id: str) -> bool | None:
        if workflow_id not in self._owned:
            if len(self._owned) == _REMEMBERED_RUNS:
                del self._owned[next(iter(self._owned))]
            self._owned[workflow_id] = await self._look_up(workflow_id)
        owned = self._owned[workflow_id]
        return None if owned is None else commit in owned

    async def _look_up(self, workflow_id: str) -> set[str | None] | None:
        if self._orchestrator is None:
            return None
        try:
            run = await self._orchestrator.run(workflow_id)
        except NotFound:
            return None
        except (Unavailable, Unauthorized) as error:
            self._orchestrator = None
            self._observer.event("history_without_conductor", cause=error.reason)
            return None
        outputs = [task.output for task in run.tasks if task.status == "COMPLETED"]
        return (
            None if any(isinstance(each, Offloaded) for each in outputs) else set(map(published_ref, outputs))
        )


async def read_history(
    repository: Repository,
    head: CommitId,
    orchestrator: Orchestrator | None,
    observer: Observer,
    *,
    wanted: Callable[[Commit, Stamp | None], bool] = lambda commit, stamp: True,
) -> AsyncGenerator[HistoryEntry, None]:
    """Newest first, lazily: a successor is always met before the commit that it replaced.

    The orchestrator is asked only about `wanted` commits, and only those are yielded.
    """
    confirmations = Confirmations(orchestrator, observer)
    successors: dict[str, str] = {}
    undoers: dict[str, str] = {}
    async with aclosing(repository.log(head)) as log:
        async for commit in log:
            stamp = read_stamp(commit.metadata)
            if isinstance(stamp, UnreadableStamp):
                cause = f"{short(commit.id)} has {stamp}, so it is shown as external. Upgrade perago-runtime."
                observer.event("unreadable_stamp", cause=cause)
                stamp = None
            successor, undoer = successors.pop(commit.id, None), undoers.pop(commit.id, None)
            if stamp is not None:
                successors |= dict.fromkeys(_ids(stamp.supersedes), commit.id)
                undoers |= dict.fromkeys(_ids(stamp.undoes), commit.id)
            if wanted(commit, stamp):
                confirmed = None
                if stamp is not None and stamp.workflow_id and successor is None:
                    confirmed = await confirmations.confirmed(commit.id, stamp.workflow_id)
                yield _entry(commit, stamp, successor, undoer, confirmed)


def _ids(field: str | None) -> list[str]:
    return field.split(",") if field else []


def _entry(
    commit: Commit, stamp: Stamp | None, successor: str | None, undoer: str | None, confirmed: bool | None
) -> HistoryEntry:
    created = datetime.fromtimestamp(commit.created, UTC)
    facts = (commit.message, commit.committer, created, commit.parents[0] if commit.parents else None)
    if stamp is None:
        return HistoryEntry(commit.id, "external", *facts)
    state: State = "unconfirmed" if confirmed is False else "published"
    if successor or undoer:
        state = "superseded" if successor else "undone"
    return HistoryEntry(
        commit.id,
        state,
        *facts,
        kind=stamp.kind,
        task=stamp.task,
        workflow=stamp.workflow,
        workflow_id=stamp.workflow_id,
        task_id=stamp.task_id,
        retry=stamp.retry,
        supersedes=stamp.supersedes,
        superseded_by=successor,
        undone_by=undoer,
        confirmed=confirmed,
    )
