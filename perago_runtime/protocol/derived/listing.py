"""A commit's objects, listed once for any number of areas."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing

from perago_runtime.authoring.places.area import Area, few_starts
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, Entry, Repository

MAX_ENTRIES = 2_000_000


class Listing:
    def __init__(self, repository: Repository, commit: CommitId) -> None:
        self.repository, self.commit = repository, commit
        self._entries: dict[str, Entry] = {}
        self._keys: list[str] = []
        self._whole: tuple[str, ...] = ()
        self._peeked: set[str] = set()

    async def load(self, starts: Iterable[str] = (), *, first_of: Iterable[str] = ()) -> None:
        """All objects under some key prefixes, and at least the first under others."""
        wanted = {start for start in starts if not start.startswith(self._whole)}
        peeks = {start for start in first_of if not start.startswith(self._whole)} - self._peeked
        if len(peeks) > 8:
            wanted, peeks = wanted | peeks, set()
        whole = tuple(few_starts(wanted))
        jobs = [(start, True) for start in whole] + [
            (s, False) for s in sorted(peeks) if not s.startswith(whole)
        ]
        await side_by_side(lambda job: self._list(*job), jobs)
        self._peeked |= peeks
        if len(self._keys) != len(self._entries):
            self._keys = sorted(self._entries)

    def get(self, key: str) -> Entry | None:
        return self._entries.get(key)

    def under(self, start: str) -> list[Entry]:
        found, at = [], bisect_left(self._keys, start)
        while at < len(self._keys) and self._keys[at].startswith(start):
            found.append(self._entries[self._keys[at]])
            at += 1
        return found

    def of(self, area: Area) -> list[Entry]:
        """In the order of their keys."""
        found = {entry.key: entry for start in area.starts() for entry in self.under(start)}
        return [found[key] for key in sorted(found) if key in area]

    async def _list(self, start: str, whole: bool) -> None:
        async with aclosing(self.stream(start)) as entries:
            async for _ in entries:
                if not whole:
                    return

    async def stream(self, start: str) -> AsyncGenerator[Entry, None]:
        """For a caller who may want to stop. `under` and `of` have these objects after the next `load`."""
        async with aclosing(self.repository.entries(self.commit, start)) as entries:
            async for entry in entries:
                self._entries[entry.key] = entry
                yield entry
                if len(self._entries) > MAX_ENTRIES:
                    raise PeragoError(
                        f"With {self.repository.name}/{start}, this step reads and owns more than "
                        f"{MAX_ENTRIES:,} files. Split it into several, or pack small files together.",
                        code="too_many_files",
                        terminal=True,
                    )
        self._whole += (start,)
