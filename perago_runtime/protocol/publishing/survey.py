"""Reading what happened on a branch since our input commit."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from itertools import takewhile

from perago_runtime.authoring.places.area import Claim
from perago_runtime.errors import PublishFenceError
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.store import Commit, CommitId, Repository
from perago_runtime.protocol.publishing.classify import Advance, Intent, Plan, classify, sort_out

MAX_COMMITS = 10_000


async def commits_between(
    repository: Repository, location: Location, base: CommitId, head: CommitId
) -> list[Commit]:
    """The first-parent commits after `base`, up to and including `head`, newest first."""
    commits: list[Commit] = []
    if head == base:
        return commits
    async with aclosing(repository.log(head, stop_at=base)) as log:
        async for commit in log:
            if commit.id == base:
                return commits
            if len(commits) == MAX_COMMITS:
                raise PublishFenceError(
                    f"{short(base)} is not among the last {MAX_COMMITS:,} commits of {location}, which is "
                    f"as far as a task looks. Nothing was published. Start again from {short(head)}.",
                    code="too_far_behind",
                )
            commits.append(commit)
    raise PublishFenceError(
        f"{short(base)} is not in the first-parent history of {location}: it is from another branch, or "
        f"the branch was reset. Nothing was published. Start again from its head, {short(head)}.",
        code="not_an_ancestor",
    )


@dataclass(frozen=True, slots=True)
class Survey:
    head: CommitId
    plan: Plan


class Surveyor:
    """It asks about each commit once, however often the head moves."""

    def __init__(self, repository: Repository, intent: Intent) -> None:
        self._repository = repository
        self._intent = intent
        self._claim = intent.claim or Claim([intent.stamp.area])
        self._commits: list[Commit] = []
        self._superseded: set[CommitId] = set()
        self._touches: dict[CommitId, bool] = {}

    async def advance(self, head: CommitId | None = None) -> Advance:
        repository, location, base = self._repository, self._intent.location, self._intent.base
        head = head or await repository.head(location.branch)
        if self._commits:
            with suppress(PublishFenceError):  # After a reset, all is read again.
                self._commits[:0] = await commits_between(repository, location, self._commits[0].id, head)
        if head != (self._commits[0].id if self._commits else base):
            self._commits, self._touches = await commits_between(repository, location, base, head), {}
        return sort_out(self._commits, self._intent)

    async def survey(self, head: CommitId | None = None) -> Survey:
        """Read the head, unless it is given, and classify it. Raises if nothing may be published on it."""
        advance = await self.advance(head)
        for commit, stamp in advance.ours:
            if commit.id not in self._superseded and stamp.kind != "undo":
                await self._take_over(commit)
        others = () if self._intent.on_advance == "fail" else advance.others
        overlapping = await self._overlapping(others) if others else []
        return Survey(advance.head, classify(advance, self._claim, overlapping, self._intent))

    async def _take_over(self, earlier: Commit) -> None:
        """An earlier attempt may have had other code or params, and so have written elsewhere."""
        claim = self._claim.with_keys(await changed_keys(self._repository, earlier))
        if claim is not self._claim:
            self._claim, self._touches = claim, {}
        self._superseded.add(earlier.id)

    async def _overlapping(self, others: Sequence[Commit]) -> list[Commit]:
        """Commit by commit: a change that a later commit took back still counts."""
        known, starts = self._touches, self._claim.starts()
        new = list(takewhile(lambda commit: commit.id not in known, self._commits))
        suspects = await self._suspects(new, starts)
        for commit in others:
            if commit.id in suspects:
                known[commit.id] = await differs(self._repository, commit.parents[0], commit.id, self._claim)
        known |= {commit.id: False for commit in new if commit.id not in known}
        return [commit for commit in others if known[commit.id]]

    async def _suspects(self, commits: Sequence[Commit], starts: Sequence[str]) -> set[CommitId]:
        """The store's log can tell in one request, though not of commits with two parents."""
        if len(commits) <= 1 or "" in starts:
            return {commit.id for commit in commits}
        suspects = {commit.id for commit in commits if len(commit.parents) != 1}
        for start in starts:
            for at in range(0, len(commits), 1000):
                suspects |= await self._repository.touching(commits[at : at + 1000], start)
        return suspects & {commit.id for commit in commits}


async def differs(repository: Repository, old: CommitId, new: CommitId, claim: Claim) -> bool:
    for start in claim.starts():
        async with aclosing(repository.diff(old, new, start)) as differences:
            async for difference in differences:
                if difference.key in claim:
                    return True
    return False


async def changed_keys(repository: Repository, commit: Commit) -> list[str]:
    return [difference.key async for difference in repository.diff(commit.parents[0], commit.id)]
