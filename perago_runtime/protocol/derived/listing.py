"""A commit's objects, listed once for any number of areas."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing

from perago_runtime.authoring.places.area import FEW, Area, Claim, few_starts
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

    async def load(self, starts: Iterable[str]) -> None:
        """All objects under some key prefixes."""
        await self._list(
            few_starts(start for start in starts if not start.startswith(self._whole)), whole=True
        )

    async def peek(self, starts: Iterable[str], *, or_list: bool = False) -> None:
        """At least the first under each. With `or_list`, many that lie side by side are listed in one go."""
        wanted = sorted({start for start in starts if not start.startswith(self._whole)} - self._peeked)
        self._peeked.update(wanted)
        if or_list and len(wanted) > FEW:
            # A folder above others may hold far more than they do.
            folders = {start[:at] for start in wanted for at, each in enumerate(start) if each == "/"}
            singly = folders.intersection(wanted)
            await self.load(set(wanted) - singly)
            wanted = [start for start in singly if not start.startswith(self._whole)]
        await self._list(wanted, whole=False)

    def get(self, key: str) -> Entry | None:
        return self._entries.get(key)

    def has(self, start: str) -> bool:
        at = bisect_left(self._keys, start)
        return at < len(self._keys) and self._keys[at].startswith(start)

    def under(self, start: str) -> list[Entry]:
        found, at = [], bisect_left(self._keys, start)
        while at < len(self._keys) and self._keys[at].startswith(start):
            found.append(self._entries[self._keys[at]])
            at += 1
        return found

    def of(self, area: Area) -> list[Entry]:
        """In the order of their keys."""
        return self.of_each([area])[area]

    def of_each(self, areas: Iterable[Area]) -> dict[Area, list[Entry]]:
        """In one pass, since many areas may lie in one folder."""
        claim = Claim(areas)
        found: dict[Area, list[Entry]] = {area: [] for area in claim.areas}
        for entry in (entry for start in claim.starts() for entry in self.under(start)):
            for area in claim.areas_with(entry.key):
                found[area].append(entry)
        return found

    async def _list(self, starts: Sequence[str], *, whole: bool) -> None:
        async def read(start: str) -> None:
            async with aclosing(self.stream(start)) as entries:
                async for _ in entries:
                    if not whole:
                        return

        await side_by_side(read, starts)
        if len(self._keys) != len(self._entries):
            self._keys = sorted(self._entries)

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
