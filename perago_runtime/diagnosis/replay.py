"""Running a past attempt's input through today's code. It only ever reads from the servers."""

from __future__ import annotations

import asyncio
import shutil
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, PeragoError, UsageError
from perago_runtime.execution.call import Call, Runner
from perago_runtime.ports import payloads, wire
from perago_runtime.ports.directions import read_directions
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery, Json, Orchestrator, Run, TaskRecord
from perago_runtime.ports.store import LocalFile
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source, pin
from perago_runtime.upkeep.inspection import MOST_TEXT_DIFFS, SMALL_BYTES, FileChange, text_diff
from perago_runtime.worker.function_job import context_of
from perago_runtime.workspace.folders import Folders


@dataclass(frozen=True, slots=True)
class Replayed:
    original: TaskRecord
    result: Json | None = None
    error: PeragoError | None = None
    files: Sequence[FileChange] = ()


async def replay(
    id: str,
    tasks: Sequence[TaskDefinition],
    backends: Backends,
    runner: Runner,
    observer: Observer,
    *,
    destination: Path | None,
) -> Replayed:
    record, run = await _find(id, backends)
    task = _task_for(record, tasks)
    async with AsyncExitStack() as cleanup:
        if task.workspace is None:
            return await _call(task, record, run, runner, observer, None)

        source = await _source(record, task.workspace, backends, observer)
        folders = Folders.of(backends.settings, in_process=True)
        folder = await cleanup.enter_async_context(folders.filled(source, task.workspace, observer))
        replayed = await _call(task, record, run, runner, observer, folder.path)
        if destination:
            await asyncio.to_thread(_copy, folder.path, destination)
        try:
            edits = Edits() if task.workspace.read_only else await folder.changes()
        except PeragoError as error:
            return replace(replayed, result=None, error=replayed.error or error)
        return replace(replayed, files=await _describe(edits, source, task.workspace.key_prefix))


async def _find(id: str, backends: Backends) -> tuple[TaskRecord, Run]:
    """`perago run` keeps its runs here, even where a Conductor is configured."""
    places: list[Orchestrator] = [backends.orchestrator]
    if backends.conductor_url and backends.settings.home.is_dir():
        places.append(backends.embedded_orchestrator)
    for orchestrator in places:
        if found := await _look_up(id, orchestrator):
            record, run = found
            return await payloads.as_meant(orchestrator, run, record), run
    where = (
        "Conductor" if backends.conductor_url else "The embedded back end (CONDUCTOR_SERVER_URL is not set)"
    )
    raise NotFound(f"{where} has no task or run {id!r}. The worker's log and `perago status` give the ids.")


async def _look_up(id: str, orchestrator: Orchestrator) -> tuple[TaskRecord, Run] | None:
    try:
        record = await orchestrator.task(id)
    except NotFound:
        try:
            run = await orchestrator.run(id)
        except NotFound:
            return None
    else:
        return record, await orchestrator.run(record.workflow_id)
    failed = [task for task in run.tasks if task.status.startswith(("FAILED", "TIMED_OUT"))]
    if not failed and len(run.tasks) != 1:
        raise UsageError(f"No attempt failed in run {id}. Give the id of the task that you want to replay.")
    return (failed or run.tasks)[-1], run


def _task_for(record: TaskRecord, tasks: Sequence[TaskDefinition]) -> TaskDefinition:
    for task in tasks:
        if task.name == record.name:
            return task
    raise UsageError(
        f"That was an attempt at {record.name}, and the target holds "
        f"{', '.join(task.name for task in tasks)}. "
        f"Name the module that defines {record.name}."
    )


async def _source(record: TaskRecord, spec: WorkspaceSpec, backends: Backends, observer: Observer) -> Source:
    given = wire.read_workspace(record.input)
    if given.ref is None and spec.read_only:  # It read the head, and recorded which only if it completed.
        given = replace(given, ref=wire.published_ref(record.output))
        if given.ref is None:
            observer.event(
                "replaying_the_head", cause="That attempt named no commit, so today's head is used."
            )
    return await pin(backends, given, writes=False)


async def _call(
    task: TaskDefinition,
    original: TaskRecord,
    run: Run,
    runner: Runner,
    observer: Observer,
    folder: Path | None,
) -> Replayed:
    recorded = bool(task.workspace and task.workspace.on_retry == "reuse")
    directions = read_directions(original.input)
    params = None if directions.no_result else dict(wire.read_params(original))
    context = context_of(Delivery(original, run.name, polled=0.0, response_timeout=0.0), run, directions)
    try:
        call = Call(task.name, str(folder) if folder else None, params, context)
        result = await runner.call(call, _Listener(observer))
        wire.check_result(result, recorded=recorded)
    except PeragoError as error:
        return Replayed(original, error=error)
    return Replayed(original, result)


@dataclass(frozen=True, slots=True)
class _Listener:
    """Unlike a worker's, it writes nothing to the old attempt's log."""

    observer: Observer

    def progress(self, done: float, total: float | None, message: str) -> None:
        self.observer.event("progress", done=done, total=total, text=message)

    def measured(self, measurement: Measurement) -> None:
        self.observer.event("measured", measurement=measurement)

    def event(self, name: str, **fields: object) -> None:
        self.observer.event(name, **fields)


async def _describe(edits: Edits, source: Source, prefix: str) -> list[FileChange]:
    before = (
        {entry.key async for entry in source.repository.entries(source.commit, prefix)} if edits else set()
    )
    changes: list[FileChange] = []
    for key in sorted({*edits.writes, *edits.deletes}):
        diff, written = None, edits.writes.get(key)
        if len(changes) < MOST_TEXT_DIFFS:
            old = (
                await source.repository.read(source.commit, key, limit=SMALL_BYTES + 1)
                if key in before
                else b""
            )
            diff = text_diff(old, _start_of(written), f"input/{key}", f"replay/{key}")
        change = "removed" if written is None else "changed" if key in before else "added"
        changes.append(FileChange(key, change, diff))
    return changes


def _start_of(written: LocalFile | bytes | None) -> bytes:
    if not isinstance(written, LocalFile):
        return written or b""
    with open(written.path, "rb") as file:
        return file.read(SMALL_BYTES + 1)


def _copy(folder: Path, destination: Path) -> None:
    try:
        shutil.copytree(folder, destination, symlinks=True, dirs_exist_ok=True)
    except OSError as error:
        raise UsageError(
            f"Cannot copy the folder to {destination}: {error}. Choose an empty folder."
        ) from None
