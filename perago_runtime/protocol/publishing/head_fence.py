"""Finding out whether a merge on a given head is protected by the hard fence.

The hook fails open, silently: when the merged commit lacks the file, and when the server has
actions switched off. So its presence is looked up for each head, and its effect is probed.
The repository's own rules are tried out in the same way, before a function runs in vain.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count
from typing import Literal, TypeAlias

from perago_runtime.authoring.places.area import ACTIONS
from perago_runtime.errors import PublishFenceError, Unavailable
from perago_runtime.ports.clock import back_off, now
from perago_runtime.ports.hook import HOOK_KEY, MAX_HOOK_BYTES, check_hook_format
from perago_runtime.ports.names import Location
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.stamp import EXPECTED_HEAD, Strength
from perago_runtime.ports.store import CommitId, Entry, MergeBusy, Repository, StaleHead
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.publishing.turns import Turns

FenceMode: TypeAlias = Literal["auto", "hard", "soft"]

PROBE_LASTS = 300.0
"""Seconds for which a probe is believed. A server can be restarted with other settings."""
PROBE_TRIES = 6
REMEMBERED_COMMITS = 64


@dataclass(slots=True)
class _Known:
    """What was found out about one repository with one set of actions."""

    until: float
    works: bool | None = None
    rehearsed: bool = False


class HeadFence:
    """One for a whole worker, since it remembers probes, and whose turn it is."""

    def __init__(self, mode: FenceMode = "auto") -> None:
        self._mode = mode
        self._known: dict[str, dict[tuple[Entry, ...], _Known]] = {}
        self._actions: dict[tuple[str, CommitId], tuple[Entry, ...]] = {}
        self.turns = Turns()

    async def strength(
        self, location: Location, head: CommitId, scratch: Scratch, *, before_work: bool = False
    ) -> Strength:
        """With `before_work`, also raises if the repository would not let that work be staged."""
        repository = scratch.repository
        if repository.always_fenced:
            return "hard"
        actions = () if self._mode == "soft" else await self._actions_in(repository, head)
        known = self._recall(repository.name, actions)
        if before_work and not known.rehearsed:  # A refusal is not remembered, so that a mend counts at once.
            await rehearse(head, scratch)
            known.rehearsed = True
        if self._mode == "soft":
            return "soft"
        if not has_hook(actions):
            problem = f"{location} has no publish fence. Run `perago prepare {location}`."
        elif not await self._works(known, head, scratch):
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
        self._known.pop(repository, None)

    async def _actions_in(self, repository: Repository, commit: CommitId) -> tuple[Entry, ...]:
        """A commit never changes, and in a crowd many attempts meet the same one."""
        if (actions := self._actions.get((repository.name, commit))) is None:
            actions = self._actions[repository.name, commit] = await list_actions(repository, commit)
            if len(self._actions) > REMEMBERED_COMMITS:
                del self._actions[next(iter(self._actions))]
        return actions

    def _recall(self, repository: str, actions: tuple[Entry, ...]) -> _Known:
        fresh = {key: known for key, known in self._known.get(repository, {}).items() if now() < known.until}
        self._known[repository] = fresh
        return fresh.setdefault(actions, _Known(now() + PROBE_LASTS))

    async def _works(self, known: _Known, head: CommitId, scratch: Scratch) -> bool:
        if known.works is None:
            repository = scratch.repository
            check_hook_format(await repository.read(head, HOOK_KEY, limit=MAX_HOOK_BYTES), repository.name)
            known.works = await probe(head, scratch)
        return known.works


async def list_actions(repository: Repository, commit: CommitId) -> tuple[Entry, ...]:
    return tuple([entry async for entry in repository.entries(commit, ACTIONS)])


def has_hook(actions: tuple[Entry, ...]) -> bool:
    return any(entry.key == HOOK_KEY for entry in actions)


async def rehearse(head: CommitId, scratch: Scratch) -> None:
    """Stage an empty commit, which meets the same hooks and rules as a real one."""
    await scratch.commit(await scratch.branch(head), "Check that perago can stage work")


async def probe(head: CommitId, scratch: Scratch) -> bool:
    """Whether our hook refuses a merge of `head` that expects the wrong head.

    Only a merge that lands shows that it does not. Any other answer proves nothing, and is raised.
    """
    branch = await scratch.branch(head)
    for tries in count(1):
        try:
            stale = {**scratch.labels, EXPECTED_HEAD: "probe"}
            await scratch.repository.merge(head, branch, "Probe the publish fence", stale)
        except StaleHead:
            return True
        except (MergeBusy, Unavailable) as error:
            if tries == PROBE_TRIES:
                raise Unavailable(f"The publish fence could not be probed. {error.reason}") from None
            await back_off(tries, scratch.random, longest=2.0)
        else:
            break
    return False
