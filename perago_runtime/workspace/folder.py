"""A task's folder: filled from a commit, and afterwards compared with it."""

from __future__ import annotations

import asyncio
import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.store import CommitId, Entry, LocalFile, Repository
from perago_runtime.workspace.keys import is_marker
from perago_runtime.workspace.scan import scan


async def write_out(repository: Repository, commit: CommitId, entries: dict[str, Entry], root: Path) -> None:
    """Fill an empty folder."""
    for folder in {path.rpartition("/")[0] for path in entries}:
        (root / folder).mkdir(parents=True, exist_ok=True)
    await repository.download(commit, {root / path: e for path, e in entries.items() if not is_marker(path)})


@dataclass(frozen=True, slots=True)
class Folder:
    path: Path
    prefix: str
    """A key prefix."""
    entries: dict[str, Entry]
    digests: dict[str, bytes]

    async def changes(self) -> Edits:
        return await asyncio.to_thread(self._changes)

    def _changes(self) -> Edits:
        found = scan(self.path, self.prefix)
        writes = {}
        for path, file in found.files.items():
            if (entry := self.entries.get(path)) is None:
                writes[self.prefix + path] = file
            elif not self._is_unchanged(path, file, entry):
                writes[entry.key] = replace(file, content_type=entry.content_type)
        kept = found.files.keys() | found.folders
        return Edits(writes, [entry.key for path, entry in self.entries.items() if path not in kept])

    def _is_unchanged(self, path: str, file: LocalFile, entry: Entry) -> bool:
        return (file.size, file.executable) == (entry.size, entry.executable) and digest(
            file.path
        ) == self.digests[path]


def digest(path: Path, algorithm: str = "sha256") -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).digest()
