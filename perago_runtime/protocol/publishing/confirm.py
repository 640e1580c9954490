"""One merge request, followed until we know what became of it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from itertools import count

from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.clock import answered_by, back_off, now
from perago_runtime.ports.names import Location
from perago_runtime.ports.stamp import PUBLICATION, Strength
from perago_runtime.ports.store import Commit, CommitId, MergeBusy, MergeRefused
from perago_runtime.protocol.permission.budget import Window
from perago_runtime.protocol.publishing.classify import check_parent
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.publishing.survey import commits_between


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
        scratch: Scratch,
        request: MergeRequest,
        window: Window,
        still_current: Callable[[], Awaitable[object]],
    ) -> None:
        self._repository, self._random, self._observer = scratch.repository, scratch.random, scratch.observer
        self._request, self._window, self._still_current = request, window, still_current
        self._seen = request.expected_head

    async def run(self) -> CommitId | None:
        """The published commit, or None if this request did not land and never can."""
        request = self._request
        if request.fence == "soft" and (
            await self._head() != request.expected_head or now() >= self._window.closes
        ):
            return None
        try:
            commit = await self._ask()
        except Unavailable as silence:
            commit = await self._settle(silence)
        if commit is None:
            self._observer.event("merge_refused", expected_head=request.expected_head, head=self._seen)
            return None
        check_parent(commit, request.expected_head, request.location)
        return commit.id

    async def _ask(self) -> Commit | None:
        try:
            return await self._send()
        except MergeRefused as refusal:
            # A stale merge can be refused in several ways, so the branch is asked instead of the status.
            head = await self._head()
            if head == self._request.expected_head and not isinstance(refusal, MergeBusy):
                raise
            # What moved the head may be a copy of this very request, which a proxy sent twice.
            return await self._find_ours(head)

    async def _send(self) -> Commit:
        request = self._request
        with self._observer.phase("merge"):
            async with answered_by(self._window.closes, "The merge"):
                merged = await self._repository.merge(
                    request.source, request.location.branch, request.message, request.metadata
                )
        return await self._repository.resolve(merged)

    async def _settle(self, silence: PeragoError) -> Commit | None:
        """The merge got no answer. It has landed, or never will, or is still on its way."""
        self._observer.event("merge_unanswered", cause=silence.reason)
        for tries in count():
            try:
                head = await self._head()
                if landed := await self._find_ours(head):
                    return landed
                if self._request.fence == "hard" and head != self._request.expected_head:
                    return None
                if self._may_resend():
                    await self._still_current()
                    if self._may_resend():
                        return await self._send()
            except (Unavailable, MergeRefused) as error:
                silence = error  # That one copy was refused says nothing about the others.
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
        self._seen = await self._repository.head(self._request.location.branch)
        return self._seen

    async def _find_ours(self, head: CommitId) -> Commit | None:
        """Only the branch's log is proof: lakeFS stores the commit of a merge that it then refuses."""
        request = self._request
        commits = await commits_between(self._repository, request.location, request.expected_head, head)
        return next(
            (c for c in commits if c.metadata.get(PUBLICATION) == request.metadata[PUBLICATION]), None
        )
