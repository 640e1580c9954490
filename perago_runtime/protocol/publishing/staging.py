"""Building the commit that will be published.

The staged commit always descends from the head that it is meant for, so publishing it is never a
three-way merge, in which lakeFS can silently drop files.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, assert_never

from perago_runtime.errors import Unavailable
from perago_runtime.ports.names import ACTIONS
from perago_runtime.ports.store import CommitId, Difference, LocalFile, MergeRefused, Repository
from perago_runtime.protocol.publishing.classify import Publish
from perago_runtime.protocol.publishing.scratch import Scratch

_MESSAGE = "Staged by perago"


@dataclass(frozen=True, slots=True)
class Edits:
    """How a folder differs from the input commit, by whole key."""

    writes: Mapping[str, LocalFile | bytes] = field(default_factory=dict)
    deletes: Collection[str] = ()

    def __bool__(self) -> bool:
        return bool(self.writes or self.deletes)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Work that the store holds already: the prefix is to be as it is in this commit."""

    commit: CommitId


Change: TypeAlias = Edits | Snapshot


def within(key: str, scopes: tuple[str, ...]) -> bool:
    return key.startswith(scopes) and not key.startswith(ACTIONS)


@dataclass(frozen=True, slots=True)
class Stager:
    repository: Repository
    scratch: Scratch
    base: CommitId
    """The input commit."""

    async def stage(self, change: Change, *, on: CommitId, plan: Publish) -> CommitId:
        """A commit that has `change`'s files in the plan's scopes, and is otherwise the head `on`."""
        match change:
            case Edits():
                return await self._apply(change, on, plan.scopes if plan.supersedes else ())
            case Snapshot(commit):
                return await self._carry_over(commit, on, plan.scopes)
            case _:
                assert_never(change)

    async def _apply(self, edits: Edits, head: CommitId, superseded: tuple[str, ...]) -> CommitId:
        # Classification showed that whatever changed in scope since the input is an earlier attempt's.
        deletes = set(edits.deletes)
        leftovers = [
            difference
            for difference in await self._differences(head, self.base, superseded)
            if difference.key not in edits.writes and difference.key not in deletes
        ]
        if not edits and not leftovers:
            return head
        branch = await self.scratch.branch(head)
        await take(self.repository, leftovers, self.base, branch)
        if deletes:
            await self.repository.delete(branch, edits.deletes)
        if edits.writes:
            await self.repository.upload(branch, edits.writes)
        return await self.repository.commit(branch, _MESSAGE)

    async def _carry_over(self, work: CommitId, head: CommitId, scopes: tuple[str, ...]) -> CommitId:
        """Put staged work on another head without sending its bytes again.

        A merge on a private branch does most of it in one request. It is only a shortcut: the
        result is compared with both sides, and repaired.
        """
        if work == head:
            return head
        branch = await self.scratch.branch(head)
        try:
            merged = await self.repository.merge(work, branch, _MESSAGE, {})
        except MergeRefused:
            merged = head
        except Unavailable:  # It may still land there, on top of our repairs.
            merged, branch = head, await self.scratch.branch(head)
        inside = await self._differences(merged, work, scopes)
        outside = [d async for d in self.repository.diff(merged, head) if not within(d.key, scopes)]
        if not inside and not outside:
            return merged
        await take(self.repository, inside, work, branch)
        await take(self.repository, outside, head, branch)
        return await self.repository.commit(branch, _MESSAGE)

    async def _differences(self, old: CommitId, new: CommitId, scopes: tuple[str, ...]) -> list[Difference]:
        if old == new:
            return []
        found = {d.key: d for scope in scopes async for d in self.repository.diff(old, new, scope)}
        return [difference for key, difference in found.items() if within(key, scopes)]


async def restored(
    scratch: Scratch, head: CommitId, source: CommitId, what: Sequence[Difference]
) -> CommitId:
    """A private commit that is `head`, but agrees with `source` in these differences."""
    if not what:
        return head
    await take(scratch.repository, what, source, branch := await scratch.branch(head))
    return await scratch.repository.commit(branch, _MESSAGE)


async def take(
    repository: Repository, differences: Sequence[Difference], source: CommitId, branch: str
) -> None:
    """Make the branch agree with `source`, the newer side of these differences."""
    if gone := [d.key for d in differences if d.kind == "removed"]:
        await repository.delete(branch, gone)
    if present := [d.key for d in differences if d.kind != "removed"]:
        await repository.copy(source, present, branch)
