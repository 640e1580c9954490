"""A branch's history, in Python."""

from __future__ import annotations

import weakref
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing

from perago_runtime.backends.choose import Backends
from perago_runtime.execution.bridge import Bridge
from perago_runtime.ports.names import Location
from perago_runtime.settings import Settings, load_settings
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.upkeep.history import HistoryEntry, read_history


def history(location: str) -> Iterator[HistoryEntry]:
    """The commits of `repository/branch`, newest first, each with what became of it.

    Commits are fetched as they are asked for, so stopping early is cheap. The attributes are the keys
    of `perago log --json`.
    """
    return _Blocking(_entries(Location.parse(location), load_settings()))


class _Blocking(Iterator[HistoryEntry]):
    def __init__(self, entries: AsyncGenerator[HistoryEntry, None]) -> None:
        self._entries = entries
        self._bridge = Bridge()
        # For an iterator that is dropped half read. At exit too, this runs while threads still do.
        self._close = weakref.finalize(self, _close, entries, self._bridge)

    def __next__(self) -> HistoryEntry:
        if self._close.alive and (entry := self._bridge.call(anext(self._entries, None))):
            return entry
        self._close()
        raise StopIteration


def _close(entries: AsyncGenerator[HistoryEntry, None], bridge: Bridge) -> None:
    with bridge:
        bridge.call(entries.aclose())


async def _entries(location: Location, settings: Settings) -> AsyncGenerator[HistoryEntry, None]:
    async with Backends(settings) as backends:
        repository = backends.repository(location.repository)
        head = await repository.head(location.branch)
        orchestrator = backends.orchestrator_for(location.repository)
        async with aclosing(read_history(repository, head, orchestrator, LogObserver())) as entries:
            async for entry in entries:
                yield entry
