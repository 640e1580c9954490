"""Building the commit that will be published.

The staged commit always descends from the head that it is meant for, so publishing it is never a
three-way merge, in which lakeFS can silently drop files.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, assert_never

from perago_runtime.authoring.places.area import Claim
from perago_runtime.errors import Unavailable
from perago_runtime.ports.store import CommitId, Difference, LocalFile, MergeRefused, Repository
from perago_runtime.protocol.publishing.classify import Publish
from perago_runtime.protocol.publishing.scratch import Scratch


@dataclass(frozen=True, slots=True)
class Edits:
    """How a folder differs from the input commit, by whole key."""

    writes: Mapping[str, LocalFile | bytes] = field(default_factory=dict)
    deletes: Collection[str] = ()

    def __bool__(self) -> bool:
        return bool(self.writes or self.deletes)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Work that the store holds already: what is claimed is to be as it is in this commit."""

    commit: CommitId
    made_on: CommitId | None = None
    """A commit that it descends from, and differs from only in what is claimed."""
    words: str = "publish staged work"

    def __bool__(self) -> bool:
        return self.commit != self.made_on


Change: TypeAlias = Edits | Snapshot


@dataclass(frozen=True, slots=True)
class Stager:
    repository: Repository
    scratch: Scratch
    base: CommitId
    """The input commit."""

    async def stage(self, change: Change, *, on: CommitId, plan: Publish) -> CommitId:
        """A commit that has `change`'s files in the plan's claim, and is otherwise the head `on`."""
        match change:
            case Edits():
                return await self._apply(change, on, plan.claim if plan.supersedes else Claim())
            case Snapshot(commit, made_on):
                return commit if made_on == on else await self._carry_over(commit, on, plan.claim)
            case _:
                assert_never(change)

    async def _apply(self, edits: Edits, head: CommitId, superseded: Claim) -> CommitId:
        # Classification showed that whatever changed in the claim since the input is an earlier attempt's.
        deletes = set(edits.deletes)
        leftovers = [
            difference
            for difference in await differences(self.repository, head, self.base, superseded)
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
        return await self.scratch.commit(branch)

    async def _carry_over(self, work: CommitId, head: CommitId, claim: Claim) -> CommitId:
        """Put staged work on another head without sending its bytes again.

        A merge on a private branch does most of it in one request. It is only a shortcut: the
        result is compared with both sides, and repaired.
        """
        if work == head:
            return head
        branch = await self.scratch.branch(head)
        try:
            merged = await self.scratch.merge(work, branch)
        except MergeRefused:
            merged = head
        except Unavailable:  # It may still land there, on top of our repairs.
            merged, branch = head, await self.scratch.branch(head)
        inside = await differences(self.repository, merged, work, claim)
        outside = [d async for d in self.repository.diff(merged, head) if d.key not in claim]
        if not inside and not outside:
            return merged
        await take(self.repository, inside, work, branch)
        await take(self.repository, outside, head, branch)
        return await self.scratch.commit(branch)


async def differences(repository: Repository, old: CommitId, new: CommitId, claim: Claim) -> list[Difference]:
    starts = claim.starts() if old != new else []
    return [d for start in starts async for d in repository.diff(old, new, start) if d.key in claim]


async def restored(
    scratch: Scratch, head: CommitId, source: CommitId, what: Sequence[Difference]
) -> CommitId:
    """A private commit that is `head`, but agrees with `source` in these differences."""
    if not what:
        return head
    await take(scratch.repository, what, source, branch := await scratch.branch(head))
    return await scratch.commit(branch)


async def take(
    repository: Repository, differences: Sequence[Difference], source: CommitId, branch: str
) -> None:
    """Make the branch agree with `source`, the newer side of these differences."""
    if gone := [d.key for d in differences if d.kind == "removed"]:
        await repository.delete(branch, gone)
    if present := [d.key for d in differences if d.kind != "removed"]:
        await repository.copy(source, present, branch)
