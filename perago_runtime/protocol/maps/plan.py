"""Which of a map's parts are to run, which are kept, and which are removed. This only reads the store."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from perago_runtime.authoring.places.area import RECORDS, Area, Claim
from perago_runtime.authoring.places.filling import Filled, digest, label
from perago_runtime.authoring.places.templates import Pattern, Reading
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import together
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.protocol.derived.inputs import Reader
from perago_runtime.protocol.derived.part import Part, check_room, look_up
from perago_runtime.protocol.derived.record import Record, Unreadable, record_key, records_under
from perago_runtime.protocol.maps.notes import Document, Progress
from perago_runtime.protocol.maps.order import MapOrder

Fill: TypeAlias = Callable[[MapOrder, list[dict[str, Any]]], Awaitable[list[Filled | str]]]
"""Asks the task's code. A part whose params do not fit has the reason in place of its places."""
Open: TypeAlias = Callable[[Collection[Reading]], Awaitable[object]]

NOT_DERIVED = "it is not derived"

_BREATH = 250
"""Parts between two turns of the event loop, which has leases to renew."""


@dataclass(frozen=True, slots=True)
class Planned:
    area: Area | None
    values: dict[str, str]
    fingerprint: str
    """Of all that decides its work, but for the code."""


class Plan(Document):
    format: Literal[1] = 1
    total: int
    kept: int = 0
    todo: dict[int, Planned] = {}
    refused: Progress = Progress()
    """The parts that fail without a call, and the results of those that are kept."""
    removed: list[Area] = []
    deletes: list[str] = []
    keys: list[dict[str, Any]] = []
    pins: dict[str, str] = {}
    map: str | None = None
    """What its records are marked with."""

    def spare(self, claim: Claim) -> None:
        self.removed = [area for area in self.removed if record_key(area) not in claim]
        self.deletes = [key for key in self.deletes if key not in claim]


@dataclass
class Survey:
    plan: Plan
    reader: Reader
    fields: list[dict[str, Any]]
    parts: dict[int, Part]
    """All whose params fit."""
    reasons: dict[int, str] = field(default_factory=dict)
    """Why each part of `plan.todo` is to run."""
    refusals: dict[int, str] = field(default_factory=dict)
    damaged: list[str] = field(default_factory=list)
    """Records that belong to no live part, and cannot be read."""

    def input_bytes(self, parts: Collection[int]) -> int:
        inputs = {each.reading: each for at in parts for each in self.parts[at].given}
        return sum(entry.size for each in inputs.values() for entry in each.entries)

    def refuse(self, at: int, reason: str) -> None:
        self.refusals[at] = reason
        self.plan.refused.fail(at, label(self.fields[at]), reason)


def fingerprint(filled: Filled) -> str:
    return digest([repr(filled.places), filled.params])


async def survey(
    order: MapOrder, task: TaskOutline, fill: Fill, reader: Reader, open: Open, *, force: bool
) -> Survey:
    """`reader` has the input commit. `open` gives it the pins that these inputs need."""
    derived = task.is_derived
    if derived and order.pattern and (folder := task.reach.prefix):
        # All three are needed, so list them at once.
        ahead = reader.listing().load([folder, RECORDS + folder])
        fields = await together(order.matched(reader.listing(), task), ahead)
    else:
        fields = await order.matched(reader.listing(), task) if order.pattern else order.listed()
    found = Survey(Plan(total=len(fields), keys=fields if order.results else []), reader, fields, {})
    plan, parts = found.plan, found.parts
    for at, filled in enumerate(await fill(order, fields)):
        if isinstance(filled, str):
            found.refuse(at, filled)
        else:
            parts[at] = Part(filled)
    await open({each for part in parts.values() for each in part.filled.places.inputs})
    await look_up(list(parts.values()), reader, derived=derived, with_results=order.results)
    plan.pins = dict(reader.pins)
    for at, part in parts.items():
        _judge(found, at, part, task, force=force, with_results=order.results)
        if at % _BREATH == _BREATH - 1:
            await asyncio.sleep(0)
    if derived and order.pattern:
        await _find_removed(found, order, task, fill)
    return found


def _judge(found: Survey, at: int, part: Part, task: TaskOutline, *, force: bool, with_results: bool) -> None:
    plan, derived = found.plan, task.is_derived
    why = ("; ".join(part.why_stale(task)) or "forced" * force) if derived else NOT_DERIVED
    try:
        check_room(part, found.reader, derived=derived)
    except PeragoError as error:
        if any(
            not each.entries and not each.reading.optional and each.reading in task.places.inputs
            for each in part.given
        ):
            raise  # All parts share that input, so it is no part's failure.
        found.refuse(at, error.describe())
        return
    if why:
        plan.todo[at] = Planned(part.filled.places.area, part.filled.values, fingerprint(part.filled))
        found.reasons[at] = why
    else:
        plan.kept += 1
        if with_results and isinstance(part.record, Record):
            plan.refused.results[at] = part.record.result or {}


async def _find_removed(found: Survey, order: MapOrder, task: TaskOutline, fill: Fill) -> None:
    """Only what this very map has recorded, and what no match accounts for any more."""
    plan, listing, pattern = found.plan, found.reader.listing(), Pattern(order.pattern or "", order.exclude)
    marks = [order.mark(task), *sorted({digest(glob)[:8] for glob in order.exclude})]
    plan.map = " ".join(marks)

    def is_ours(record: Record) -> bool:
        """Maps may share a pattern out by `exclude`. One that only adds to its own is the same map."""
        mark, *left_out = (record.map or "").split(" ")
        return mark == marks[0] and (set(left_out) <= set(marks) or not pattern.leaves_out(record.values))

    live = {record_key(part.area) for part in found.parts.values()}
    records = await records_under(listing, RECORDS + task.reach.prefix, but=live)
    found.damaged = sorted(record.key for record in records if isinstance(record, Unreadable))
    unfit = [found.fields[at] for at in plan.refused.failed if at not in found.parts]
    dead = [r for r in records if isinstance(r, Record) and is_ours(r)]
    # One that other params would own is another run's. Only the validated ones can tell.
    matches = {tuple((n, r.values[n]) for n in pattern.fields if n in r.values) for r in dead}
    ours = {
        each.places.area for each in await fill(order, list(map(dict, matches))) if isinstance(each, Filled)
    }
    plan.removed = _without([record for record in dead if record.owns in ours], unfit, pattern.fields)
    if plan.removed:
        await listing.load(start for area in plan.removed for start in area.starts())
        kept = Claim(part.area for part in found.parts.values())
        files = {
            entry.key
            for each in listing.of_each(plan.removed).values()
            for entry in each
            if entry.key not in kept
        }
        plan.deletes = sorted({*files, *map(record_key, plan.removed)})


def _without(records: Sequence[Record], unfit: Sequence[dict[str, Any]], fields: Sequence[str]) -> list[Area]:
    """A part whose params no longer fit still matches, and keeps its files."""
    names = [name for name in fields if all(name in record.values for record in records)]
    spared = {tuple(each[name] for name in names) for each in unfit}
    areas = (record.owns for record in records if tuple(record.values[name] for name in names) not in spared)
    return sorted(areas, key=record_key)
