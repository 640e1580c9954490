"""Reading what happened on a branch since our input commit."""

from __future__ import annotations

from contextlib import aclosing
from dataclasses import dataclass

from perago_runtime.errors import PublishFenceError
from perago_runtime.protocol.classify import Advance, Intent, Plan, classify, sort_out
from perago_runtime.protocol.names import Location, short
from perago_runtime.protocol.staging import within
from perago_runtime.protocol.store import Commit, CommitId, Repository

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
    def __init__(self, repository: Repository, intent: Intent) -> None:
        self._repository = repository
        self._intent = intent
        self._touches: dict[tuple[CommitId, tuple[str, ...]], bool] = {}

    async def advance(self) -> Advance:
        location = self._intent.location
        head = await self._repository.head(location.branch)
        commits = await commits_between(self._repository, location, self._intent.base, head)
        return sort_out(commits, self._intent)

    async def survey(self) -> Survey:
        """Read the head and classify it. Raises if nothing may be published on it."""
        advance = await self.advance()
        others = () if self._intent.on_advance == "fail" else advance.others
        # One commit at a time: a change that a later commit took back still counts.
        overlapping = [commit for commit in others if await self._overlaps(commit, advance.scopes)]
        return Survey(advance.head, classify(advance, overlapping, self._intent))

    async def _overlaps(self, commit: Commit, scopes: tuple[str, ...]) -> bool:
        if (commit.id, scopes) not in self._touches:
            self._touches[commit.id, scopes] = await touches(self._repository, commit, scopes)
        return self._touches[commit.id, scopes]


async def touches(repository: Repository, commit: Commit, scopes: tuple[str, ...]) -> bool:
    """Whether a commit changed anything under these key prefixes."""
    for scope in scopes:
        async with aclosing(repository.diff(commit.parents[0], commit.id, scope)) as differences:
            async for difference in differences:
                if within(difference.key, scopes):
                    return True
    return False
