"""Where attempts get their folders."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.store import Entry
from perago_runtime.protocol.source import Source
from perago_runtime.settings import DEFAULT_CACHE_SIZE, Settings
from perago_runtime.threads import on_disk
from perago_runtime.workspace.cache.eviction import Cache
from perago_runtime.workspace.cache.layout import Root, family_of
from perago_runtime.workspace.cache.local_copies import Ending, Neighbours
from perago_runtime.workspace.cache.slot_in_use import Holding
from perago_runtime.workspace.disk import disk_errors
from perago_runtime.workspace.download import Filling
from perago_runtime.workspace.filled_folder import Folder
from perago_runtime.workspace.paths.encoding import LOCALE, UTF8
from perago_runtime.workspace.paths.keys import list_folder

_WAY_OUT = "Check that disk, or set PERAGO_WORKSPACE_ROOT to another."


class Folders:
    def __init__(self, root: Path, cache_size: int = DEFAULT_CACHE_SIZE, *, in_process: bool = True) -> None:
        """`in_process` says that code in this process will work in the folders, not a task's process."""
        self.spelling = LOCALE if in_process else UTF8
        self._root = Root(root.absolute())
        self._cache = Cache(self._root, cache_size)

    @classmethod
    def of(cls, settings: Settings, *, in_process: bool = False) -> Folders:
        """A worker's or a command's, whose functions run in processes of their own."""
        return cls(settings.workspace_root, settings.cache_size, in_process=in_process)

    async def tidy(self) -> None:
        """Check the root, remove the folders of dead processes, and bring the cache within its bound."""
        with disk_errors(self._root.path, _WAY_OUT):
            await on_disk(self._open)
            await on_disk(self._cache.trim)

    @asynccontextmanager
    async def filled(
        self,
        source: Source,
        spec: WorkspaceSpec,
        observer: Observer,
        params: object = None,
        *,
        entries: Mapping[str, Entry] | None = None,
        cached: bool = True,
    ) -> AsyncIterator[Folder]:
        """A folder of its own for one attempt, holding the spec's files as `source` has them.

        `entries`, by path, are to be there instead. Unless it is `cached`, those paths may be any.
        """
        async with AsyncExitStack() as ending:
            with observer.phase("download"), disk_errors(self._root.path, _WAY_OUT):
                filling = await self._fill(source, spec, entries, params, ending, cached)
            if entries != {}:
                _report(filling, observer)
            if entries is None and not filling.holding.records:
                observer.event("empty_input", location=str(source.location), prefix=spec.prefix)
            folder = Folder(filling, spec, self.spelling, observer)
            ending.push_async_callback(folder.close)
            yield folder

    async def _fill(
        self,
        source: Source,
        spec: WorkspaceSpec,
        given: Mapping[str, Entry] | None,
        params: object,
        ending: AsyncExitStack,
        cached: bool,
    ) -> Filling:
        repository, prefix = source.repository, spec.key_prefix
        family = family_of(repository.name, spec)
        neighbours = Neighbours(self._root, self._cache, repository.name, prefix, shares=cached)

        def hold() -> Holding:
            holding = Holding(self._root, self._cache, family, prefix, cached=cached)
            # Here, not by the caller, who would never get the result if it were cancelled meanwhile.
            ending.push_async_callback(on_disk, holding.give_back)
            return holding

        def hold_unless_others_end() -> Holding | Ending:
            self._open()
            return (neighbours.ending() if self._cache.limit and cached and given != {} else None) or hold()

        async def list_files() -> Mapping[str, Entry]:
            return (
                await list_folder(repository, source.commit, prefix, spec.area.selection)
                if given is None
                else given
            )

        # The disk is read while the store makes its listing.
        listing = asyncio.create_task(list_files())
        try:
            if not isinstance(found := await on_disk(hold_unless_others_end), Holding):
                await neighbours.let_end(found, await listing)
                found = await on_disk(hold)
            entries = {self.spelling.name(path): entry for path, entry in (await listing).items()}
            filling = Filling(found, neighbours, entries, params)
        finally:
            listing.cancel()
            await asyncio.gather(listing, return_exceptions=True)
        await filling.run(source, family)
        return filling

    def _open(self) -> None:
        self._root.prepare()
        self._root.clear_leftovers()


def _report(filling: Filling, observer: Observer) -> None:
    files, size = len(filling.downloads), sum(entry.size for entry in filling.downloads.values())
    observer.event(
        "downloaded",
        files=files,
        bytes=size,
        cached_files=len(filling.holding.records) - files,
        cached_bytes=sum(entry.size for entry in filling.entries.values()) - size,
    )
