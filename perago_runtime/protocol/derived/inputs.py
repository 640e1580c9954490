"""Which commit each input comes from, and what is there."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property

from perago_runtime.authoring.places.templates import Reading
from perago_runtime.errors import TaskInputError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.orchestrator import NotYet, Run
from perago_runtime.ports.stamp import compact_json
from perago_runtime.ports.store import CommitId, Entry, Store
from perago_runtime.ports.wishes import Wishes
from perago_runtime.protocol.derived.listing import Listing
from perago_runtime.protocol.derived.record import contents
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.source import Source


@dataclass(frozen=True)
class Given:
    """An input as its commit has it."""

    reading: Reading
    repository: str
    commit: CommitId
    entries: list[Entry]

    @property
    def is_file(self) -> bool:
        return bool(self.entries) and self.entries[0].key == self.reading.path

    @cached_property
    def digest(self) -> str:
        """Of its contents, and of where it is from."""
        return contents(self.entries, str(self.reading), self.reading.include, self.reading.exclude)

    def require(self) -> None:
        if not self.entries and not self.reading.optional:
            narrowed = " that its globs let through" if self.reading.include or self.reading.exclude else ""
            raise TaskInputError(
                f"The input {self.reading.name!r} is {self.reading.path or '/'!r}, and {self.repository} has "
                f"nothing there{narrowed} at {short(self.commit)}. Put it there and start a new run, or let "
                "the parameter be None.",
                code="input_missing",
            )


class Reader:
    """Lists the commit that a task starts from, and those that are pinned for its inputs."""

    def __init__(self, store: Store, source: Source | None, pins: Mapping[str, str]) -> None:
        self._store, self.source, self.pins = store, source, pins
        self._listings: dict[tuple[str, CommitId], Listing] = {}

    def listing(self, pin: str | None = None) -> Listing:
        place = self.place(pin)
        if place not in self._listings:
            self._listings[place] = Listing(self._store.repository(place[0]), place[1])
        return self._listings[place]

    def place(self, pin: str | None) -> tuple[str, CommitId]:
        if pin is None:
            assert self.source is not None
            return self.source.location.repository, self.source.commit
        return repository_of(pin, self.source.location if self.source else None), CommitId(self.pins[pin])

    async def pin_today(self, readings: Iterable[Reading], own: Location | None) -> Reader:
        """Pin what is not pinned yet, and store nothing. For a command that only looks."""
        missing = {each.pin for each in readings if each.pin} - self.pins.keys()
        self.pins = {**self.pins, **await resolve_pins(self._store, missing, own)}
        return self

    async def load(self, readings: Iterable[Reading], *, derived: bool) -> None:
        by_pin: dict[str | None, set[Reading]] = defaultdict(set)
        for reading in readings:
            by_pin[reading.pin].add(reading)
        for pin, some in by_pin.items():
            listing = self.listing(pin)
            # Of an address it is enough to know that something is there, unless its contents are recorded.
            addresses = {e for e in some if e.as_address and listing.repository.address(listing.commit, "")}
            peeked = {e for e in addresses if not (derived or e.include or e.exclude or not e.path)}
            starts = [start for each in some - peeked for start in each.folder.starts()]
            await listing.load(starts)
            await listing.peek(each.folder.prefix for each in peeked)
            no_folders = [each for each in some if not listing.has(each.folder.prefix)]
            await listing.peek(each.path for each in no_folders if each in peeked)
            await listing.peek((each.path for each in no_folders if each not in peeked), or_list=True)

    def given(self, reading: Reading) -> Given:
        return self.all_given([reading])[reading]

    def all_given(self, readings: Collection[Reading]) -> dict[Reading, Given]:
        found = {}
        for pin in {each.pin for each in readings}:
            listing, some = self.listing(pin), [each for each in readings if each.pin == pin]
            folders = listing.of_each(each.folder for each in some)
            for each in some:
                entries = folders[each.folder] or list(filter(None, [listing.get(each.path)]))
                found[each] = Given(each, *self.place(pin), entries)
        return found


async def pins_for(
    assignment: Assignment, readings: Iterable[Reading], own: Location | None
) -> dict[str, str]:
    """A run has one commit for each name. A new pin is stored before any work rests on it."""
    names = {each.pin for each in readings if each.pin}
    pins = pins_of(assignment.run)
    if names - pins.keys() and not assignment.delivery.task.retry_of:  # A retry has just read the whole run.
        pins = pins_of(await assignment.permit.check(whole=True))
    if missing := names - pins.keys():
        fresh = await resolve_pins(assignment.services.store, missing, own)
        assignment.notes["pins"] = {**assignment.notes.get("pins", {}), **fresh}
        raise NotYet(0)
    return {name: pins[name] for name in names}


def pins_of(run: Run) -> dict[str, str]:
    """The earliest counts."""
    pins: dict[str, str] = {}
    for task in sorted(run.tasks, key=lambda task: -task.sequence):
        pins |= task.notes.get("pins", {})
    return pins | dict(Wishes.of(run).pins)


async def resolve_pins(store: Store, names: Collection[str], own: Location | None) -> dict[str, str]:
    async def resolve(name: str) -> str:
        repository = store.repository(repository_of(name, own))
        if "@" in name:
            return (await repository.resolve(name.partition("@")[2])).id
        return await repository.head(Location.parse(name).branch)

    return dict(zip(sorted(names), await side_by_side(resolve, sorted(names)), strict=True))


def stamped_inputs(readings: Collection[Reading], pins: Mapping[str, str]) -> str | None:
    """For a stamp. An input that names no commit is from the stamp's `input_ref`."""
    rows = [asdict(each) | {"commit": pins.get(each.pin or "")} for each in readings]
    return (
        compact_json([{key: value for key, value in row.items() if value} for row in rows]) if rows else None
    )


def inputs_in(stamped: str | None) -> list[tuple[Reading, str | None]]:
    """The reverse."""
    found = []
    for row in json.loads(stamped or "[]"):
        globs = (tuple(row.get(name, ())) for name in ("include", "exclude"))
        reading = Reading(
            row["name"], row.get("path", ""), row.get("on"), row.get("ref"), next(globs), next(globs)
        )
        found.append((reading, row.get("commit")))
    return found


def repository_of(pin: str, own: Location | None) -> str:
    return pin.partition("@")[0].partition("/")[0] or (own.repository if own else "")
