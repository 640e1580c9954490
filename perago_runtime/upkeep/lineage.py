"""Where a file came from: the commit that made it, and the same for that commit's inputs. All from stamps."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing
from dataclasses import dataclass, field
from datetime import UTC, datetime

from perago_runtime.authoring.places.area import Area, few_starts
from perago_runtime.authoring.places.templates import Places, Reading
from perago_runtime.errors import NotFound, Unauthorized
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.stamp import Stamp, read_stamp
from perago_runtime.ports.store import Commit, CommitId, Repository, Store
from perago_runtime.protocol.derived.inputs import inputs_in, repository_of
from perago_runtime.protocol.derived.listing import Listing
from perago_runtime.protocol.derived.record import Record, records_in, records_under
from perago_runtime.protocol.maps.stored import read_plan

SHOWN = 8
"""Of the commits and parts that made one folder, the newest."""
MOST = 200
"""In one answer."""
AS_ABOVE = "as above"


@dataclass(frozen=True, slots=True)
class Origin:
    """Who made some files. The fields after `created` are None unless a task did."""

    commit: str
    files: list[str]
    """The first few."""
    file_count: int
    message: str
    committer: str
    created: datetime
    published_in: str | None = None
    """An atomic run's one commit, of which `commit` was a step."""
    task: str | None = None
    workflow: str | None = None
    workflow_id: str | None = None
    code: str | None = None
    params_sha256: str | None = None
    part: dict[str, str] | None = None
    input_ref: str | None = None
    inputs: list[Lineage] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Lineage:
    """Of a file or a folder, as one commit has it."""

    name: str | None
    """The parameter that was given it."""
    repository: str
    path: str
    ref: str | None
    origins: list[Origin] = field(default_factory=list)
    more_files: int = 0
    """How many files are left that other commits or parts made."""
    remark: str | None = None


async def lineage(store: Store, location: Location, commit: CommitId, path: str) -> Lineage:
    found = await _Tracer(store).follow(None, location.repository, commit, Reading("", path.strip("/")))
    if not found.origins:
        raise NotFound(
            f"{location} has no file or folder {path!r} at {short(commit)}. Give its path from the root."
        )
    return found


