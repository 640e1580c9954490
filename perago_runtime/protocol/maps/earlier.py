"""Keeping a derived step off the files of its run's earlier steps, where the compiler could not know them."""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.authoring.places.filling import Filled
from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports import wire
from perago_runtime.ports.orchestrator import Json, TaskRecord
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.store import CommitId
from perago_runtime.protocol.derived.inputs import Reader
from perago_runtime.protocol.derived.listing import Listing
from perago_runtime.protocol.derived.part import Part, Task, publishes, reach
from perago_runtime.protocol.derived.record import Record
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.order import MapOrder, is_a_lead
from perago_runtime.protocol.maps.plan import Fill
from perago_runtime.protocol.source import Source

_ITERATION = re.compile(r"__\d+$")
"""What Conductor adds to a reference in a loop."""


@dataclass(frozen=True, slots=True)
class EarlierSteps:
    tasks: Mapping[str, Task]
    """Those that this worker has. Another one's files are known only by their records."""
    fill_task: Callable[[str, Json], Awaitable[Filled]]
    fill_parts: Fill

    async def check(self, assignment: Assignment, task: Task, parts: Sequence[Part], reader: Reader) -> None:
        """Raise if running these parts would replace files of theirs."""
        ours, parts = assignment.delivery.task, [part for part in parts if part.owned]
        if not (parts and reader.source) or assignment.wishes.forces(ours.reference):
            return
        steps = {
            _ITERATION.sub("", each.reference): each
            for each in assignment.run.tasks
            if each.sequence < ours.sequence and "workspace" in if_readable(each.input)
        }
        steps.pop(_ITERATION.sub("", ours.reference), None)
        for step in steps.values():
            order = MapOrder.model_validate(wire.read_params(step)) if is_a_lead(step) else None
            if (theirs := self.tasks.get(name := order.task if order else step.name)) is None:
                taken = (p for p in parts if isinstance(p.record, Record) and p.record.task == name)
            elif publishes(theirs) and reach(theirs).meets(reach(task)):
                claim = Claim(await self._areas(step, order, theirs, reader.source))
                taken = (p for p in parts if any(entry.key in claim for entry in p.owned))
            else:
                continue
            if part := next(taken, None):
                raise PeragoError(
                    f"{task.name} would replace {part.area}, where the earlier step "
                    f"{order.step if order else step.reference} owns files. It changed nothing. "
                    "Give each step files of its own, or force this one to take them over.",
                    code="parts_overlap",
                    terminal=True,
                )

    async def _areas(self, step: TaskRecord, order: MapOrder | None, task: Task, here: Source) -> list[Area]:
        try:
            if (given := wire.read_workspace(step.input)).location != here.location:
                return []
            if order is None:
                filled: Sequence[Filled | str] = [await self.fill_task(task.name, wire.read_params(step))]
            else:
                listing = Listing(here.repository, CommitId(given.ref or here.commit))
                fields = await order.matched(listing, task) if order.pattern else order.listed()
                filled = await self.fill_parts(order, fields)
        except TaskInputError:  # Then it has not run.
            return []
        return [area for each in filled if isinstance(each, Filled) and (area := each.places.area)]
