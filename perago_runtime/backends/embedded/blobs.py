"""File contents, each stored once under its SHA-256."""

from __future__ import annotations

import hashlib
import io
import os
import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.store import Entry, LocalFile

_CHUNK = 1024 * 1024


class Blobs:
    def __init__(self, folder: Path, *, durable: bool) -> None:
        self._folder = folder
        self._durable = durable

    def put(self, source: LocalFile | bytes) -> tuple[str, int]:
        """Store the bytes, and return their digest and size. A crash leaves them whole or absent."""
        self._folder.mkdir(parents=True, exist_ok=True)
        digest = hashlib.sha256()
        descriptor, partial = tempfile.mkstemp(prefix=".partial-", dir=self._folder)
        try:
            with open(descriptor, "wb") as copy, _reader(source) as original:
                while chunk := original.read(_CHUNK):
                    digest.update(chunk)
                    copy.write(chunk)
                copy.flush()
                size = copy.tell()
                if self._durable:
                    os.fsync(descriptor)
            os.replace(partial, self._folder / digest.hexdigest())
        except BaseException:
            os.unlink(partial)
            raise
        return digest.hexdigest(), size

    def settle(self) -> None:
        """Make the names of what was put survive a power cut, before the database refers to them."""
        if self._durable and self._folder.is_dir():
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def read(self, entry: Entry, limit: int) -> bytes:
        with self._whole(entry).open("rb") as file:
            return file.read(limit)

    def copy_out(self, entry: Entry, target: Path) -> None:
        target.touch(0o777 if entry.executable else 0o666)
        shutil.copyfile(self._whole(entry), target)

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


def _reader(source: LocalFile | bytes) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source.path.open("rb")
