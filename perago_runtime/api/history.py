"""A branch's history, in Python."""

from __future__ import annotations

import sys
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing

from perago_runtime.api.bridge import Bridge
from perago_runtime.backends.choose import Backends
from perago_runtime.protocol.history import HistoryEntry, read_history
from perago_runtime.protocol.names import Location
from perago_runtime.settings import Settings, load_settings
from perago_runtime.worker.logs import LogObserver


def history(location: str) -> Iterator[HistoryEntry]:
    """The commits of `repository/branch`, newest first, each with what became of it.

    Commits are fetched as they are asked for, so stopping early is cheap. The attributes are the keys
    of `perago log --json`.
    """
    return _iterate(_entries(Location.parse(location), load_settings()))


def _iterate(entries: AsyncGenerator[HistoryEntry, None]) -> Iterator[HistoryEntry]:
    bridge = Bridge()
    try:
        while entry := bridge.call(anext(entries, None)):
            yield entry
    finally:
        # An iterator that was left half read ends with the interpreter, when threads no longer run.
        if not sys.is_finalizing():
            bridge.close()


async def _entries(location: Location, settings: Settings) -> AsyncGenerator[HistoryEntry, None]:
    async with Backends(settings) as backends:
        repository = backends.repository(location.repository)
        head = await repository.head(location.branch)
        orchestrator = backends.orchestrator_for(location.repository)
        async with aclosing(read_history(repository, head, orchestrator, LogObserver())) as entries:
            async for entry in entries:
                yield entry
