"""Running a past attempt's input through today's code. It only ever reads from the servers."""

from __future__ import annotations

import asyncio
import shutil
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from perago_runtime.authoring.declaring.steps import writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.authoring.places.filling import Filled, label
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, PeragoError, Unauthorized, Unavailable, UsageError
from perago_runtime.execution.call import Call, Runner
from perago_runtime.execution.outline import outline_of
from perago_runtime.ports import payloads, wire
from perago_runtime.ports.directions import read_directions
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import NOTES, OPEN_TASK, Delivery, Json, Orchestrator, Run, TaskRecord
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import LocalFile
from perago_runtime.ports.wishes import Wishes
from perago_runtime.protocol.derived.inputs import Reader, pins_of
from perago_runtime.protocol.derived.part import Part, look_up
from perago_runtime.protocol.maps.batch import part_context
from perago_runtime.protocol.maps.order import MapOrder, is_a_lead
from perago_runtime.protocol.maps.rounds import Round
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source, pin
from perago_runtime.upkeep.inspection import (
    MOST_TEXT_DIFFS,
    SMALL_BYTES,
    FileChange,
    may_be_secret,
    start_of,
    text_diff,
)
from perago_runtime.worker.desk import Desk
from perago_runtime.worker.function_job import context_of
from perago_runtime.workflows.runs.finding import find_run, orchestrators
from perago_runtime.workspace.folders import Folders


@dataclass(frozen=True, slots=True)
class Replayed:
    original: TaskRecord
    result: Json | None = None
    error: PeragoError | None = None
    files: Sequence[FileChange] = ()
    part: str | None = None
    fields: str | None = None
    """Of a task that is no map, the values in its templates."""


async def replay(
    id: str,
    tasks: Sequence[TaskDefinition],
    backends: Backends,
    runner: Runner,
    observer: Observer,
    *,
    destination: Path | None,
    part: str | None,
) -> Replayed:
    """`part` is the label of one of a map's parts. None stands for the first that failed."""
    record, run = await _find(id, backends)
    order = MapOrder.model_validate(record.input["params"]) if is_a_lead(record) else None
    task = _task_for(order.task if order else record.name, tasks)
    (outline,), templates = outline_of(Loaded((task,))).tasks, task.templates
    source = (
        await _source(record, task, backends, observer)
        if task.workspace or (order and order.pattern)
        else None
    )
    reader, directions = Reader(backends, source, pins_of(run)), read_directions(record.input)
    context = context_of(
        Delivery(record, run.name, polled=0.0, response_timeout=0.0), run, directions, Wishes.of(run)
    )
    params, matched, replayed = wire.params_or_none(record.input), None, Replayed(record)
    if order:
        at, fields, record = await _choose_part(record, order, outline, reader, part)
        params, matched = {**(order.params or {}), **fields}, fields if order.pattern else None
        context |= part_context(run, record, at) | {"task_name": task.name}
        replayed = Replayed(record, part=label(fields))
    elif part:
        raise UsageError(f"{record.name} was no map, so leave out --part.")

    async def call(folder: str | None, inputs: dict[str, str | None]) -> Json:
        """A failure is kept for the end, so that the folder is still looked at."""
        nonlocal replayed
        try:
            given = None if directions.no_result else params
            result = await runner.call(Call(task.name, folder, given, context, None, inputs), observer.event)
            wire.check_result(result, recorded=bool(task.workspace and task.workspace.on_retry == "reuse"))
            replayed = replace(replayed, result=result)
        except PeragoError as error:
            replayed = replace(replayed, error=error)
        if destination and folder:
            await asyncio.to_thread(_copy, Path(folder), destination)
        return replayed.result or {}

    async with AsyncExitStack() as cleanup:
        desk = Desk(
            outline, Folders.of(backends.settings, in_process=True), backends, source, observer, cleanup
        )
        try:
            one = Part(
                templates.fill(params, templates.fields(mapped=bool(order)), matched)
                if task.is_for_pipelines or order
                else Filled(templates.places, {})
            )
            if one.filled.values and not order:
                replayed = replace(replayed, fields=label(one.filled.values))
            await reader.pin_today(one.filled.places.inputs, source.location if source else None)
            await look_up([one], reader, derived=templates.derived, with_results=False)
            edits = (await desk.make(one, params, call)).edits
            if replayed.error and templates.derived:  # Its folder began empty, so it has deleted nothing.
                edits = Edits(edits.writes)
        except (UsageError, Unavailable, Unauthorized, NotFound):
            raise
        except PeragoError as error:
            return replace(replayed, result=None, error=replayed.error or error)
        return replace(
            replayed, files=await _describe(edits, source, one.area.prefix) if source and edits else []
        )


