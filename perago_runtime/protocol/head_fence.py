"""Finding out whether a merge on a given head is protected by the hard fence.

The hook fails open, silently: when the merged commit lacks the file, and when the server has
actions switched off. So its presence is looked up for each head, and its effect is probed.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

from perago_runtime.errors import PublishFenceError
from perago_runtime.protocol.clock import now
from perago_runtime.protocol.hook import HOOK_KEY, MAX_HOOK_BYTES, check_hook_format
from perago_runtime.protocol.names import Location
from perago_runtime.protocol.private_branches import PrivateBranch
from perago_runtime.protocol.scratch import Scratch
from perago_runtime.protocol.stamp import EXPECTED_HEAD, Strength
from perago_runtime.protocol.store import CommitId, Entry, MergeRefused, Repository, StaleHead

FenceMode: TypeAlias = Literal["auto", "hard", "soft"]

PROBE_LASTS = 300.0
"""Seconds for which a probe is believed. A server can be restarted with other settings."""


class HeadFence:
    """One for a whole worker, since it remembers probes."""

    def __init__(self, mode: FenceMode = "auto") -> None:
        self._mode = mode
        self._probes: dict[str, tuple[str, float, bool]] = {}

    async def strength(self, location: Location, head: CommitId, scratch: Scratch) -> Strength:
        repository = scratch.repository
        if repository.always_fenced:
            return "hard"
        if self._mode == "soft":
            return "soft"
        if (hook := await find_hook(repository, head)) is None:
            problem = f"{location} has no publish fence. Run `perago prepare {location}`."
        elif not await self._works(hook, head, scratch):
            problem = (
                f"The publish fence on {location} let a stale merge through. Turn on actions.enabled in "
                f"lakeFS, and run `perago prepare {location}`."
            )
        else:
            return "hard"
        if self._mode == "hard":
            raise PublishFenceError(
                f"PERAGO_FENCE=hard, so nothing was published. {problem}", code="fence_missing"
            )
        if not PrivateBranch.parse(location.branch):  # An atomic run has warned about its target already.
            scratch.observer.event("soft_fence", location=str(location), cause=problem)
        return "soft"

    def distrust(self, repository: str) -> None:
        self._probes.pop(repository, None)

    async def _works(self, hook: Entry, head: CommitId, scratch: Scratch) -> bool:
        repository = scratch.repository
        checksum, until, works = self._probes.get(repository.name, ("", 0.0, False))
        if checksum != hook.checksum or now() >= until:
            check_hook_format(await repository.read(head, HOOK_KEY, limit=MAX_HOOK_BYTES), repository.name)
            works = await probe(head, scratch)
            self._probes[repository.name] = (hook.checksum, now() + PROBE_LASTS, works)
        return works


async def find_hook(repository: Repository, commit: CommitId) -> Entry | None:
    found = [entry async for entry in repository.entries(commit, HOOK_KEY) if entry.key == HOOK_KEY]
    return found[0] if found else None


async def probe(head: CommitId, scratch: Scratch) -> bool:
    """Whether a merge of `head` that expects the wrong head is refused, and by our hook."""
    branch = await scratch.branch(head)
    try:
        await scratch.repository.merge(head, branch, "Probe the publish fence", {EXPECTED_HEAD: "probe"})
    except MergeRefused as refusal:
        return isinstance(refusal, StaleHead)
    return False
