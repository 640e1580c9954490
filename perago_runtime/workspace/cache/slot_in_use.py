"""One attempt's hold on a slot, from taking it to giving it back. All of this blocks.

The rule that keeps the cache clean: a file is believed only while it has a record, and its status is
the record's. Whatever else is in the folder is removed, both on the way in and on the way out.
"""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress

from perago_runtime.threads import heed_cancellation
from perago_runtime.workspace.cache import manifest
from perago_runtime.workspace.cache.capabilities import clock_passes, may_be_stood_in, may_have_writer, traits
from perago_runtime.workspace.cache.eviction import Cache
from perago_runtime.workspace.cache.layout import PARKING, Root
from perago_runtime.workspace.cache.manifest import Record, read_manifest, write_manifest
from perago_runtime.workspace.cache.slot import FILES, LOCK
from perago_runtime.workspace.disk import NEW_FILE, Opened, Status, attributes, children, footprint, remove
from perago_runtime.workspace.paths.keys import folders_of
from perago_runtime.workspace.times import EARLIEST

_BAIT = "bait"
"""A file beside the folder that is older than all in it, so a cleaner that goes by age takes it too."""


class Holding:
    def __init__(self, root: Root, cache: Cache, family: str, prefix: str, *, cached: bool) -> None:
        """Take the family's newest sealed slot, or else an empty one."""
        self.prefix = prefix
        self.records: dict[str, Record] = {}
        """By path in the folder."""
        self.folders: set[str] = set()
        self.stays = False
        """Whether the folder is to be left as it is, and where it is."""
        self._cache, self._family, self._is_cached = cache, family, cached
        self.slot = (cache.take(family) if cached else None) or root.new_slot(family)
        try:
            self.traits = traits(self.slot.path)
            self.slot.files.mkdir(exist_ok=True)
            self._new_mode = self._mode_of_a_new_folder()
            with suppress(FileExistsError), Opened(self.slot.path / _BAIT, NEW_FILE) as bait:
                os.utime(bait, ns=(EARLIEST, EARLIEST))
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

    @property
    def was_cleaned(self) -> bool:
        """Whether another program has been removing files here."""
        return not os.path.lexists(self.slot.path / _BAIT)

    def settles(self, statuses: Iterable[Status]) -> bool:
        """Wait until any further write to these files would change their status. Says if that came."""
        latest = max((status.changed for status in statuses), default=None)
        return latest is None or clock_passes(self.slot.lock, latest)

    def may_keep(self, name: str, status: Status) -> bool:
        """Whether to record a file that the function wrote. A writer that is still there may go on unseen."""
        if status.size >= self._cache.limit or (self.traits.shows_writers and may_have_writer(name)):
            return False
        return not attributes(name)  # A download would not have them.

    def as_downloaded(self, path: str, status: Status, modified: int) -> Status:
        """Give a file its object's time, and the mode of a new file. Returns its status then."""
        name = f"{self.slot.files}/{path}"
        if stat.S_IMODE(status.mode) != (mode := self._mode_for(status)):
            os.chmod(name, mode)
        os.utime(name, ns=(time.time_ns(), modified))
        return Status.of(os.lstat(name))

    def refresh(self, times: Mapping[str, int]) -> list[Status]:
        """Do that for the cached files that need it. Returns their statuses."""
        refreshed = []
        for path, record in list(self.records.items()):
            status = record.status
            if (status.modified, stat.S_IMODE(status.mode)) == (times[path], self._mode_for(status)):
                continue
            heed_cancellation()
            if Status.of(os.lstat(f"{self.slot.files}/{path}")) == status:  # Or we would cover up a write.
                refreshed.append(status := self.as_downloaded(path, status, times[path]))
                self.records[path] = record._replace(status=status)
            else:
                self.drop([path])
        return refreshed

    def save(self) -> None:
        if self._is_cached:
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
        if self.stays:
            with suppress(OSError):
                self.slot.keep()
            return
        kept = False
        try:
            with suppress(OSError):
                kept = self._is_cached and self._cache.limit > 0 and self._park()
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
        for name in set(os.listdir(self.slot.path)) - {FILES, LOCK, _BAIT, manifest.NAME}:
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
            for attribute in attributes(files / folder) if stat.S_ISDIR(mode) else ():
                os.removexattr(files / folder, attribute)
            for name, status in children(f"{files}/{folder}"):
                record = self.records.get(path := folder + name)
                # Another link may lead anywhere.
                if record and record.status == status and status.links == 1:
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

    def _mode_of_a_new_folder(self) -> int:
        """Tried out, since the slot may have been made under another umask."""
        (probe := self.slot.path / "probe").mkdir()
        try:
            return stat.S_IMODE(probe.stat().st_mode)
        finally:
            probe.rmdir()

    def _mode_for(self, status: Status) -> int:
        return self._new_mode & (0o777 if status.executable else 0o666)

    def _size(self) -> int:
        return footprint(record.status.size or 1 for record in self.records.values())
