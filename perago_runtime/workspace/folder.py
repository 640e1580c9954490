"""A task's folder once it is filled: finding what changed, and remembering what was uploaded."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.store import Entry
from perago_runtime.workspace.disk import Status, disk_errors
from perago_runtime.workspace.holding import Holding
from perago_runtime.workspace.keys import listed
from perago_runtime.workspace.manifest import Record
from perago_runtime.workspace.neighbours import announce
from perago_runtime.workspace.reading import digest, size_of
from perago_runtime.workspace.scan import scan
from perago_runtime.workspace.selection import Selection
from perago_runtime.workspace.threads import heed_cancellation, on_disk

_LARGE = 4 * 1024 * 1024
"""Files from this size are hashed during their upload. Smaller ones would take the GIL from it."""


class Folder:
    def __init__(
        self,
        holding: Holding,
        entries: Mapping[str, Entry],
        selection: Selection,
        observer: Observer,
        *,
        settled: bool,
    ) -> None:
        self.path = holding.slot.files
        self._holding = holding
        self._entries = entries
        self._selection = selection
        self._observer = observer
        self._believes_times = settled and holding.traits.shows_writes
        self._input = dict(holding.records)
        # Of the files that are to be uploaded, and could be cached afterwards:
        self._written: dict[str, Status] = {}
        self._digests: dict[str, str] = {}
        self._checksums: dict[str, str] = {}
        self._hashing: asyncio.Task[None] | None = None

    async def changes(self) -> Edits:
        """How the folder differs from its commit. Raises if it holds anything that cannot be published."""
        await self._stop_hashing()
        with disk_errors(self.path, "Nothing was published."):
            edits = await on_disk(self._compare)
        if large := [path for path, status in self._written.items() if status.size >= _LARGE]:
            self._hashing = asyncio.create_task(on_disk(self._hash, large))
        size = sum(map(size_of, edits.writes.values()))
        self._observer.event("changed", files=len(edits.writes), bytes=size, deleted=len(edits.deletes))
        return edits

    async def close(self) -> None:
        """Record what was uploaded, under the checksums that the store gave it."""
        if self._checksums and self._hashing:
            await self._hashing
        await self._stop_hashing()
        if self._checksums:
            await on_disk(self._record_uploads)

    def _compare(self) -> Edits:
        holding, prefix = self._holding, self._holding.prefix
        found = scan(self.path, self._selection.excludes)
        touched = {path: status for path, status in found.files.items() if self._is_touched(path, status)}
        found.check(touched, prefix)
        self._check_included(touched)
        # In this order: once the clock has moved on and a file has no writer, its status vouches for it.
        settled = holding.settles(touched.values())
        writes, self._written, self._digests, self._checksums = {}, {}, {}, {}
        for path, status in touched.items():
            heed_cancellation()
            name = f"{self.path}/{path}"
            steady = settled and holding.may_keep(name, status)
            if self._is_same(path, name, status):
                if steady:
                    holding.records[path] = self._input[path]._replace(status=status)
                continue
            writes[prefix + path] = found.local_file(path, self._entries.get(path), self._stored)
            if steady:
                self._written[path] = status
        if not holding.is_provable:  # Later, a file might no longer be what was sent, and not show it.
            self._hash(list(self._written))
        gone = self._entries.keys() - found.files.keys() - found.folders
        return Edits(writes, sorted(prefix + path for path in gone))

    def _is_touched(self, path: str, status: Status) -> bool:
        record = self._input.get(path)
        return not (record and self._believes_times and record.status == status)

    def _is_same(self, path: str, name: str, status: Status) -> bool:
        record = self._input.get(path)
        return (
            record is not None
            and (status.size, status.executable) == (record.status.size, record.status.executable)
            and digest(name, status.size) == record.digest
        )

    def _check_included(self, paths: Mapping[str, Status]) -> None:
        if outside := {path: "" for path in paths if not self._selection.includes(path)}:
            raise PeragoError(
                f"The function wrote files that `include` leaves out: {listed(outside)}. Nothing was "
                "published. Add them to `include` to publish them, or to `exclude` to ignore them.",
                code="file_not_included",
            )

    def _stored(self, key: str, checksum: str) -> None:
        if (path := key.removeprefix(self._holding.prefix)) in self._written:
            if not self._checksums:
                announce(self._holding.slot.path, key, checksum)
            self._checksums[path] = checksum

    def _hash(self, paths: list[str]) -> None:
        for path in paths:
            if path not in self._digests:
                with suppress(OSError):
                    self._digests[path] = digest(f"{self.path}/{path}", self._written[path].size)

    async def _stop_hashing(self) -> None:
        if self._hashing:
            self._hashing.cancel()
            await asyncio.wait([self._hashing])

    def _record_uploads(self) -> None:
        self._hash(list(self._checksums))
        for path, checksum in self._checksums.items():
            if path in self._digests:
                self._holding.records[path] = Record(checksum, self._digests[path], self._written[path])
