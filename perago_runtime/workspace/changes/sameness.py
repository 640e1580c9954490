"""Telling that a file has an object's bytes, so that it need not be sent, and the object stays as it is."""

from __future__ import annotations

import hashlib
import re
import tempfile
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from itertools import islice
from pathlib import Path

from perago_runtime.ports.store import Entry, LocalFile
from perago_runtime.protocol.source import Source
from perago_runtime.threads import on_disk
from perago_runtime.workspace.changes.reading import content, digest
from perago_runtime.workspace.disk import free_space, remove

_ALGORITHMS = {32: "md5", 64: "sha256"}
_PART_MIB = (16, 8, 5, 32, 64)
"""The sizes of the parts that we and common tools upload a large file in."""


async def differing(
    files: Mapping[str, LocalFile | bytes], present: Iterable[Entry], source: Source | None
) -> dict[str, LocalFile | bytes]:
    """Those, by key, that are not `present` already. With no `source`, nothing is downloaded to tell."""
    same, alike = set(), []
    for entry in present:
        if isinstance(file := files.get(entry.key), LocalFile) and _looks_alike(file, entry):
            alike.append((file, entry))
        elif file == b"" and not entry.size:
            same.add(entry.key)
    if alike:
        same |= await on_disk(lambda: {entry.key for file, entry in alike if _has_checksum(file, entry)})
    for file, entry in alike:
        if source and entry.key not in same and not _algorithm(entry) and await _equals(file, entry, source):
            same.add(entry.key)
    return {key: file for key, file in files.items() if key not in same}


def _looks_alike(file: LocalFile, entry: Entry) -> bool:
    return (file.size, file.executable) == (entry.size, entry.executable)


def _algorithm(entry: Entry) -> str | None:
    return _ALGORITHMS.get(len(entry.checksum)) if re.fullmatch("[0-9a-f]+", entry.checksum) else None


def _has_checksum(file: LocalFile, entry: Entry) -> bool:
    """A checksum is opaque. But if it equals the file's digest, a digest is what it was."""
    if in_parts := re.fullmatch("([0-9a-f]{32})-([0-9]+)", entry.checksum):
        sizes = (size << 20 for size in _PART_MIB if -(-file.size // (size << 20)) == int(in_parts[2]))
        return any(_digest_of_parts(file, size) == in_parts[1] for size in islice(sizes, 2))
    if not (algorithm := _algorithm(entry)):
        return False
    hasher = hashlib.new(algorithm, usedforsecurity=False)
    for chunk in content(file):
        hasher.update(chunk)
    return hasher.hexdigest() == entry.checksum


def _digest_of_parts(file: LocalFile, size: int) -> str:
    whole, part, room = hashlib.md5(usedforsecurity=False), hashlib.md5(usedforsecurity=False), size
    for chunk in content(file):
        while len(chunk) > room:
            part.update(chunk[:room])
            whole.update(part.digest())
            part, chunk, room = hashlib.md5(usedforsecurity=False), chunk[room:], size
        part.update(chunk)
        room -= len(chunk)
    whole.update(part.digest())
    return whole.hexdigest()


async def _equals(file: LocalFile, entry: Entry, source: Source) -> bool:
    """For a checksum that is no digest that we can make, only the bytes can tell."""
    try:
        async with temporary_folder(None) as scratch:
            if entry.size > free_space(scratch) // 2:
                return False
            await source.repository.download(source.commit, {(stored := f"{scratch}/stored"): entry})
            return await on_disk(lambda: digest(stored, entry.size) == digest(file.path, file.size))
    except OSError:
        return False


@asynccontextmanager
async def temporary_folder(parent: Path | None) -> AsyncIterator[Path]:
    path = Path(tempfile.mkdtemp(prefix=".perago-", dir=parent))
    try:
        yield path
    finally:
        await on_disk(remove, path)
