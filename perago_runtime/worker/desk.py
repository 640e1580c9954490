"""Laying out a call's folder and inputs on the disk, and finding what the call made there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TypeAlias

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.authoring.places.area import Area
from perago_runtime.errors import PeragoError
from perago_runtime.execution.call import FunctionFailed
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import CommitId, Entry, Store
from perago_runtime.protocol.derived.inputs import Given
from perago_runtime.protocol.derived.part import Made, Part
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.workspace.changes.sameness import differing
from perago_runtime.workspace.filled_folder import Folder
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.paths.keys import check_entries
from perago_runtime.workspace.tray import Tray

Call: TypeAlias = Callable[[str | None, dict[str, str | None]], Awaitable[Json]]
"""Calls the function with a folder and inputs."""

SLIGHT_BYTES = 256 * 1024
"""A part's own input of this size is fetched with its batch's others, which is quicker than the cache."""
_PLAIN = WorkspaceSpec.model_construct()


class Desk:
    """Its folders last until `cleanup` unwinds."""

    def __init__(
        self,
        task: TaskOutline,
        folders: Folders,
        store: Store,
        source: Source | None,
        observer: Observer,
        cleanup: AsyncExitStack,
    ) -> None:
        self._task, self._folders, self._store, self._source = task, folders, store, source
        self._observer, self._cleanup = observer, cleanup
        self._tray: Tray | None = None
        self._fetched: dict[int, tuple[Folder, str]] = {}
        """By the id of a `Given`, a folder that holds it, and where."""
        self._held: dict[str, tuple[Given, Folder, AsyncExitStack]] = {}
        """By parameter, the input of the call before."""
        self.path: Path | None = None
        """The folder of the latest call."""
        cleanup.push_async_callback(self._let_go)

    async def prepare(self, parts: Sequence[Part]) -> None:
        """For many calls: fetch their slight inputs together, and give derived ones a tray."""
        by_commit: dict[tuple[str, CommitId], dict[int, dict[str, Entry]]] = defaultdict(dict)
        for given in (each for part in parts for each in part.given if each.entries):
            if sum(entry.size for entry in given.entries) <= SLIGHT_BYTES and not self._address(given):
                with suppress(PeragoError):  # It is that part's failure, when its turn comes.
                    by_commit[given.repository, given.commit][id(given)] = await _paths(given)
        for place, inputs in by_commit.items():
            entries = {
                f"{at}/{path}": e for at, paths in enumerate(inputs.values()) for path, e in paths.items()
            }
            with suppress(_OfOnePart):
                folder = await self._uncached(self._source_at(*place), entries)
                self._fetched |= {key: (folder, f"{folder.path}/{at}") for at, key in enumerate(inputs)}
        if self._source and self._task.workspace and self._task.is_derived:
            folder = await self._uncached(self._source, {})
            self._tray = Tray(folder, self._task.workspace, self._folders.spelling, self._observer)

    async def make(self, part: Part, params: object, call: Call) -> Made:
        for each in part.given:
            each.require()
        inputs = {each.reading.name: await self._input(each) for each in part.given}
        folder, self.path = await self._folder(part, params)
        try:
            result = await call(str(self.path) if self.path else None, inputs)
        except FunctionFailed as failure:
            if folder:
                folder.review_failure(failure.reason)
            raise
        for _, held, _ in self._held.values():
            await held.check()
        if folder is None or self.path is None:
            return Made(Edits(), result)
        folder.review(result)
        if not self._task.publishes:
            await folder.check()
            return Made(Edits(), result)
        with self._observer.phase("compare"):
            edits = await (self._tray.collect(self.path, part.area) if self._tray else folder.changes())
            if self._source and self._task.is_derived:
                gone = [entry.key for entry in part.owned if entry.key not in edits.writes]
                edits = Edits(await differing(edits.writes, part.owned, self._source), gone)
        return Made(edits, result)

    async def check(self) -> None:
        """Raise if what `prepare` laid out was disturbed."""
        for folder in {
            *(folder for folder, _ in self._fetched.values()),
            *([self._tray.folder] if self._tray else []),
        }:
            await folder.check()

    async def _folder(self, part: Part, params: object) -> tuple[Folder | None, Path | None]:
        spec, area = self._task.workspace, part.filled.places.area
        if self._tray:
            return self._tray.folder, self._tray.new()
        if not (spec and area and self._source):
            return None, None
        filled = self._folders.filled(
            self._source, spec.at(area), self._observer, params, entries={} if spec.derived else None
        )
        folder = await self._cleanup.enter_async_context(filled)
        return folder, folder.path

    async def _input(self, given: Given) -> str | None:
        if not given.entries:
            return None
        if address := self._address(given):
            return address
        root = self._fetched[id(given)][1] if id(given) in self._fetched else (await self._cached(given)).path
        name = self._folders.spelling.name(given.reading.path.rpartition("/")[2])
        return f"{root}/{name}" if given.is_file else str(root)

    async def _cached(self, given: Given) -> Folder:
        """Parts that share an input share its folder too, for as long as none of them touches it."""
        name = given.reading.name
        if name in self._held:
            earlier, folder, ending = self._held[name]
            if earlier.reading == given.reading and await folder.is_untouched():
                return folder
            del self._held[name]
            await ending.aclose()
        source, area = self._source_at(given.repository, given.commit), _area(given)
        filled = self._folders.filled(source, _PLAIN.at(area), self._observer, entries=await _paths(given))
        folder = await (ending := AsyncExitStack()).enter_async_context(filled)
        self._held[name] = given, folder, ending
        return folder

    async def _uncached(self, source: Source, entries: dict[str, Entry]) -> Folder:
        filled = self._folders.filled(source, _PLAIN, self._observer, entries=entries, cached=False)
        try:
            return await self._cleanup.enter_async_context(filled)
        except PeragoError as error:
            if entries and error.terminal:  # Such as an object that is gone. Each is then fetched by itself.
                raise _OfOnePart from error
            raise

    def _address(self, given: Given) -> str | None:
        repository = self._store.repository(given.repository)
        return repository.address(given.commit, given.reading.path) if given.reading.as_address else None

    def _source_at(self, repository: str, commit: CommitId) -> Source:
        branch = self._source.location.branch if self._source else "main"
        return Source(self._store.repository(repository), Location(repository, branch), commit)

    async def _let_go(self) -> None:
        for _, _, ending in self._held.values():
            await ending.aclose()


class _OfOnePart(Exception):
    """One part's input cannot be had, which must not fail the others."""


def _area(given: Given) -> Area:
    return Area.at(given.reading.path) if given.is_file else given.reading.folder


async def _paths(given: Given) -> dict[str, Entry]:
    prefix = _area(given).prefix
    paths = {entry.key.removeprefix(prefix): entry for entry in given.entries}
    await check_entries(paths, prefix)
    return paths
