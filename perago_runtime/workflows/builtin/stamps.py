"""Asking the branch what a step did. A task that was cut off may have published, whatever its record says."""

from __future__ import annotations

from collections.abc import Sequence

from perago_runtime.errors import PublishFenceError
from perago_runtime.ports.names import short
from perago_runtime.ports.stamp import Stamp, UnreadableStamp, read_stamp
from perago_runtime.ports.store import Commit
from perago_runtime.protocol.publishing.survey import commits_between
from perago_runtime.protocol.source import Source


async def since(source: Source) -> list[Commit]:
    """What the branch has gained since a commit, newest first."""
    head = await source.repository.head(source.location.branch)
    return await commits_between(source.repository, source.location, source.commit, head)


def stamps(commits: Sequence[Commit]) -> list[tuple[Commit, Stamp]]:
    found = []
    for commit in commits:
        stamp = read_stamp(commit.metadata)
        if isinstance(stamp, UnreadableStamp):
            raise PublishFenceError(
                f"Commit {short(commit.id)} has {stamp}. Upgrade perago-runtime on this worker, and retry.",
                code="unknown_format",
            )
        if stamp is not None:
            found.append((commit, stamp))
    return found


def stamped(commits: Sequence[Commit], key: str) -> list[tuple[Commit, Stamp]]:
    """Those of one step."""
    return [(commit, stamp) for commit, stamp in stamps(commits) if stamp.key == key]
