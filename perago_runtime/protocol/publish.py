"""Putting work on a branch as one stamped commit, or not at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from perago_runtime.errors import PublishFenceError, Rejected
from perago_runtime.protocol.budget import Window
from perago_runtime.protocol.classify import Intent, Publish, Reuse
from perago_runtime.protocol.clock import back_off
from perago_runtime.protocol.confirm import Confirmation, MergeRequest
from perago_runtime.protocol.head_fence import HeadFence
from perago_runtime.protocol.message import commit_message, commit_metadata, summary
from perago_runtime.protocol.orchestrator import Json
from perago_runtime.protocol.scratch import Scratch
from perago_runtime.protocol.staging import Change, Snapshot, Stager
from perago_runtime.protocol.stamp import Strength, compact_json
from perago_runtime.protocol.store import CommitId
from perago_runtime.protocol.survey import Survey, Surveyor

MAX_ROUNDS = 30


@dataclass(frozen=True, slots=True)
class Product:
    """What a task made."""

    change: Change
    result: Json
    workspace: Json | None = None
    """For a job with no folder of its own: the `workspace` of its output."""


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
        self._uploaded: Snapshot | None = None
        self.has_merged = False
        """A merge request was sent, whatever became of it."""

    async def needs_work(self) -> bool:
        """Look before the work is done: raise if it is doomed, and say False if it is published already."""
        survey = await self._survey()
        needed = isinstance(survey.plan, Publish)
        await self._strength(survey.head, before_work=needed)
        return needed

    async def has_published(self) -> bool:
        """Whether any attempt at this step has a commit on the branch."""
        return bool((await self._surveyor.advance()).ours)

    async def publish(self, product: Product | None) -> Publication:
        """Publish `product`. It is None where `needs_work` said False."""
        for tries in range(MAX_ROUNDS):
            survey = await self._survey()
            if isinstance(survey.plan, Reuse) and survey.plan.settled:
                self._observer.event("reused", commit=survey.plan.commit)
                return Publication(survey.plan.commit, survey.plan.result)
            strength = await self._strength(survey.head)
            staged = await self._stage(product, survey)
            # After reading the head: a successor that starts later must move it, and so refuses our merge.
            await self._permit.check()
            window = await self._permit.reserve()
            if commit := await self._confirm(staged, survey.head, strength, window):
                self._observer.event("published", commit=commit, fence=strength, supersedes=staged.supersedes)
                return Publication(commit, staged.result)
            await back_off(tries, self._scratch.random)
        raise self._contended(f"moved under each of {MAX_ROUNDS} merges")

    async def _survey(self) -> Survey:
        with self._observer.phase("classify"):
            return await self._surveyor.survey()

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
        try:
            with self._observer.phase("stage"):
                commit = await self._stager.stage(
                    self._uploaded or product.change, on=survey.head, scopes=plan.scopes
                )
        except Rejected:  # Perhaps by a new rule, which the next task should meet before it runs.
            self._fence.distrust(self._scratch.repository.name)
            raise
        self._uploaded = Snapshot(commit)
        return Staged(
            commit, product.result, plan.supersedes, summary(product.change, self._intent.stamp.prefix)
        )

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
        request = MergeRequest(
            intent.location, staged.commit, head, strength, message, commit_metadata(intent, stamp)
        )
        self.has_merged = True
        try:
            return await Confirmation(
                repository,
                request,
                window,
                still_current=self._permit.check,
                random=random,
                observer=self._observer,
            ).run()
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
