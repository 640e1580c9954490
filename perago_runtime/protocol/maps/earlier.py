"""Keeping a derived step off the files of its run's earlier steps, where the compiler could not know them."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.authoring.places.filling import Filled
from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports import wire
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import OPEN_TASK, Json, TaskRecord
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.private_branches import PrivateBranch
from perago_runtime.ports.store import CommitId
from perago_runtime.protocol.derived.listing import Listing
from perago_runtime.protocol.derived.part import Part, claim_of
from perago_runtime.protocol.derived.record import Record, contents
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.order import MapOrder, is_a_lead
from perago_runtime.protocol.maps.plan import Fill
from perago_runtime.protocol.source import Source

_ITERATION = re.compile(r"__\d+$")
"""What Conductor adds to a reference in a loop."""


@dataclass(frozen=True, slots=True)
class EarlierSteps:
    assignment: Assignment
    task: TaskOutline
    others: Mapping[str, TaskOutline]
    """The tasks that this worker has. Another one's files are known only by their records."""
    fill_task: Callable[[str, Json], Awaitable[Filled]]
    fill_parts: Fill
    _known: dict[str, list[Area]] = field(default_factory=dict)

    async def check(self, parts: Sequence[Part], here: Source | None) -> None:
        """Raise if running these parts would replace files of theirs."""
        parts = [part for part in parts if part.owned and not self._has_left(part)]
        if not (parts and here) or self.assignment.wishes.forces(self.assignment.delivery.task.reference):
            return
        async for step, name, areas in self._owners(here):
            if areas is None:
                taken = (p for p in parts if isinstance(p.record, Record) and p.record.task == name)
            else:
                claim = Claim(areas)
                taken = (p for p in parts if any(entry.key in claim for entry in p.owned))
            if part := next(taken, None):
                raise PeragoError(
                    f"{self.task.name} would replace {part.area}, where the earlier step {step} owns files. "
                    "It changed nothing. Give each step files of its own, or force this one to take them "
                    "over.",
                    code="parts_overlap",
                    terminal=True,
                )

    async def claim(self, here: Source) -> Claim:
        """Their files and records, which are not this step's to remove."""
        return claim_of(
            [area async for *_, areas in self._owners(here) for area in areas or ()], derived=True
        )

    def _has_left(self, part: Part) -> bool:
        """Whether its files are just as this very call made them, so that nobody else's would go."""
        ours, record = (self.task.name, part.filled.params, contents(part.owned)), part.record
        return isinstance(record, Record) and (record.task, record.params, record.files) == ours

    async def _owners(self, here: Source) -> AsyncIterator[tuple[str, str, list[Area] | None]]:
        """Each step that could own what ours does, its task's name, and its areas if they can be known."""
        ours = self.assignment.delivery.task
        for step in self.assignment.run.tasks:
            is_other = _ITERATION.sub("", step.reference) != _ITERATION.sub("", ours.reference)
            may_have_run = step.status in {"COMPLETED", *OPEN_TASK}  # Our record of it may be an old one.
            if not (is_other and may_have_run and "workspace" in if_readable(step.input)):
                continue
            order = MapOrder.model_validate(wire.read_params(step)) if is_a_lead(step) else None
            label, name = (order.step, order.task) if order else (step.reference, step.name)
            if (task := self.others.get(name)) is None:
                yield label, name, None
            elif task.publishes and task.reach.meets(self.task.reach):
                with suppress(TaskInputError):  # Then it cannot have run.
                    if step.id not in self._known:
                        self._known[step.id] = await self._areas(step, order, task, here)
                    yield label, name, self._known[step.id]

    async def _areas(
        self, step: TaskRecord, order: MapOrder | None, task: TaskOutline, here: Source
    ) -> list[Area]:
        if not _may_meet((given := wire.read_workspace(step.input)).location, here.location):
            return []
        if order is None:
            filled: Sequence[Filled | str] = [await self.fill_task(task.name, wire.read_params(step))]
        else:
            listing = Listing(here.repository, CommitId(given.ref or here.commit))
            fields = await order.matched(listing, task) if order.pattern else order.listed()
            filled = await self.fill_parts(order, fields)
        return [area for each in filled if isinstance(each, Filled) and (area := each.places.area)]


def _may_meet(one: Location, other: Location) -> bool:
    """An atomic child works on a private branch, and its files come to its parent's."""
    is_private = any(PrivateBranch.parse(each.branch) for each in (one, other))
    return one == other or (is_private and one.repository == other.repository)
