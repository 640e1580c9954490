"""Turning a task's input into the one commit that it reads."""

from __future__ import annotations

from dataclasses import dataclass

from perago_runtime.errors import TaskInputError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.store import CommitId, Repository, Store
from perago_runtime.ports.wire import WorkspaceInput, read_workspace, workspace_json


@dataclass(frozen=True, slots=True)
class Source:
    repository: Repository
    location: Location
    commit: CommitId
    head: CommitId | None = None
    """What the branch's head was a moment ago, if that is known."""

    @classmethod
    async def newest(cls, store: Store, location: Location) -> Source:
        """At the branch's head."""
        repository = store.repository(location.repository)
        return cls(repository, location, await repository.head(location.branch))

    def at(self, commit: CommitId) -> Source:
        return Source(self.repository, self.location, commit)

    def output(self, result: Json) -> Json:
        """Of a task that ends at this commit."""
        return {"workspace": workspace_json(self.location, self.commit), "result": result}


def pinned(store: Store, workspace: object) -> Source:
    """A workspace that a task put out, and whose ref is therefore a commit id."""
    given = read_workspace({"workspace": workspace})
    return Source(store.repository(given.location.repository), given.location, CommitId(given.ref or ""))


async def pin(store: Store, given: WorkspaceInput, *, writes: bool) -> Source:
    repository = store.repository(given.location.repository)
    if given.ref is None:
        if writes:
            raise _mutable("workspace.ref is missing or null")
        return await Source.newest(store, given.location)
    head = await repository.head(given.location.branch) if writes else None
    commit = head if head == given.ref else (await repository.resolve(given.ref)).id
    if writes and not await _is_immutable(repository, given.ref, commit):
        raise _mutable(f"workspace.ref is {given.ref!r}, which can move")
    return Source(repository, given.location, commit, head)


async def _is_immutable(repository: Repository, ref: str, commit: CommitId) -> bool:
    if ref == commit or await repository.is_tag(ref):
        return True
    return commit.startswith(ref) and ref not in [name async for name in repository.branches(ref)]


def _mutable(problem: str) -> TaskInputError:
    return TaskInputError(
        f"{problem}. A task that writes needs a commit id or a tag, so that a retry starts from the same "
        "files. `perago submit` pins the head for you, and so does a read-only first step.",
        code="mutable_ref",
    )
