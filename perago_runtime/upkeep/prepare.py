"""Giving a branch the hard fence."""

from __future__ import annotations

from dataclasses import dataclass

from perago_runtime.errors import PublishFenceError
from perago_runtime.ports.hook import HOOK, HOOK_KEY, MAX_HOOK_BYTES, check_hook_format
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.store import CommitId, Repository
from perago_runtime.protocol.publishing.head_fence import HeadFence, has_hook, list_actions, probe, rehearse
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended, unowned_scratch


@dataclass(frozen=True, slots=True)
class Prepared:
    head: CommitId
    hook_installed: bool
    protection_added: bool


async def prepare(repository: Repository, location: Location, observer: Observer) -> Prepared:
    """Install the hook, prove it, and protect the branch. What is in place already is left alone."""
    found = head = await repository.head(location.branch)
    if repository.always_fenced:
        return Prepared(head, hook_installed=False, protection_added=False)
    if not await _has_our_hook(repository, head):
        # The staged commit holds the hook, so this merge is itself fenced where hooks work at all.
        head = await publish_unattended(
            Source(repository, location, head),
            Edits({HOOK_KEY: HOOK}),
            fence=HeadFence("soft"),
            observer=observer,
            kind="prepare",
            message="Install the perago publish fence",
        )
    async with unowned_scratch(repository, "prepare", observer) as scratch:
        await rehearse(head, scratch)
        if not await probe(head, scratch):
            raise PublishFenceError(
                f"The hook is on {location}, but it did not refuse a stale merge. "
                "Turn on actions.enabled in lakeFS's configuration, and run this again.",
                code="fence_missing",
            )
    return Prepared(head, head != found, await repository.protect(location.branch))


async def _has_our_hook(repository: Repository, head: CommitId) -> bool:
    if not has_hook(await list_actions(repository, head)):
        return False
    content = await repository.read(head, HOOK_KEY, limit=MAX_HOOK_BYTES)
    check_hook_format(content, repository.name)
    return content == HOOK
