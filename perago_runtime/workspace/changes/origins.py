"""Which object a written file takes its content type and metadata from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from perago_runtime.ports.store import Entry
from perago_runtime.workspace.cache.manifest import Record
from perago_runtime.workspace.changes.content_types import UNKNOWN, content_type
from perago_runtime.workspace.disk import Status


class Origins:
    def __init__(
        self,
        entries: Mapping[str, Entry],
        given: Mapping[str, Record],
        written: Mapping[str, Status],
        present: Collection[str],
    ) -> None:
        """By path: the input's objects and files, the files that were touched, and all that are there now."""
        self._entries, self._given = entries, given
        self._by_inode: dict[tuple[int, int], str] = {}
        self._by_digest: dict[str, str] = {}
        self._labels: dict[int, set[object]] = defaultdict(set)
        sizes = {status.size for status in written.values()} - {0}  # Empty files are alike by chance.
        for path, record in given.items() if sizes else ():
            if (size := record.status.size) in sizes:
                entry = entries[path]
                self._by_inode[size, record.status.inode] = path
                if entry.metadata or entry.content_type not in (None, UNKNOWN):
                    self._labels[size].add((entry.content_type, entry.metadata))
                    if record.digest not in self._by_digest or path not in present:
                        self._by_digest[record.digest] = path

    def of(self, path: str, status: Status, digest: Callable[[str, int], str]) -> Entry | None:
        """The one that it was moved from, or else replaces, or else is a copy of. It is seldom read."""
        moved = self._by_inode.get((status.size, status.inode), path)
        if moved != path and self._given[moved].digest == digest(path, status.size):
            return self._entries[moved]
        if path in self._entries or self._labels[status.size] <= {(content_type(path), ())}:
            return self._entries.get(path)
        twin = self._by_digest.get(digest(path, status.size))
        return None if twin is None else self._entries[twin]
