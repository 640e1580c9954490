"""Short-lived hidden branches, which are deleted on every path."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from random import Random

from perago_runtime.ports.observer import Observer
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.store import CommitId, Repository

CLEAN_UP_SECONDS = 5.0
_MESSAGE = "Staged by perago"


@dataclass(frozen=True, slots=True)
class Scratch:
    """Hands out branches that last until `cleanup` unwinds."""

    repository: Repository
    owner: PrivateBranch
    cleanup: AsyncExitStack
    random: Random
    observer: Observer
    labels: Mapping[str, str] = field(default_factory=dict)
    """For every commit, since the repository's own hooks may ask for metadata."""

    async def branch(self, source: CommitId) -> str:
        # Always a new name: twin deliveries share a task id, and a squash merge leaves no link to
        # its source, so a branch that was merged once must not be used again.
        name = replace(self.owner, nonce=self.random.getrandbits(48)).name
        # Before creating it, since a request that gets no answer may have created it all the same.
        self.cleanup.push_async_callback(self._delete, name)
        await self.repository.create_branch(name, source)
        return name

    async def commit(self, branch: str, message: str = _MESSAGE) -> CommitId:
        return await self.repository.commit(branch, message, self.labels)

    async def merge(self, source: CommitId, branch: str) -> CommitId:
        """A three-way merge, so its result needs a proof."""
        return await self.repository.merge(source, branch, _MESSAGE, self.labels)

    async def _delete(self, name: str) -> None:
        try:
            async with asyncio.timeout(CLEAN_UP_SECONDS):
                await self.repository.delete_branch(name)
        except Exception as error:  # A failed clean-up never changes the outcome.
            self.observer.event("branch_left", branch=name, cause=str(error), fix="perago sweep")
