"""Publishing with no orchestrator: the same fence and stamp, for scripts and commands."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from random import Random
from typing import Literal

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.ports.clock import now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.stamp import Kind, Stamp, area_fields
from perago_runtime.ports.store import CommitId, Repository
from perago_runtime.protocol.permission.budget import Window
from perago_runtime.protocol.publishing.classify import Intent
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.publish import Product, Publisher
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.publishing.staging import Change
from perago_runtime.protocol.source import Source


class Unattended:
    """A permit that nobody can withdraw."""

    def __init__(self, budget: PublishBudget | None = None) -> None:
        self._budget = budget or PublishBudget()

    async def check(self) -> None:
        return None

    async def reserve(self) -> Window:
        return Window(now() + self._budget.lakefs_merge_timeout_seconds)


@asynccontextmanager
async def unowned_scratch(repository: Repository, kind: Kind, observer: Observer) -> AsyncIterator[Scratch]:
    async with AsyncExitStack() as cleanup:
        yield Scratch(
            repository, PrivateBranch("scratch", kind, int(time.time())), cleanup, Random(), observer
        )


async def publish_unattended(
    source: Source,
    change: Change,
    *,
    fence: HeadFence,
    observer: Observer,
    kind: Kind = "transaction",
    area: Area = Area(""),  # noqa: B008 - it is frozen
    claim: Claim | None = None,
    budget: PublishBudget | None = None,
    message: str | None = None,
    on_advance: Literal["fail", "rebase"] = "fail",
) -> CommitId:
    """Publish a change that was made from `source`. No change makes no commit."""
    if not change:
        return source.commit
    async with unowned_scratch(source.repository, kind, observer) as scratch:
        stamp = Stamp(
            kind, f"{kind}/{scratch.random.getrandbits(128):032x}", source.commit, **area_fields(area)
        )
        intent = Intent(source.location, stamp, on_advance=on_advance, message=message, claim=claim)
        return (
            await Publisher(intent, Unattended(budget), fence, scratch).publish(Product(change, {}))
        ).commit
