"""One commit in full: what it changed, and how the attempt that replaced it differs."""

from __future__ import annotations

import codecs
import difflib
from collections.abc import Iterator
from contextlib import aclosing, suppress
from dataclasses import asdict, dataclass

from perago_runtime.authoring.places.area import RECORDS
from perago_runtime.errors import NotFound
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.names import Location, key_prefix, short
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.ports.stamp import Stamp, UnreadableStamp, read_stamp
from perago_runtime.ports.store import CommitId, Repository
from perago_runtime.protocol.derived.inputs import inputs_in
from perago_runtime.text import PRIVATE
from perago_runtime.upkeep.history import HistoryEntry, read_history

SMALL_BYTES = 64 * 1024
MOST_TEXT_DIFFS = 20
_FENCES = {
    "hard": "hard: it could land only on {}",
    "soft": "soft: the head was read as {} just before the merge",
}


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
    is_on_branch: bool

    def to_json(self) -> dict[str, object]:
        stamp = self.stamp.metadata() if isinstance(self.stamp, Stamp) else None
        return {**asdict(self.entry), "stamp": stamp, "files": self.files, "comparison": self.comparison}


async def inspect_commit(
    repository: Repository,
    location: Location,
    ref: str,
    orchestrator: Orchestrator | None,
    observer: Observer,
    *,
    anywhere: bool = False,
    diffs: int = 0,
) -> Inspection:
    """With `anywhere`, it need not be on the branch. A step of an atomic run is not."""
    commit, entry = await repository.resolve(ref), None

    async def seen_from(head: CommitId) -> HistoryEntry | None:
        history = read_history(
            repository, head, orchestrator, observer, wanted=lambda each, _: each.id == commit.id
        )
        async with aclosing(history):
            return await anext(history, None)

    with suppress(*[NotFound] * anywhere):
        entry = await seen_from(await repository.head(location.branch))
    is_on_branch = entry is not None
    if (entry := entry or (await seen_from(commit.id) if anywhere else None)) is None:
        raise NotFound(
            f"{short(commit.id)} is not in the history of {location}. See `perago log {location}`."
        )
    stamp = read_stamp(commit.metadata)
    files = await compare(repository, commit.parents[0], commit.id, "", diffs=diffs) if commit.parents else []
    comparison = None
    if isinstance(stamp, Stamp) and (entry.superseded_by or entry.supersedes):
        pair = (entry.id, entry.superseded_by) if entry.superseded_by else (entry.supersedes, entry.id)
        old, new = (CommitId(str(id)) for id in pair)
        comparison = Comparison(old, new, await compare(repository, old, new, key_prefix(stamp.prefix)))
    return Inspection(entry, stamp, files, comparison, is_on_branch)


async def compare(
    repository: Repository, old: CommitId, new: CommitId, prefix: str, *, diffs: int = MOST_TEXT_DIFFS
) -> list[FileChange]:
    """The first `diffs` of them say how. Records are left out."""

    async def explained(change: FileChange) -> FileChange:
        key = change.path
        before = b"" if change.change == "added" else await start_of(repository, old, key)
        after = b"" if change.change == "removed" else await start_of(repository, new, key)
        return FileChange(
            key, change.change, text_diff(before, after, f"{short(old)}/{key}", f"{short(new)}/{key}")
        )

    found = (FileChange(each.key, each.kind) async for each in repository.diff(old, new, prefix))
    changes = [change async for change in found if not change.path.startswith(RECORDS)]
    return [*await side_by_side(explained, changes[:diffs]), *changes[diffs:]]


async def preview(repository: Repository, commit: CommitId, key: str) -> str | None:
    """The start of a file, if that is text."""
    data = await start_of(repository, commit, key)
    with suppress(UnicodeDecodeError):
        return None if b"\0" in data else codecs.getincrementaldecoder("utf-8")().decode(data[:SMALL_BYTES])
    return None


async def start_of(repository: Repository, commit: CommitId, key: str) -> bytes:
    """A file that may hold secrets, or whose bytes the store has collected, passes for binary."""
    with suppress(NotFound):
        if not may_be_secret(key):
            return await repository.read(commit, key, limit=SMALL_BYTES + 1)
    return b"\0"


def may_be_secret(key: str) -> bool:
    return any(map(PRIVATE.fullmatch, key.split("/")))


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


def facts_of(entry: HistoryEntry, stamp: Stamp | UnreadableStamp | None) -> Iterator[tuple[str, str]]:
    """In plain words."""
    yield "State", f"{entry.state}: {_meaning(entry, stamp)}"
    yield (
        "When",
        f"{entry.created:%Y-%m-%d %H:%M:%S} UTC" + (f", by {entry.committer}" if entry.committer else ""),
    )
    if not isinstance(stamp, Stamp):
        return
    if stamp.task:
        yield "Task", f"{stamp.task}, attempt {(stamp.retry or 0) + 1} (task id {stamp.task_id})"
        yield "Workflow", f"{stamp.workflow} (run {stamp.workflow_id})"
        yield "Worker", str(stamp.worker)
    yield "Made from", f"{key_prefix(stamp.prefix) or 'the whole repository'} at {short(stamp.input_ref)}"
    for reading, pinned in inputs_in(stamp.inputs):
        yield "Input", f"{reading.name}: {reading} at {short(pinned or stamp.input_ref)}"
    if stamp.params_sha256:
        yield "Params", f"SHA-256 {stamp.params_sha256}"
    if stamp.code:
        yield "Code", f"SHA-256 {stamp.code}"
    if stamp.fence in _FENCES:
        yield "Fence", _FENCES[stamp.fence].format(short(stamp.expected_head or ""))
    optional = {
        "Supersedes": stamp.supersedes,
        "Undoes": stamp.undoes,
        "Result": stamp.result,
        "Trace": stamp.traceparent,
    }
    yield from ((label, value) for label, value in optional.items() if value)


def _meaning(entry: HistoryEntry, stamp: Stamp | UnreadableStamp | None) -> str:
    if not isinstance(stamp, Stamp):
        return "it was not made by perago" if stamp is None else f"it has {stamp}"
    if entry.superseded_by:
        return f"its attempt did not complete, and {short(entry.superseded_by)} took its place"
    if entry.undone_by:
        return f"{short(entry.undone_by)} took its changes back"
    if not stamp.workflow_id:
        return f"made by a {stamp.kind}, with no task"
    return {
        True: "a completed task has it as its output",
        False: "no completed task has it as its output, though its files are on the branch",
        None: "whether its task completed is not known, since no Conductor at hand has the run",
    }[entry.confirmed]
