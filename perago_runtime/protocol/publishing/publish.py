"""Putting work on a branch as one stamped commit, or not at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count
from typing import Protocol

from perago_runtime.errors import PublishFenceError, Rejected
from perago_runtime.ports.clock import back_off, now
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.stamp import Strength, compact_json
from perago_runtime.ports.store import CommitId, size_of
from perago_runtime.protocol.permission.budget import Window
from perago_runtime.protocol.publishing.classify import Intent, Publish, Reuse
from perago_runtime.protocol.publishing.confirm import Confirmation, MergeRequest
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.message import commit_message, commit_metadata, summary
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.publishing.staging import Change, Edits, Snapshot, Stager
from perago_runtime.protocol.publishing.survey import Survey, Surveyor

LEAST_ROUNDS = 30
LEAST_PATIENCE = 300.0
"""Seconds. Each lost round is another writer's commit, so a crowd thins out, and is worth waiting for."""
_SLIGHT_FILES, _SLIGHT_BYTES = 64, 4 * 1024 * 1024


@dataclass(frozen=True, slots=True)
class Product:
    """What a task made."""

    change: Change
    result: Json


@dataclass(frozen=True, slots=True)
class Publication:
    commit: CommitId
    result: Json


@dataclass(frozen=True, slots=True)
class Staged:
    commit: CommitId
    result: Json
    supersedes: CommitId | None
    summary: str


class Permit(Protocol):
    """The right to merge."""

    async def check(self) -> object:
        """The attempt fence. Raises unless we are known to be current."""

    async def reserve(self) -> Window:
        """The budget. Raises unless there is time to merge and report."""


class Publisher:
    def __init__(self, intent: Intent, permit: Permit, fence: HeadFence, scratch: Scratch) -> None:
        self._intent = intent
        self._permit = permit
        self._fence = fence
        self._scratch = scratch
        self._observer = scratch.observer
        self._surveyor = Surveyor(scratch.repository, intent)
        self._stager = Stager(scratch.repository, scratch, intent.base)
        self._strengths: dict[CommitId, Strength] = {}
        self._uploaded: tuple[Survey, CommitId] | None = None

    async def needs_work(self, head: CommitId | None = None) -> bool:
        """Look before the work is done: raise if it is doomed, and say False if it is published already."""
        survey = await self._survey(head)
        needed = isinstance(survey.plan, Publish)
        await self._strength(survey.head, before_work=needed)
        return needed

    async def has_published(self) -> bool:
        """Whether any attempt at this step has a commit on the branch."""
        return bool((await self._surveyor.advance()).ours)

    async def publish(self, product: Product | None) -> Publication:
        """Publish `product`. It is None where `needs_work` said False."""
        if product and _is_bulky(product.change):  # Beforehand, since it would hold up the other slots.
            await self._stage(product, await self._survey())
        began = now()
        for tries in count(1):
            async with self._fence.turns.at(self._intent.location):
                if publication := await self._round(product):
                    return publication
                await back_off(tries, self._scratch.random)
            if tries >= LEAST_ROUNDS and now() - began >= LEAST_PATIENCE:
                break
        raise self._contended(f"moved under each of {tries} merges, in {now() - began:.0f} s")

    async def _round(self, product: Product | None) -> Publication | None:
        survey = await self._survey()
        if isinstance(survey.plan, Reuse) and survey.plan.settled:
            self._observer.event("reused", commit=survey.plan.commit)
            return Publication(survey.plan.commit, survey.plan.result)
        strength = await self._strength(survey.head)
        staged = await self._stage(product, survey)
        # After reading the head: a successor that starts later must move it, and so refuses our merge.
        await self._permit.check()
        window = await self._permit.reserve()
        if (commit := await self._confirm(staged, survey.head, strength, window)) is None:
            return None
        self._observer.event("published", commit=commit, fence=strength, supersedes=staged.supersedes)
        return Publication(commit, staged.result)

    async def _survey(self, head: CommitId | None = None) -> Survey:
        with self._observer.phase("classify"):
            return await self._surveyor.survey(head)

    async def _strength(self, head: CommitId, *, before_work: bool = False) -> Strength:
        if head not in self._strengths:
            self._strengths[head] = await self._fence.strength(
                self._intent.location, head, self._scratch, before_work=before_work
            )
        return self._strengths[head]

    async def _stage(self, product: Product | None, survey: Survey) -> Staged:
        plan = survey.plan
        if isinstance(plan, Reuse):
            # An empty commit: moving the head shuts out the merge of an attempt in between.
            return Staged(survey.head, plan.result, plan.commit, "keep an earlier attempt's files")
        if product is None:
            raise self._contended("gained a commit of this step that replaces the one being reused")
        if self._uploaded is None or self._uploaded[0] != survey:
            change = Snapshot(self._uploaded[1]) if self._uploaded else product.change
            try:
                with self._observer.phase("stage"):
                    self._uploaded = survey, await self._stager.stage(change, on=survey.head, plan=plan)
            except Rejected:  # Perhaps by a new rule, which the next task should meet before it runs.
                self._fence.distrust(self._scratch.repository.name)
                raise
        words = summary(product.change, self._intent.stamp.prefix)
        return Staged(self._uploaded[1], product.result, plan.supersedes, words)

    async def _confirm(
        self, staged: Staged, head: CommitId, strength: Strength, window: Window
    ) -> CommitId | None:
        intent, repository, random = self._intent, self._scratch.repository, self._scratch.random
        stamp = replace(
            intent.stamp,
            publication=f"{random.getrandbits(128):032x}",
            expected_head=head,
            fence=strength,
            supersedes=staged.supersedes,
            result=compact_json(staged.result) if intent.on_retry == "reuse" else None,
            traceparent=self._observer.traceparent(),
        )
        message = commit_message(intent, stamp, staged.summary)
        metadata = {**self._scratch.labels, **commit_metadata(intent, stamp)}
        request = MergeRequest(intent.location, staged.commit, head, strength, message, metadata)
        try:
            return await Confirmation(self._scratch, request, window, self._permit.check).run()
        except PublishFenceError:
            self._fence.distrust(repository.name)
            raise

    def _contended(self, what: str) -> PublishFenceError:
        return PublishFenceError(
            f"{self._intent.location} {what}. Nothing was published. "
            "Try again, or give busy writers branches of their own.",
            code="contended",
            terminal=False,
        )


def _is_bulky(change: Change) -> bool:
    if not isinstance(change, Edits):
        return False
    size = sum(map(size_of, change.writes.values()))
    return len(change.writes) > _SLIGHT_FILES or size > _SLIGHT_BYTES
