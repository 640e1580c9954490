"""File contents, each stored once under its SHA-256."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from perago_runtime.errors import PeragoError
from perago_runtime.ports.store import Entry, Labelled, LocalFile, size_of
from perago_runtime.threads import heed_cancellation
from perago_runtime.workspace.changes.reading import content, copy_bytes
from perago_runtime.workspace.disk import NEW_FILE, Opened
from perago_runtime.workspace.progress import Meter


class Blobs:
    def __init__(self, folder: Path, *, durable: bool) -> None:
        self._folder = folder
        self._durable = durable

    def put(self, files: Mapping[str, LocalFile | bytes]) -> dict[str, Entry]:
        self._folder.mkdir(parents=True, exist_ok=True)
        entries = {}
        with Meter("Storing", len(files), sum(map(size_of, files.values()))) as meter:
            for key, file in files.items():
                heed_cancellation()
                checksum = self._put(file, meter)
                executable = isinstance(file, LocalFile) and file.executable
                labels = (file.content_type, file.metadata) if isinstance(file, LocalFile | Labelled) else ()
                entries[key] = Entry(key, size_of(file), checksum, executable, *labels)
                if isinstance(file, LocalFile) and file.on_stored:
                    file.on_stored(key, checksum)
                meter.advance(files=1)
        self._settle()
        return entries

    def _put(self, source: LocalFile | bytes, meter: Meter) -> str:
        """Store the bytes, and return their digest. A crash leaves them whole or absent."""
        digest = hashlib.sha256()
        descriptor, partial = tempfile.mkstemp(prefix=".partial-", dir=self._folder)
        try:
            with open(descriptor, "wb") as copy:
                for chunk in content(source):
                    digest.update(chunk)
                    copy.write(chunk)
                    meter.advance(len(chunk))
                copy.flush()
                if self._durable:
                    os.fsync(descriptor)
            os.replace(partial, self._folder / digest.hexdigest())
        except BaseException:
            os.unlink(partial)
            raise
        return digest.hexdigest()

    def _settle(self) -> None:
        """Make the names of what was put survive a power cut, before the database refers to them."""
        if self._durable:
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def read(self, entry: Entry, limit: int) -> bytes:
        with self._whole(entry).open("rb") as file:
            return file.read(limit)

    def copy_out(self, files: Mapping[str, Entry]) -> None:
        with Meter("Copying", len(files), sum(entry.size for entry in files.values())) as meter:
            for target, entry in files.items():
                with (
                    Opened(self._whole(entry)) as original,
                    Opened(target, NEW_FILE, executable=entry.executable) as copy,
                ):
                    copy_bytes(original, copy, entry.size, meter.advance)
                meter.advance(files=1)

    def _whole(self, entry: Entry) -> Path:
        path = self._folder / entry.checksum
        if not path.is_file() or path.stat().st_size != entry.size:
            raise PeragoError(
                f"The bytes of {entry.key!r} are missing or cut short in {path}. "
                "Restore PERAGO_HOME from a copy, or write that file again.",
                code="store_damaged",
                terminal=True,
            )
        return path
