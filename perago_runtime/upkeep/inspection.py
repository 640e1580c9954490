"""One commit in full: what it changed, and how the attempt that replaced it differs."""

from __future__ import annotations

import difflib
from contextlib import aclosing, suppress
from dataclasses import dataclass

from perago_runtime.errors import NotFound
from perago_runtime.ports.names import Location, key_prefix, short
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.ports.stamp import Stamp, UnreadableStamp, read_stamp
from perago_runtime.ports.store import CommitId, Difference, Repository
from perago_runtime.upkeep.history import HistoryEntry, read_history

SMALL_BYTES = 64 * 1024
MOST_TEXT_DIFFS = 20


@dataclass(frozen=True, slots=True)
class FileChange:
    path: str
    change: str
    diff: str | None = None
    """A unified diff, where the file is small text."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """Two attempts at one step, within the task's prefix."""

    superseded: str
    successor: str
    files: list[FileChange]


@dataclass(frozen=True, slots=True)
class Inspection:
    entry: HistoryEntry
    stamp: Stamp | UnreadableStamp | None
    files: list[FileChange]
    comparison: Comparison | None


async def inspect_commit(
    repository: Repository,
    location: Location,
    ref: str,
    orchestrator: Orchestrator | None,
    observer: Observer,
) -> Inspection:
    commit = await repository.resolve(ref)
    head = await repository.head(location.branch)
    history = read_history(
        repository, head, orchestrator, observer, wanted=lambda each, _: each.id == commit.id
    )
    async with aclosing(history):
        entry = await anext(history, None)
    if entry is None:
        raise NotFound(
            f"{short(commit.id)} is not in the history of {location}. See `perago log {location}`."
        )
    stamp = read_stamp(commit.metadata)
    files = (
        [FileChange(d.key, d.kind) async for d in repository.diff(commit.parents[0], commit.id)]
        if commit.parents
        else []
    )
    comparison = None
    if isinstance(stamp, Stamp) and (entry.superseded_by or entry.supersedes):
        pair = (entry.id, entry.superseded_by) if entry.superseded_by else (entry.supersedes, entry.id)
        old, new = (CommitId(str(id)) for id in pair)
        comparison = Comparison(old, new, await compare(repository, old, new, key_prefix(stamp.prefix)))
    return Inspection(entry, stamp, files, comparison)


async def compare(repository: Repository, old: CommitId, new: CommitId, prefix: str) -> list[FileChange]:
    changes: list[FileChange] = []
    async for difference in repository.diff(old, new, prefix):
        diff = await _text_diff(repository, old, new, difference) if len(changes) < MOST_TEXT_DIFFS else None
        changes.append(FileChange(difference.key, difference.kind, diff))
    return changes


async def _text_diff(
    repository: Repository, old: CommitId, new: CommitId, difference: Difference
) -> str | None:
    key, limit = difference.key, SMALL_BYTES + 1
    before = b"" if difference.kind == "added" else await repository.read(old, key, limit=limit)
    after = b"" if difference.kind == "removed" else await repository.read(new, key, limit=limit)
    return text_diff(before, after, f"{short(old)}/{key}", f"{short(new)}/{key}")


def text_diff(before: bytes, after: bytes, old_name: str, new_name: str) -> str | None:
    """None unless both sides are small text, and differ."""
    if all(len(side) <= SMALL_BYTES and b"\0" not in side for side in (before, after)):
        with suppress(UnicodeDecodeError):
            old, new = (
                [line.decode() for line in side.splitlines(keepends=True)] for side in (before, after)
            )
            lines = difflib.unified_diff(old, new, old_name, new_name)
            return (
                "".join(x if x.endswith("\n") else f"{x}\n\\ No newline at end of file\n" for x in lines)
                or None
            )
    return None
