"""What a run would do, and why. It calls no task, and only reads from the store."""

from __future__ import annotations

import re
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from perago_runtime.authoring.places.area import RECORDS, Area, Claim, meetings
from perago_runtime.authoring.places.filling import label
from perago_runtime.authoring.places.templates import ANY, Pattern, Places, Reading, widest
from perago_runtime.backends.embedded.expressions import evaluate
from perago_runtime.errors import PeragoError, Unauthorized, Unavailable
from perago_runtime.execution.outline import Ask, fill_task, fill_workflow_params
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.stamp import compact_json
from perago_runtime.ports.store import Store
from perago_runtime.protocol.derived.inputs import Reader
from perago_runtime.protocol.derived.part import (
    INPUT_CHANGED,
    Part,
    check_room,
    look_up,
)
from perago_runtime.protocol.derived.record import Record, records_under
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.maps.plan import NOT_DERIVED, Survey, survey
from perago_runtime.protocol.source import Source
from perago_runtime.worker.function_job import parts_filler
from perago_runtime.workflows.builtin.forward import tick
from perago_runtime.workflows.manifest import helper, steps_of

Action: TypeAlias = Literal["run", "keep", "maybe", "remove", "skip", "fail"]

UPSTREAM = "an earlier step may change what it reads"
CONDITIONAL = "its condition depends on an earlier step"
_ORIGIN = re.compile(r"(?<!\$)\$\{(\w+)")


@dataclass(frozen=True, slots=True)
class Outlook:
    """Of a step, or of a map's part."""

    name: str
    action: Action
    reason: str
    replaces: list[str] = field(default_factory=list)
    """The files of others that its first run would replace."""
    total: int | None = None
    parts: list[Outlook] = field(default_factory=list)
    """Of a map's `total`, those that are not kept."""


@dataclass(frozen=True, slots=True)
class Forecast:
    ref: str | None
    steps: list[Outlook]
    orphans: list[str]
    """What its maps have left behind, and no run will remove."""


