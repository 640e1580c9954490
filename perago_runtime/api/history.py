"""A branch's history, in Python."""

from __future__ import annotations

import weakref
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from functools import cached_property

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.settings import Settings, load_settings
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.threads import SideLoop
from perago_runtime.upkeep.history import HistoryEntry, read_history


def history(location: str) -> Iterator[HistoryEntry]:
    """The commits of `repository/branch`, newest first, each with what became of it.

    Commits are fetched as they are asked for, so stopping early is cheap. The attributes are the keys
    of `perago log --json`.
    """
    return _Blocking(_entries(Location.parse(location), load_settings()))


class _Blocking(Iterator[HistoryEntry]):
    def __init__(self, entries: AsyncGenerator[HistoryEntry, None]) -> None:
        self._entries, self._loop = entries, SideLoop()

    @cached_property
    def _close(self) -> weakref.finalize[..., _Blocking]:
        """For an iterator that is dropped half read. At exit too, this runs while threads still do."""
        return weakref.finalize(self, _close, self._entries, self._loop)

    def __next__(self) -> HistoryEntry:
        if self._close.alive and (entry := self._loop.call(anext(self._entries, None))):
            return entry
        self._close()
        raise StopIteration


def _close(entries: AsyncGenerator[HistoryEntry, None], loop: SideLoop) -> None:
    with loop:
        loop.call(entries.aclose())


async def _entries(location: Location, settings: Settings) -> AsyncGenerator[HistoryEntry, None]:
    async with Backends(settings) as backends:
        repository = backends.repository(location.repository)
        head = await repository.head(location.branch)
        orchestrator = backends.orchestrator_for(location.repository)
        async with aclosing(read_history(repository, head, orchestrator, LogObserver())) as entries:
            async for entry in entries:
                yield entry
