"""Reading files: to compare them, and to send them."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from perago_runtime.errors import PeragoError
from perago_runtime.ports.store import LocalFile
from perago_runtime.threads import heed_cancellation
from perago_runtime.workspace.disk import Opened, write_at
from perago_runtime.workspace.paths.mentions import REACH, Mentions, note_mentions

CHUNK = 256 * 1024

_SECTION = 16 * 1024 * 1024
_HASHERS = min(os.cpu_count() or 1, 4)


def chunks(descriptor: int, start: int, end: int) -> Generator[bytes, None, None]:
    """Stops early if the file does."""
    while start < end and (chunk := os.pread(descriptor, min(CHUNK, end - start), start)):
        heed_cancellation()
        start += len(chunk)
        yield chunk


def copy_bytes(original: int, copy: int, size: int, on_copied: Callable[[int], None] | None = None) -> None:
    offset = 0
    for chunk in chunks(original, 0, size):
        write_at(copy, chunk, offset)
        offset += len(chunk)
        if on_copied:
            on_copied(len(chunk))


def digest(path: str, size: int, mentions: Mentions | None = None) -> str:
    """Equal for equal bytes. It is ours alone, since a store's checksums are opaque.

    A large file's sections are hashed side by side, or this would be slower than a good network.
    `mentions` is filled in on the way, which spares a second reading.
    """
    with Opened(path) as descriptor:

        def section(start: int) -> bytes:
            hasher = hashlib.sha256()
            for chunk in _section(descriptor, start, size, mentions):
                hasher.update(chunk)
            return hasher.digest()

        if size <= _SECTION:
            return section(0).hex()
        whole, pool = hashlib.sha256(), ThreadPoolExecutor(_HASHERS, "perago-hash")
        try:
            for part in pool.map(section, range(0, size, _SECTION)):
                heed_cancellation()
                whole.update(part)
        finally:
            pool.shutdown(cancel_futures=True)
        return whole.hexdigest()


def skim(path: str, size: int) -> Mentions:
    """For a file that is not hashed. Of a large one, only the two ends are read."""
    mentions: Mentions = {}
    with Opened(path) as descriptor:
        for start in {0, max(0, size - _SECTION)}:
            for _ in _section(descriptor, start, size, mentions):
                pass
    return mentions


def _section(descriptor: int, start: int, size: int, mentions: Mentions | None) -> Iterator[bytes]:
    before = os.pread(descriptor, min(start, REACH), max(0, start - REACH)) if start else b""
    for chunk in chunks(descriptor, start, min(start + _SECTION, size)):
        if mentions is not None:
            note_mentions(chunk, mentions, before)
        yield (before := chunk)


def content(file: LocalFile | bytes, start: int = 0, end: int | None = None) -> Generator[bytes, None, None]:
    """The bytes to send. Fails before the last of them if the file is no longer as it was found."""
    if isinstance(file, bytes):
        yield file[start:end]
        return
    end = file.size if end is None else end
    try:
        with Opened(file.path) as descriptor:
            last = b""
            for chunk in chunks(descriptor, start, end):
                if last:
                    yield last
                last = chunk
            now = os.fstat(descriptor)
    except OSError as error:
        raise _changed(file, f"can no longer be read ({error.strerror})") from None
    if (
        not stat.S_ISREG(now.st_mode)
        or now.st_size != file.size
        or file.modified not in (None, now.st_mtime_ns)
    ):
        raise _changed(file, "changed while it was being published")
    yield last


def _changed(file: LocalFile, what: str) -> PeragoError:
    return PeragoError(
        f"{file.path!r} {what}. Nothing was published. Close files, and wait for the threads and "
        "subprocesses that write them, before returning.",
        code="file_changed",
    )
