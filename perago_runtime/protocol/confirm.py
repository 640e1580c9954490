"""One merge request, followed until we know what became of it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from itertools import count
from random import Random

from perago_runtime.errors import PeragoError, PublishFenceError, Unavailable
from perago_runtime.protocol.budget import Window
from perago_runtime.protocol.clock import answered_by, back_off, now
from perago_runtime.protocol.names import Location, short
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.stamp import PUBLICATION, Strength
from perago_runtime.protocol.store import Commit, CommitId, MergeBusy, MergeRefused, Repository
from perago_runtime.protocol.survey import commits_between


@dataclass(frozen=True, slots=True)
class MergeRequest:
    location: Location
    source: CommitId
    """A commit id. lakeFS would resolve a branch's name again at each of its own tries."""
    expected_head: CommitId
    fence: Strength
    message: str
    metadata: Mapping[str, str]


class Confirmation:
    def __init__(
        self,
        repository: Repository,
        request: MergeRequest,
        window: Window,
        *,
        still_current: Callable[[], Awaitable[object]],
        random: Random,
        observer: Observer,
    ) -> None:
        self._repository = repository
        self._request = request
        self._window = window
        self._still_current = still_current
        self._random = random
        self._observer = observer

    async def run(self) -> CommitId | None:
        """The published commit, or None if the head moved first, so that this request cannot land."""
        request = self._request
        if request.fence == "soft" and await self._head() != request.expected_head:
            return None
        try:
            commit = await self._send()
        except Unavailable as silence:
            commit = await self._settle(silence)
        return None if commit is None else self._checked(commit)

    async def _send(self) -> Commit | None:
        request = self._request
        try:
            with self._observer.phase("merge"):
                async with answered_by(self._window.closes, "The merge"):
                    merged = await self._repository.merge(
                        request.source, request.location.branch, request.message, request.metadata
                    )
        except MergeRefused as refusal:
            return await self._explain(refusal)
        return await self._repository.resolve(merged)

    async def _explain(self, refusal: MergeRefused) -> Commit | None:
        """A stale merge can be refused in several ways, so the branch is asked instead of the status."""
        head = await self._head()
        if head == self._request.expected_head and not isinstance(refusal, MergeBusy):
            raise refusal
        # What moved the head may be an earlier copy of this very request.
        if landed := await self._find_ours(head):
            return landed
        self._observer.event("merge_refused", expected_head=self._request.expected_head, head=head)
        return None

    async def _settle(self, silence: Unavailable) -> Commit | None:
        """The merge got no answer. It has landed, or never will, or is still on its way."""
        self._observer.event("merge_unanswered", cause=silence.reason)
        for tries in count():
            try:
                if landed := await self._find_ours(await self._head()):
                    return landed
                if self._may_resend():
                    await self._still_current()
                    if self._may_resend():
                        return await self._send()
            except Unavailable as error:
                silence = error
            if now() >= self._window.closes:
                break
            await back_off(tries, self._random)
        raise PeragoError(
            f"{silence.reason} The merge into {self._request.location} may or may not land. A retry "
            "supersedes it; if there is none, `perago log` shows it as unconfirmed.",
            code="outcome_unknown",
        )

    def _may_resend(self) -> bool:
        # Only the hard fence makes sure that at most one copy lands.
        return self._request.fence == "hard" and self._window.closes - now() > self._window.shortest

    async def _head(self) -> CommitId:
        return await self._repository.head(self._request.location.branch)

    async def _find_ours(self, head: CommitId) -> Commit | None:
        """Only the branch's log is proof: lakeFS stores the commit of a merge that it then refuses."""
        request = self._request
        commits = await commits_between(self._repository, request.location, request.expected_head, head)
        return next(
            (c for c in commits if c.metadata.get(PUBLICATION) == request.metadata[PUBLICATION]), None
        )

    def _checked(self, commit: Commit) -> CommitId:
        request = self._request
        if commit.parents == (request.expected_head,):
            return commit.id
        raise PublishFenceError(
            f"Commit {commit.id} landed on {request.location} after {', '.join(map(short, commit.parents))} "
            f"instead of {short(request.expected_head)}: the {request.fence} fence did not stop a race, and "
            "lakeFS merged both writers' work. Check the files with `perago show`, revert the commit if "
            f"they are wrong, and run `perago prepare {request.location}`.",
            code="fence_breached",
        )
