"""One attempt's hold on a slot, from taking it to giving it back. All of this blocks.

The rule that keeps the cache clean: a file is believed only while it has a record, and its status is
the record's. Whatever else is in the folder is removed, both on the way in and on the way out.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from contextlib import suppress

from perago_runtime.workspace import manifest
from perago_runtime.workspace.cache import Cache
from perago_runtime.workspace.disk import Opened, Status, children, footprint, remove
from perago_runtime.workspace.filesystem import clock_passes, may_be_stood_in, may_have_writer, traits
from perago_runtime.workspace.keys import folders_of
from perago_runtime.workspace.manifest import Record, read_manifest, write_manifest
from perago_runtime.workspace.root import PARKING, Root
from perago_runtime.workspace.slot import FILES, LOCK
from perago_runtime.workspace.threads import heed_cancellation


class Holding:
    def __init__(self, root: Root, cache: Cache, family: str, prefix: str) -> None:
        """Take the family's newest sealed slot, or else an empty one."""
        self.prefix = prefix
        self.records: dict[str, Record] = {}
        """By path in the folder."""
        self.folders: set[str] = set()
        self._cache, self._family = cache, family
        self.slot = cache.take(family) or root.new_slot(family)
        try:
            self.traits = traits(self.slot.path)
            self.slot.files.mkdir(exist_ok=True)
            self._new_mode = stat.S_IMODE(self.slot.path.stat().st_mode)
            with Opened(self.slot.path, os.O_DIRECTORY) as folder:
                self.records = {path: record for _, path, record in read_manifest(folder, prefix)}
            self._prune()
        except BaseException:
            self.slot.destroy()
            raise

    @property
    def is_provable(self) -> bool:
        """Whether a file that has no writer now, and the same status later, had the same bytes throughout."""
        return self.traits.shows_writes and self.traits.shows_writers

    def settles(self, statuses: Iterable[Status]) -> bool:
        """Wait until any further write to these files would change their status. Says if that came."""
        latest = max((status.changed for status in statuses), default=None)
        return latest is None or clock_passes(self.slot.lock, latest)

    def may_keep(self, name: str, status: Status) -> bool:
        """Whether to record a file that the function wrote. A writer that is still there may go on unseen."""
        return status.size < self._cache.limit and not (self.traits.shows_writers and may_have_writer(name))

    def save(self) -> None:
        write_manifest(str(self.slot.path), self.prefix, self.records)

    def drop(self, paths: Iterable[str]) -> None:
        files = self.slot.files
        for path in paths:
            os.unlink(f"{files}/{path}")
            del self.records[path]

    def drop_folders(self, needed: set[str]) -> None:
        """Remove all other folders. They must hold no file."""
        for folder in sorted(self.folders - needed, reverse=True):
            os.rmdir(self.slot.files / folder)
        self.folders &= needed

    def give_back(self) -> None:
        """Put what is still believed into the cache, and remove the rest. A failure costs only the cache."""
        kept = False
        try:
            with suppress(OSError):
                kept = self._cache.limit > 0 and self._park()
        finally:
            if kept:
                self.slot.release()
            else:
                self.slot.destroy()
        with suppress(OSError):
            self._cache.trim()

    def _park(self) -> bool:
        # From here on, only a process that has something in the folder open already can reach it.
        self.slot.move(self.slot.path.with_name(self.slot.path.name + PARKING))
        for name in set(os.listdir(self.slot.path)) - {FILES, LOCK, manifest.NAME}:
            remove(self.slot.path / name)
        sealed = self.is_provable and not may_be_stood_in(self.slot.path)
        files = self.slot.files
        if sealed:
            self.records = {p: r for p, r in self.records.items() if not may_have_writer(f"{files}/{p}")}
        self._prune()
        self._drop_excess()
        self.drop_folders(folders_of(self.records))
        if not self.records:
            return False
        sealed = self._reset_modes() and sealed
        self.save()
        self._cache.put(self.slot, self._family, self._size(), sealed=sealed)
        return True

    def _prune(self) -> None:
        files, kept, self.folders = self.slot.files, {}, set()
        pending = [("", files.lstat().st_mode)]
        while pending:
            heed_cancellation()
            folder, mode = pending.pop()
            if stat.S_ISDIR(mode) and stat.S_IMODE(mode) != self._new_mode:
                os.chmod(files / folder, self._new_mode)
            for name, status in children(f"{files}/{folder}"):
                record = self.records.get(path := folder + name)
                if (
                    record and record.status == status and status.links == 1
                ):  # Another link may lead anywhere.
                    kept[path] = record
                elif stat.S_ISDIR(status.mode):
                    self.folders.add(path + "/")
                    pending.append((path + "/", status.mode))
                else:
                    os.unlink(f"{files}/{path}")
        self.records = kept

    def _drop_excess(self) -> None:
        """Of a folder that is larger than the whole cache, keep a part."""
        size = self._size()
        if size > (room := self._cache.room(size)):
            for path, record in list(self.records.items()):
                if (needed := footprint([record.status.size])) <= room:
                    room -= needed
                else:
                    self.drop([path])

    def _reset_modes(self) -> bool:
        """Give files the mode that a download would have. Says whether their new statuses can be believed."""
        reset = []
        for path, record in self.records.items():
            mode = self._new_mode & (0o777 if record.status.executable else 0o666)
            if stat.S_IMODE(record.status.mode) != mode:
                with Opened(self.slot.files / path) as descriptor:
                    os.fchmod(descriptor, mode)
                    reset.append(status := Status.of(os.fstat(descriptor)))
                self.records[path] = record._replace(status=status)
        return self.settles(reset)

    def _size(self) -> int:
        return footprint(record.status.size or 1 for record in self.records.values())