async def task_name_of(id: str, backends: Backends) -> str:
    record, _ = await _find(id, backends)
    return MapOrder.model_validate(record.input["params"]).task if is_a_lead(record) else record.name


async def _choose_part(
    lead: TaskRecord, order: MapOrder, task: TaskOutline, reader: Reader, wanted: str | None
) -> tuple[int, Json, TaskRecord]:
    """Its number, its fields, and the lead's record with that part's reason."""
    parts = await order.matched(reader.listing(), task) if order.pattern else order.listed()
    labels, failures = (
        list(map(label, parts)),
        {each["part"]: each for each in lead.notes.get("failures", ())},
    )
    at = next(iter(failures), None) if wanted is None else labels.index(wanted) if wanted in labels else None
    if at is None:
        problem = "No part of that map failed" if wanted is None else f"That map has no part {wanted!r}"
        raise UsageError(f"{problem}. Name one with --part, such as: {' '.join(labels[:3])}")
    then: dict[str, Any] = {"reason": None}
    if at in failures:
        then = {"status": "FAILED", "reason": failures[at]["reason"]}
    elif lead.status.startswith("FAILED") and 0 < len(failures) == lead.notes.get("parts", {}).get("failed"):
        then["status"] = "COMPLETED"  # The others failed the map.
    return at, parts[at], replace(lead, name=order.task, **then)


async def _find(id: str, backends: Backends) -> tuple[TaskRecord, Run]:
    for orchestrator in orchestrators(backends):
        with suppress(NotFound):
            record = await orchestrator.task(id)
            if batch := read_directions(record.input).batch:
                record = await orchestrator.task(batch["lead"])
            run = await orchestrator.run(record.workflow_id)
            break
    else:
        try:
            orchestrator, id = await find_run(id, backends)
        except NotFound as error:
            raise NotFound(error.reason.replace("has no run", "has no task or run")) from None
        run = await orchestrator.run(id)
        record = _to_blame(run, [await _with_failures(task, orchestrator) for task in run.tasks])
    return await payloads.as_meant(orchestrator, run, await _with_failures(record, orchestrator)), run


async def _with_failures(task: TaskRecord, orchestrator: Orchestrator) -> TaskRecord:
    """A map that is under way, or was cancelled, has not noted them."""
    if task.status in {*OPEN_TASK, "CANCELED"} and "round" in task.notes:
        with suppress(NotFound):
            failures = Round(await orchestrator.run(task.notes["round"])).failures()
            return replace(task, output={NOTES: {**task.notes, "failures": failures}})
    return task


def _to_blame(run: Run, tasks: Sequence[TaskRecord]) -> TaskRecord:
    failed = [task for task in tasks if task.status.startswith(("FAILED", "TIMED_OUT", "COMPLETED_WITH"))]
    failed = failed or [task for task in tasks if task.notes.get("failures")]
    if not failed and len(run.tasks) != 1:
        raise UsageError(
            f"No attempt failed in run {run.id}. Give the id of the task that you want to replay."
        )
    return (failed or run.tasks)[-1]


def _task_for(name: str, tasks: Sequence[TaskDefinition]) -> TaskDefinition:
    for task in tasks:
        if task.name == name:
            return task
    raise UsageError(
        f"That was an attempt at {name}, and the target holds "
        f"{', '.join(task.name for task in tasks)}. "
        f"Name the module that defines {name}."
    )


async def _source(record: TaskRecord, task: TaskDefinition, backends: Backends, observer: Observer) -> Source:
    given = wire.read_workspace(record.input)
    if given.ref is None and not writes(task):  # It read the head, and recorded which only if it completed.
        given = replace(given, ref=wire.published_ref(record.output))
        if given.ref is None:
            observer.event(
                "replaying_the_head", cause="That attempt named no commit, so today's head is used."
            )
    return await pin(backends, given, writes=False)


async def _describe(edits: Edits, source: Source, prefix: str) -> list[FileChange]:
    before = {entry.key async for entry in source.repository.entries(source.commit, prefix)}
    changes: list[FileChange] = []
    for key in sorted({*edits.writes, *edits.deletes}):
        diff, written = None, edits.writes.get(key)
        if len(changes) < MOST_TEXT_DIFFS and not may_be_secret(key):
            old = await start_of(source.repository, source.commit, key) if key in before else b""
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
