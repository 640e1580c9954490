"""A task's folder once it is filled: finding what changed, and remembering what was uploaded."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Mapping
from contextlib import suppress

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.errors import PeragoError
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.store import LocalFile, size_of
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.threads import heed_cancellation, on_disk
from perago_runtime.workspace.cache.local_copies import announce
from perago_runtime.workspace.cache.manifest import Record
from perago_runtime.workspace.changes import advice
from perago_runtime.workspace.changes.origins import Origins
from perago_runtime.workspace.changes.reading import digest, skim
from perago_runtime.workspace.changes.scan import Scan, scan
from perago_runtime.workspace.disk import Status, disk_errors
from perago_runtime.workspace.download import Filling
from perago_runtime.workspace.paths.encoding import Spelling
from perago_runtime.workspace.paths.keys import folders_of, listed
from perago_runtime.workspace.paths.mentions import Mentions, mentions_in
from perago_runtime.workspace.paths.strays import Watch

_LARGE = 4 * 1024 * 1024
"""Files from this size are hashed during their upload. Smaller ones would take the GIL from it."""


class Folder:
    """Its paths are as this process spells them. `Spelling.text` makes them parts of keys."""

    def __init__(self, filling: Filling, spec: WorkspaceSpec, spelling: Spelling, observer: Observer) -> None:
        self._holding = holding = filling.holding
        self.path = holding.slot.files
        self._root = filling.neighbours.root
        self._entries = filling.entries
        self._watch: Watch | None = filling.watch
        self._spec = spec
        self._spelling = spelling
        self._observer = observer
        self._believes_times = filling.settled and holding.traits.shows_writes
        self._input = dict(holding.records)
        self._outgoing: dict[str, str] = {}
        """The paths of the files that are to be uploaded, by key."""
        self._sent: set[str] = set()
        self._mentions: dict[str, Mentions] = {}
        self._digests: dict[str, str] = {}
        # Of those that could be cached afterwards:
        self._written: dict[str, Status] = {}
        self._checksums: dict[str, str] = {}
        self._hashing: asyncio.Task[None] | None = None

    def stay(self, stays: bool = True) -> None:
        """Leave the folder where it is, for good."""
        self._holding.stays = stays

    def review(self, result: object) -> None:
        """Warn of a result that would send its reader to this folder."""
        if self._holding.slot.path.name in mentions_in(result):
            advice.path_in_result(self._observer, result, self._holding.slot.path.name)

    def review_failure(self, reason: str) -> None:
        """Explain a failure that is about another attempt's folder."""
        if mentions_in(reason).keys() - {self._holding.slot.path.name}:
            advice.path_in_failure(self._observer)

    async def check(self) -> None:
        """Raise if the function's work cannot be trusted. `changes` does this too."""
        with disk_errors(self.path, "Nothing was published."):
            await on_disk(self._check)

    async def is_untouched(self) -> bool:
        """Whether it is provably just as it was filled, so that another call may be given it."""

        def look() -> bool:
            found = scan(self.path, lambda path: False, self._spelling)
            is_whole = not found.problems and found.folders - {""} == folders_of(self._entries)
            return is_whole and found.files == {path: record.status for path, record in self._input.items()}

        return self._believes_times and await on_disk(look)

    async def changes(self) -> Edits:
        """How the folder differs from its commit. Raises if it holds anything that cannot be published."""
        await self._stop_hashing()
        with disk_errors(self.path, "Nothing was published."):
            edits, ignored, empty = await on_disk(self._compare)
        if large := [path for path, status in self._written.items() if status.size >= _LARGE]:
            self._hashing = asyncio.create_task(on_disk(self._hash, large))
        size = sum(map(size_of, edits.writes.values()))
        self._observer.event("changed", files=len(edits.writes), bytes=size, deleted=len(edits.deletes))
        advice.left_out(self._observer, ignored, empty, changed=bool(edits))
        return edits

    async def close(self) -> None:
        """Record what was uploaded, under the checksums that the store gave it."""
        if self._checksums and self._hashing:
            await self._hashing
        await self._stop_hashing()
        if self._watch:  # The function failed. If it left strays, no other attempt is to be blamed.
            with suppress(PeragoError, OSError):
                await on_disk(self._end_watch)
        if self._sent and (files := await on_disk(self._record_uploads)):
            advice.path_in_files(self._observer, files)

    def _end_watch(self) -> None:
        watch, self._watch = self._watch, None
        if watch:
            watch.end(self._root.in_use())

    def _check(self) -> None:
        self._end_watch()
        if self._holding.was_cleaned and (
            lost := {self._spelling.text(path) for path in self._input if not self._is_as_given(path)}
        ):
            raise PeragoError(
                f"Another program removed files from the folder while it was in use, perhaps {listed(lost)}. "
                "Nothing was published. Keep cleaners of old files out of PERAGO_WORKSPACE_ROOT, or set it "
                "to a place that has none.",
                code="folder_disturbed",
            )

    def _is_as_given(self, path: str) -> bool:
        try:
            return Status.of(os.lstat(f"{self.path}/{path}")) == self._input[path].status
        except OSError:
            return False

    def _compare(self) -> tuple[Edits, dict[str, str], list[str]]:
        """The edits, what `exclude` ignored, and the empty folders that are left out."""
        holding, spec = self._holding, self._spec
        found = scan(self.path, spec.area.selection.excludes, self._spelling)
        self._check()  # After the scan, which a cleaner could otherwise get in before.
        touched = {path: status for path, status in found.files.items() if self._is_touched(path, status)}
        writes, empty = found.check_output(
            touched, spec.area, keep_empty=spec.keep_empty, given=self._entries
        )
        writes |= self._writes(found, touched)
        if not holding.is_provable:  # Later, a file might no longer be what was sent, and not show it.
            self._hash(list(self._written))
        gone = {self._entries[path].key for path in self._entries.keys() - found.files.keys() - found.folders}
        edits = Edits(writes, sorted(gone - writes.keys()))
        return edits, advice.ignored_in(found), empty

    def _writes(self, found: Scan, touched: Mapping[str, Status]) -> dict[str, LocalFile]:
        holding, writes = self._holding, {}
        origins = Origins(self._entries, self._input, touched, found.files)
        # In this order: once the clock has moved on and a file has no writer, its status vouches for it.
        settled = holding.settles(touched.values())
        self._outgoing, self._written, self._digests, self._checksums, self._mentions = {}, {}, {}, {}, {}
        for path, status in touched.items():
            heed_cancellation()
            steady = settled and holding.may_keep(f"{self.path}/{path}", status)
            if self._is_same(path, status):
                if steady:
                    holding.records[path] = self._input[path]._replace(status=status)
                continue
            self._outgoing[key := holding.prefix + self._spelling.text(path)] = path
            writes[key] = found.local_file(path, origins.of(path, status, self._digest), self._stored)
            if steady:
                self._written[path] = status
        return writes

    def _is_touched(self, path: str, status: Status) -> bool:
        record = self._input.get(path)
        return not (record and self._believes_times and record.status == status)

    def _is_same(self, path: str, status: Status) -> bool:
        record = self._input.get(path)
        return (
            record is not None
            and (status.size, status.executable) == (record.status.size, record.status.executable)
            and self._digest(path, status.size) == record.digest
        )

    def _digest(self, path: str, size: int) -> str:
        if path not in self._digests:
            mentions: Mentions = {}
            self._digests[path] = digest(f"{self.path}/{path}", size, mentions)
            if mentions:
                self._mentions[path] = mentions
        return self._digests[path]

    def _stored(self, key: str, checksum: str) -> None:
        self._sent.add(path := self._outgoing[key])
        if path in self._written:
            if not self._checksums:
                announce(self._holding.slot.path, key, checksum)
            self._checksums[path] = checksum

    def _hash(self, paths: list[str]) -> None:
        for path in paths:
            with suppress(OSError):
                self._digest(path, self._written[path].size)

    async def _stop_hashing(self) -> None:
        if self._hashing:
            self._hashing.cancel()
            await asyncio.wait([self._hashing])

    def _record_uploads(self) -> list[str]:
        """Returns those that hold this folder's path."""
        self._hash(list(self._checksums))
        for path, checksum in self._checksums.items():
            if path in self._digests:
                facts = self._digests[path], self._written[path], self._mentions.get(path)
                self._holding.records[path] = Record(checksum, *facts)
        for path in self._sent - self._digests.keys():
            with suppress(OSError):
                self._mentions[path] = skim(name := f"{self.path}/{path}", os.lstat(name).st_size)
        ours = self._holding.slot.path.name
        return [self._spelling.text(path) for path in self._sent if ours in self._mentions.get(path, ())]
