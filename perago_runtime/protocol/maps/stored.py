"""A map's plan in the store: a commit on no branch, which the lead and its batches read by its id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from perago_runtime.authoring.places.area import RECORDS
from perago_runtime.errors import NotFound, PeragoError, Rejected
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import CommitId, Entry, Repository
from perago_runtime.protocol.derived.record import Record
from perago_runtime.protocol.maps.notes import Document
from perago_runtime.protocol.maps.plan import Plan, Survey
from perago_runtime.protocol.publishing.scratch import Scratch

_FOLDER = f"{RECORDS}plan/"
_LONGEST = 2**31
_FEW = 16
"""A part's listing goes into the plan if it has no more objects. Otherwise its batch lists it."""


class Ticket(Document):
    """What a batch is told of one part."""

    fields: dict[str, Any] | None = None
    """For a pattern. A list's are in the lead's input."""
    fingerprint: str
    inputs: dict[str, list[Entry]] = {}
    owned: list[Entry] | None = None
    record: Record | None = None
    """For a list, where a map over a pattern has made the part before. It is without its result."""


class Tickets(Document):
    parts: dict[int, Ticket]
    pins: dict[str, str] = {}
    map: str | None = None


def tickets(found: Survey, task: TaskOutline, parts: Sequence[int], *, with_fields: bool) -> Tickets:
    def ticket(at: int) -> Ticket:
        part = found.parts[at]
        own = (each for each in part.given if each.reading not in task.places.inputs)
        old = part.record if not with_fields and isinstance(part.record, Record) and part.record.map else None
        return Ticket.model_construct(
            record=old and replace(old, result=None),
            fields=found.fields[at] if with_fields else None,
            fingerprint=found.plan.todo[at].fingerprint,
            inputs={each.reading.name: each.entries for each in own if len(each.entries) <= _FEW},
            owned=part.owned if len(part.owned) <= _FEW else None,
        )

    return Tickets.model_construct(
        parts={at: ticket(at) for at in parts}, pins=found.plan.pins, map=found.plan.map
    )


async def store_plan(scratch: Scratch, base: CommitId, plan: Plan, batches: Sequence[bytes]) -> CommitId:
    files = {f"{_FOLDER}{number}.json": batch for number, batch in enumerate(batches)}
    branch = await scratch.branch(base)
    await scratch.repository.upload(branch, {f"{_FOLDER}all.json": plan.model_dump_json().encode(), **files})
    return await scratch.commit(branch)


async def read_plan(repository: Repository, commit: str) -> Plan | None:
    """None once the store has collected it."""
    try:
        text = await repository.read(CommitId(commit), f"{_FOLDER}all.json", limit=_LONGEST)
    except (NotFound, Rejected) as error:
        if error.terminal:
            return None
        raise
    try:
        return Plan.model_validate_json(text)
    except ValueError:
        raise PeragoError(
            "A map's plan was written by a newer release. Upgrade perago-runtime.", code="unknown_format"
        ) from None


async def read_tickets(repository: Repository, commit: str, number: int) -> Tickets:
    return Tickets.model_validate_json(
        await repository.read(CommitId(commit), f"{_FOLDER}{number}.json", limit=_LONGEST)
    )