class _Tracer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._listings: dict[tuple[str, str], Listing] = {}
        self._followed: set[object] = set()
        self._count = 0

    async def follow(self, name: str | None, repository: str, commit: CommitId, reading: Reading) -> Lineage:
        head = name, repository, reading.path or "/", commit
        if (place := (repository, commit, reading.area)) in self._followed or self._count >= MOST:
            return Lineage(*head, remark=AS_ABOVE if place in self._followed else "not followed any further")
        self._followed.add(place)
        listing = self._listing(repository, commit)
        await listing.load(reading.folder.starts())
        await listing.peek([reading.path])
        keys = {entry.key for entry in listing.of(reading.area)}
        origins: list[Origin] = []
        async with aclosing(_makers(listing.repository, commit, keys)) as makers:
            async for maker, made, published_in in makers:
                while made and len(origins) < SHOWN:
                    origins.append(await self._origin(listing.repository, maker, made, published_in))
                if len(origins) == SHOWN:
                    break
        more = len(keys) - sum(origin.file_count for origin in origins)
        return Lineage(*head, origins, more, None if keys else "nothing was there")

    async def _origin(
        self, repository: Repository, commit: Commit, keys: set[str], published_in: str | None
    ) -> Origin:
        """Of all these files, or of the first part's. They are taken out of `keys`."""
        self._count += 1
        stamp, area, part = read_stamp(commit.metadata), None, None
        if isinstance(stamp, Stamp) and stamp.parts:
            area, part = await self._part(repository, commit, stamp.parts, min(keys))
        files = sorted(key for key in keys if area is None or key in area)
        keys.difference_update(files)
        created = datetime.fromtimestamp(commit.created, UTC)
        facts = commit.id, files[:3], len(files), commit.message.partition("\n")[0], commit.committer, created
        if not isinstance(stamp, Stamp) or stamp.kind != "publish":
            return Origin(*facts, published_in)
        inputs = [await self._input(repository, stamp, *each, part or {}) for each in inputs_in(stamp.inputs)]
        made_by = stamp.task, stamp.workflow, stamp.workflow_id, stamp.code, stamp.params_sha256
        return Origin(*facts, published_in, *made_by, part, stamp.input_ref, inputs)

    async def _input(
        self, own: Repository, stamp: Stamp, declared: Reading, pinned: str | None, values: dict[str, str]
    ) -> Lineage:
        (reading,) = (places := Places(None, (declared,)).filled(values)).inputs
        repository = repository_of(reading.pin or "", Location(own.name, "main"))
        commit = pinned if reading.pin else stamp.input_ref
        if commit is None or (stamp.parts and not values and places.fields()):
            return Lineage(reading.name, repository, reading.path, commit, remark="the map's plan is gone")
        try:
            return await self.follow(reading.name, repository, CommitId(commit), reading)
        except (NotFound, Unauthorized) as error:
            return Lineage(reading.name, repository, reading.path, commit, remark=error.reason)

    async def _part(
        self, repository: Repository, commit: Commit, plan: str, key: str
    ) -> tuple[Area | None, dict[str, str] | None]:
        """A record lasts as long as its commit. A plan lasts only until the store collects it."""
        listing = self._listing(repository.name, commit.id)
        for folder in sorted(
            {key[: at + 1] for at, each in enumerate(key) if each == "/"} | {""}, reverse=True
        ):
            for record in await records_under(listing, records_in(folder)):
                if isinstance(record, Record) and key in record.owns:
                    return record.owns, record.values
        stored = await read_plan(repository, plan)
        parts = (part for part in (stored.todo.values() if stored else ()) if part.area and key in part.area)
        return next(((part.area, part.values) for part in parts), (None, None))

    def _listing(self, repository: str, commit: CommitId) -> Listing:
        return self._listings.setdefault(
            (repository, commit), Listing(self._store.repository(repository), commit)
        )


async def _makers(
    repository: Repository, start: CommitId, keys: Collection[str], published_in: str | None = None
) -> AsyncGenerator[tuple[Commit, set[str], str | None], None]:
    """The commits that last changed these keys, newest first, each with its keys."""
    left, starts = set(keys), few_starts(keys)

    async def changed(old: CommitId, new: CommitId) -> set[str]:
        return {d.key for each in starts async for d in repository.diff(old, new, each)} & left

    async with aclosing(_touching(repository, start, starts)) as commits:
        while left and (commit := await anext(commits, None)):
            made = await changed(commit.parents[0], commit.id) if commit.parents else set(left)
            stamp = read_stamp(commit.metadata)
            work = CommitId(stamp.work) if isinstance(stamp, Stamp) and stamp.work else None
            # An atomic run's commit, like a merge, only brings in what other commits made.
            side = work or next(iter(commit.parents[1:]), None)
            brought = made - await changed(side, commit.id) if side and made else set()
            left -= made
            if made - brought:
                yield commit, made - brought, published_in
            if side and brought:
                async with aclosing(
                    _makers(repository, side, brought, commit.id if work else published_in)
                ) as inner:
                    async for each in inner:
                        yield each


async def _touching(
    repository: Repository, start: CommitId, starts: list[str]
) -> AsyncGenerator[Commit, None]:
    """At least those of a branch's commits that changed something there."""
    page: list[Commit] = []
    size = 20
    async with aclosing(repository.log(start)) as log:
        async for commit in log:
            page.append(commit)
            if len(page) == size or not commit.parents:
                found = {id for each in starts if each for id in await repository.touching(page, each)}
                for each in page:
                    if each.id in found or len(each.parents) != 1 or "" in starts:
                        yield each
                page, size = [], 1000