class Forecaster:
    def __init__(self, ask: Ask, tasks: Sequence[TaskOutline], store: Store, source: Source | None) -> None:
        self._ask, self._tasks = ask, {task.name: task for task in tasks}
        self._reader, self._location = Reader(store, source, {}), source.location if source else None
        self._scope: dict[str, Any] = {}
        """What is known of the run, as Conductor's expressions see it."""
        self._changing: list[Area] = []
        self._accounted: list[Area] = []
        self._maps: list[TaskOutline] = []

    async def forecast(self, definition: Json, params: Json) -> Forecast:
        entries, steps = steps_of(definition), []
        names = {each.reference: each.name for each in entries if each.kind == "task"}
        self._scope["workflow"] = {"input": {"params": params}}
        for node, runs in self._reached(definition["tasks"], True):
            reference, template = node["taskReferenceName"], node["inputParameters"].get("params")
            given, is_known = evaluate(template, self._scope), self._knows(template)
            op = None if node["name"] in self._tasks else template["op"]
            if op == "open" and is_known and runs is not False:
                known = {"params": await self._ask(fill_workflow_params, given["workflow"], given["params"])}
                self._know(
                    reference, known | {"run": tick("new", int(time.time()), given.get("zone", "UTC"))}
                )
            elif reference in names and runs is False:
                self._know(reference, None)
                steps.append(Outlook(names[reference], "skip", "its condition is false"))
            elif reference in names:
                task = self._tasks[given["task"] if op else node["name"]]
                step = await self._step(
                    names[reference], reference, task, given, is_map=bool(op), is_known=is_known
                )
                if runs is None:
                    self._scope.pop(reference, None)
                    step = (
                        step if step.action == "keep" else replace(step, action="maybe", reason=CONDITIONAL)
                    )
                steps.append(step)
        steps += [
            Outlook(each.name, "maybe", "it is a follow-up, which starts once the run has finished")
            for each in entries
            if each.kind == "follow_up" and not each.on_end
        ]
        source = self._reader.source
        return Forecast(
            source.commit if source else None, steps, await self._orphans() if source and self._maps else []
        )

    def _reached(self, nodes: Sequence[Json], runs: bool | None) -> Iterator[tuple[Json, bool | None]]:
        """Each task, and whether its conditions hold. That is None where they are not known by then."""
        for node in nodes:
            if node["type"] == "SIMPLE":
                yield node, runs
            cases = {None: node.get("defaultCase", ()), **node.get("decisionCases", {})}
            for case, inner in (*((None, each) for each in node.get("forkTasks", ())), *cases.items()):
                holds: bool | None = True
                if node["taskReferenceName"].startswith(helper("when", "")):
                    value = evaluate(asked := node["inputParameters"]["value"], self._scope)
                    value = value if isinstance(value, str) else compact_json(value)
                    holds = case == (value if value in cases else None) if self._knows(asked) else None
                yield from self._reached(inner, False if False in (runs, holds) else runs and holds)

    def _knows(self, template: object) -> bool:
        return set(_ORIGIN.findall(compact_json(template))) <= self._scope.keys()

    async def _step(
        self, name: str, reference: str, task: TaskOutline, given: Any, *, is_map: bool, is_known: bool
    ) -> Outlook:
        loose = task.places.filled(dict.fromkeys(task.places.fields() if is_map else task.fields, ANY))
        reads = _reads(loose) + ([Pattern(given["pattern"]).area] if is_map and given.get("pattern") else [])
        why = "it takes the result of an earlier step"
        if is_known:
            try:
                if is_map:
                    return await self._map(name, reference, task, MapOrder.model_validate(given))
                return await self._one(name, reference, task, given)
            except (Unavailable, Unauthorized):
                raise
            except PeragoError as error:
                if error.code != "input_missing" or not self._are_changing([reads]):
                    return Outlook(name, "fail", error.describe())
                why = UPSTREAM
        if task.publishes and loose.area:
            self._changing.append(widest(loose.area))
            self._accounted.append(widest(loose.area))
        return Outlook(name, "maybe", why) if task.is_derived else Outlook(name, "run", NOT_DERIVED)

    async def _one(
        self, name: str, reference: str, task: TaskOutline, params: dict[str, Any] | None
    ) -> Outlook:
        part = Part(
            await self._ask(fill_task, task.name, params, str(self._location) if self._location else None)
        )
        places, derived = part.filled.places, task.is_derived
        await look_up([part], await self._pinned(places.inputs), derived=derived, with_results=True)
        if not (waits := bool(self._are_changing([_reads(places)]))):
            check_room(part, self._reader, derived=derived)
        outlook = _outlook(
            name, part, "; ".join(part.why_stale(task)) if derived else NOT_DERIVED, waits=waits
        )
        if outlook.action == "keep" and isinstance(part.record, Record):
            self._know(reference, part.record.result)
        if task.publishes:
            self._accounted.append(part.area)
            self._changing += [part.area] * (outlook.action != "keep")
        return outlook

    async def _map(self, name: str, reference: str, task: TaskOutline, order: MapOrder) -> Outlook:
        fill = parts_filler(self._ask, task, self._location)
        found = await survey(order, task, fill, self._reader, self._pinned, force=False)
        plan, parts = found.plan, self._parts(found)
        may_grow = bool(order.pattern and self._are_changing([[Pattern(order.pattern).area]]))
        if task.is_derived:
            self._maps.append(task)
        if task.publishes:
            self._accounted += [*(part.area for part in found.parts.values()), *plan.removed]
            self._changing += (
                [task.reach]
                if may_grow
                else [*(found.parts[at].area for at in parts if at in found.parts), *plan.removed]
            )
        gone: Action = "maybe" if may_grow else "remove"
        listed = [*parts.values(), *(Outlook(str(area), gone, "it matches no more") for area in plan.removed)]
        if order.pattern and not plan.total and plan.removed and not may_grow:
            return Outlook(
                name, "fail", "no_parts: all its files would go, which takes --allow-empty", [], 0, listed
            )
        if order.on_error == "fail" and (failing := sum(each.action == "fail" for each in listed)):
            why = f"parts_failed: {failing:,} of its parts cannot run, so nothing would be published"
            return Outlook(name, "fail", why, [], plan.total, listed)
        if any(each.action != "maybe" for each in listed):
            return Outlook(name, "run", "", [], plan.total, listed)
        if listed or may_grow:
            return Outlook(name, "maybe", UPSTREAM, [], plan.total, listed)
        results = {"results": list(map(plan.refused.results.get, range(plan.total))), "keys": plan.keys}
        self._know(
            reference, {"total": plan.total, "kept": plan.kept, "ran": 0, "removed": 0, "failed": 0} | results
        )
        return Outlook(name, "keep", "up to date", [], plan.total)

    def _parts(self, found: Survey) -> dict[int, Outlook]:
        numbers, outlooks = list(found.parts), {}
        waiting = {
            numbers[at] for at in self._are_changing([_reads(found.parts[n].filled.places) for n in numbers])
        }
        for at in sorted({*found.plan.todo, *waiting, *found.refusals}):
            name = label(found.fields[at])
            if at in found.refusals:
                outlooks[at] = (
                    Outlook(name, "maybe", UPSTREAM)
                    if at in waiting
                    else Outlook(name, "fail", found.refusals[at])
                )
            else:
                outlooks[at] = _outlook(name, found.parts[at], found.reasons.get(at, ""), waits=at in waiting)
        return outlooks

    async def _orphans(self) -> list[str]:
        """Areas that these maps' tasks have recorded, and files that look like their work."""
        listing, names = self._reader.listing(), {task.name for task in self._maps}
        await listing.load([RECORDS, *(start for task in self._maps for start in task.reach.starts())])
        records = await records_under(listing, RECORDS)
        ours = [each.owns for each in records if isinstance(each, Record) and each.task in names]
        accounted = set(self._accounted)
        left = [area for area in ours if area not in accounted]
        await listing.load(start for area in left for start in area.starts())
        claim = Claim(accounted)
        left = [area for area in left if any(entry.key not in claim for entry in listing.of(area))]
        claim = Claim([*accounted, *left])
        strays = (
            entry.key for task in self._maps for entry in listing.of(task.reach) if entry.key not in claim
        )
        return sorted({*map(str, left), *strays})

    async def _pinned(self, readings: Collection[Reading]) -> Reader:
        return await self._reader.pin_today(readings, self._location)

    def _are_changing(self, reads: Sequence[Sequence[Area]]) -> set[int]:
        """Which of these lists of areas an earlier step may write to."""
        readers: dict[Area, set[int]] = {}
        for at, areas in enumerate(reads):
            for area in areas:
                readers.setdefault(area, set()).add(at)
        read, count = list(readers), len(self._changing)
        met = {second - count for _, second in meetings(self._changing, read) if second >= count}
        return {at for each in met for at in readers[read[each]]}

    def _know(self, reference: str, result: object) -> None:
        self._scope[reference] = {"output": {"result": result}}


def _outlook(name: str, part: Part, why: str, *, waits: bool) -> Outlook:
    if waits and (not why or why.startswith(INPUT_CHANGED)):  # What is written there may be what it had.
        return Outlook(name, "maybe", why or UPSTREAM)
    replaces = [entry.key for entry in part.owned] if part.record is None else []
    return Outlook(name, "run", why, replaces) if why else Outlook(name, "keep", "up to date")


def _reads(places: Places) -> list[Area]:
    return [widest(each.area) for each in places.inputs if each.pin is None]
