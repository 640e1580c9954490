"""Making a held folder equal to a commit, with as little downloading as can be."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from perago_runtime.ports.store import Entry
from perago_runtime.protocol.source import Source
from perago_runtime.threads import on_disk
from perago_runtime.workspace.cache.local_copies import Neighbours
from perago_runtime.workspace.cache.manifest import Record
from perago_runtime.workspace.cache.slot_in_use import Holding
from perago_runtime.workspace.changes.reading import digest
from perago_runtime.workspace.disk import Status, footprint
from perago_runtime.workspace.paths.collisions import check_names, make_folders, naming_refusals
from perago_runtime.workspace.paths.keys import folders_of, is_marker
from perago_runtime.workspace.paths.mentions import Mentions, mentions_in
from perago_runtime.workspace.paths.strays import Watch
from perago_runtime.workspace.times import times_of


@dataclass(slots=True)
class Filling:
    holding: Holding
    neighbours: Neighbours
    entries: Mapping[str, Entry]
    params: object
    watch: Watch = field(init=False)
    downloads: dict[str, Entry] = field(default_factory=dict)
    settled: bool = True
    """Whether any write from now on is sure to be stamped later than the filling."""
    _times: dict[str, int] = field(default_factory=dict)
    _stamped: list[Status] = field(default_factory=list)

    async def run(self, source: Source, family: str) -> None:
        with naming_refusals(self.holding.slot.files, self.holding.prefix):
            if missing := await on_disk(self._arrange):
                async with self.neighbours.turn(family, source.commit, missing):
                    borrowed = await on_disk(self._borrow, missing)
                    if self.downloads:
                        await source.repository.download(source.commit, self.downloads)
                    await on_disk(self._record, missing, borrowed)
        await self.neighbours.outlast(self.watch.mentions)

    def _arrange(self) -> dict[str, Entry]:
        """Remove what the commit lacks, and make its folders. Returns the files that are still missing."""
        holding, entries = self.holding, self.entries
        holding.drop([path for path, record in holding.records.items() if not _is(record, entries.get(path))])
        self._times = times_of(entries)
        self._stamped = holding.refresh(self._times)
        missing = {p: entry for p, entry in entries.items() if p not in holding.records and not is_marker(p)}
        if missing:
            self.neighbours.cache.make_room(footprint(entry.size for entry in missing.values()))
        holding.drop_folders(needed := folders_of(entries))
        make_folders(holding.slot.files, new := needed - holding.folders)
        check_names(holding.slot.files, holding.prefix, new)
        if not missing:
            self._finish()
        return missing

    def _borrow(self, missing: Mapping[str, Entry]) -> dict[str, Record]:
        files = self.holding.slot.files
        borrowed = self.neighbours.borrow(missing, files)
        self.downloads = {f"{files}/{path}": entry for path, entry in missing.items() if path not in borrowed}
        return borrowed

    def _record(self, arrived: Mapping[str, Entry], borrowed: Mapping[str, Record]) -> None:
        holding, files, records = self.holding, self.holding.slot.files, {}
        check_names(files, holding.prefix, arrived)
        for path, entry in arrived.items():
            name = f"{files}/{path}"
            status = holding.as_downloaded(path, Status.of(os.lstat(name)), self._times[path])
            self._stamped.append(status)
            if path in borrowed:
                records[path] = borrowed[path]._replace(status=status)
            else:
                mentions: Mentions = {}
                known = digest(name, entry.size, mentions)
                records[path] = Record(entry.checksum, known, status, mentions or None)
        holding.records |= records
        holding.save()  # For the neighbours.
        self._finish()

    def _finish(self) -> None:
        files, now = self.holding.slot.files, time.time_ns()
        for folder in filter(is_marker, self._times):
            os.utime(f"{files}/{folder}", ns=(now, self._times[folder]))
        self.settled = self.holding.settles(self._stamped)
        self._times, self._stamped = {}, []
        mentions = mentions_in(self.params)
        for record in self.holding.records.values():
            mentions.update(record.mentions or ())
        self.watch = Watch(self.holding.slot.path, mentions)


def _is(record: Record, entry: Entry | None) -> bool:
    return (
        entry is not None
        and entry.checksum != ""  # As some imported objects have. It proves nothing.
        and record.checksum == entry.checksum
        and record.status.size == entry.size
        and record.status.executable == entry.executable
    )
