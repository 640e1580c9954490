"""One call of a function: what it owns and reads, whether it is up to date, and storing what it made.

A task that runs alone is one part. A map has many.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.authoring.places.filling import Filled
from perago_runtime.errors import PeragoError
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import Entry, LocalFile, Repository, size_of
from perago_runtime.protocol.derived.inputs import Given, Reader
from perago_runtime.protocol.derived.record import (
    UNKNOWN,
    Record,
    Unreadable,
    contents,
    read_records,
    record_key,
)
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.publishing.message import counts
from perago_runtime.protocol.publishing.publish import Product
from perago_runtime.protocol.publishing.staging import Edits, Snapshot

NEW, INPUT_CHANGED = "new", "an input changed: "


@dataclass(frozen=True, slots=True)
class Made:
    edits: Edits
    """Against the input commit. A derived part's leave out the files that it made the same again."""
    result: Json


@dataclass(slots=True)
class Part:
    filled: Filled
    given: list[Given] = field(default_factory=list)
    owned: list[Entry] = field(default_factory=list)
    """Like the record, this is looked up only for a derived part."""
    record: Record | Unreadable | None = None

    @property
    def area(self) -> Area:
        assert self.filled.places.area is not None
        return self.filled.places.area

    def inputs(self) -> dict[str, str]:
        return {each.reading.name: each.digest for each in self.given}

    def why_stale(self, task: TaskOutline) -> list[str]:
        """Nothing if it is up to date."""
        if not isinstance(record := self.record, Record):
            return ["its record is damaged" if record else NEW]
        inputs = self.inputs()
        same = {name for name, found in inputs.items() if UNKNOWN != found == record.inputs.get(name)}
        changed = ", ".join(str(each.reading) for each in self.given if each.reading.name not in same)
        causes = {
            "the code changed": record.code != task.identity or record.inputs.keys() != inputs.keys(),
            "the params changed": record.params != self.filled.params,
            "its files were edited by hand": not UNKNOWN != record.files == contents(self.owned),
            f"{INPUT_CHANGED}{changed}": changed,
        }
        return [cause for cause, holds in causes.items() if holds]


def claim_of(areas: Sequence[Area], *, derived: bool) -> Claim:
    return Claim(areas, map(record_key, areas) if derived else ())


async def look_up(parts: Sequence[Part], reader: Reader, *, derived: bool, with_results: bool) -> None:
    """Fill in what the input commit has of each, with as few requests as can be."""
    await reader.load((each for part in parts for each in part.filled.places.inputs), derived=derived)
    shared = reader.all_given({each for part in parts for each in part.filled.places.inputs})
    for part in parts:
        part.given = [shared[each] for each in part.filled.places.inputs]
    if not derived:
        return
    listing, keys = reader.listing(), [record_key(part.area) for part in parts]
    await listing.load(start for part in parts for start in part.area.starts())
    await listing.peek(keys, or_list=True)
    entries = list(filter(None, map(listing.get, keys)))
    records = await read_records(listing, entries, with_results=with_results)
    owned = listing.of_each(part.area for part in parts)
    for part, key in zip(parts, keys, strict=True):
        part.owned, part.record = owned[part.area], records.get(key)
        if isinstance(part.record, Unreadable):
            part.record.refuse_if_newer()
    await listing.peek((key for part in parts if not part.owned for key in _above(part.area)), or_list=True)


def check_room(part: Part, reader: Reader, *, derived: bool) -> None:
    """Raise unless its inputs are there, and its folder can be one."""
    for each in part.given:
        each.require()
    for key in _above(part.area) if derived and not part.owned else ():
        if reader.listing().get(key):
            raise PeragoError(
                f"The prefix {part.area.prefix[:-1]!r} must be a folder, but {key!r} is a file. Remove that "
                "file, or own it with the folder above as the prefix, and its name in `include`.",
                code="unusable_key",
                terminal=True,
            )


def tell_of_strangers(parts: Sequence[Part], observer: Observer, *, damaged: Sequence[str] = ()) -> None:
    if damaged := [*(part.record.key for part in parts if isinstance(part.record, Unreadable)), *damaged]:
        observer.event("record_damaged", count=len(damaged), first=damaged[0])
    if theirs := [entry.key for part in parts if part.record is None for entry in part.owned]:
        observer.event("replacing", count=len(theirs), paths=", ".join(theirs[:10]))


async def derive(
    assignment: Assignment,
    task: TaskOutline,
    part: Part,
    reader: Reader,
    check: Callable[[], Awaitable[None]],
    make: Callable[[], Awaitable[Made]],
) -> Product:
    """The work of a derived task that runs alone. `check` raises if it must not replace what it owns."""
    assert reader.source is not None
    is_forced = assignment.wishes.forces(assignment.delivery.task.reference)
    why = "; ".join(part.why_stale(task)) or "forced" * is_forced
    if not why and isinstance(part.record, Record):
        assignment.observer.event("up_to_date")
        assignment.notes.update(kept=True, code=task.code)
        return Product(Edits(), part.record.result or {})
    for name in ("kept", "code"):
        assignment.notes.pop(name, None)
    assignment.observer.event("out_of_date", why=why)
    await check()
    tell_of_strangers([part], assignment.observer)
    made, base = await make(), reader.source.commit
    await assignment.reportable(made.result)
    if not made.edits and part.record == _record(task, part, made, {}, None):
        return Product(Edits(), made.result)
    scratch = assignment.scratch(reader.source.repository)
    with assignment.observer.phase("stage"):
        await store(scratch.repository, branch := await scratch.branch(base), task, [(part, made)])
        commit = await scratch.commit(branch)
    return Product(Snapshot(commit, base, counts(made.edits) or "record the same files"), made.result)


async def store(
    repository: Repository,
    branch: str,
    task: TaskOutline,
    work: Sequence[tuple[Part, Made]],
    map: str | None = None,
) -> None:
    """Put parts' files, and then their records, on a branch that starts at the input commit."""
    if deletes := [key for _, made in work for key in made.edits.deletes]:
        await repository.delete(branch, deletes)
    writes = {key: file for _, made in work for key, file in made.edits.writes.items()}
    checksums = await repository.upload(branch, writes) if writes else {}
    if task.is_derived and work:
        records = {record_key(part.area): _record(task, part, made, checksums, map) for part, made in work}
        await repository.upload(branch, {key: record.stored() for key, record in records.items()})


def _record(task: TaskOutline, part: Part, made: Made, checksums: dict[str, str], map: str | None) -> Record:
    gone = set(made.edits.deletes)
    files = {entry.key: entry for entry in part.owned if entry.key not in gone}
    for key, file in made.edits.writes.items():
        files[key] = Entry(
            key, size_of(file), checksums[key], isinstance(file, LocalFile) and file.executable
        )
    digests = task.identity, part.filled.params, part.inputs(), contents(files[key] for key in sorted(files))
    values, old = part.filled.values, part.record
    if map is None and isinstance(old, Record) and (old.task, old.params) == (task.name, part.filled.params):
        map, values = old.map, old.values | values  # Done again, it is still that map's.
    return Record(1, part.area, *digests, task.name, values, map, dict(made.result))


def _above(area: Area) -> list[str]:
    """The keys at which a file would stand in the way of its folder."""
    return [area.prefix[:at] for at, character in enumerate(area.prefix) if character == "/"]
