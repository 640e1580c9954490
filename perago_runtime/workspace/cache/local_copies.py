"""Sparing a download by way of other slots of the same repository, at rest or in use.

Nothing here is trusted, and nothing is waited for long: at worst the files are downloaded after all.
"""

from __future__ import annotations

import asyncio
import json
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from perago_runtime.ports.store import CommitId, Entry
from perago_runtime.threads import on_disk
from perago_runtime.workspace.cache.eviction import Cache
from perago_runtime.workspace.cache.layout import FILLING, PARKING, Root, end_turn
from perago_runtime.workspace.cache.manifest import Record, read_manifest
from perago_runtime.workspace.cache.slot import FILES, KEPT, LOCK, try_lock
from perago_runtime.workspace.changes.reading import copy_bytes, digest
from perago_runtime.workspace.disk import NEW_FILE, Opened, remove
from perago_runtime.workspace.paths.mentions import Mentions

Ending: TypeAlias = dict[str, tuple[str, str] | None]
"""By a slot's name: the key and checksum that it announced, or None if it is parking."""

PATIENCE = 3.0
"""Seconds to wait for a neighbour, on top of what a slow download of the files would take."""

_ENDING = 10.0
"""Seconds that an attempt may take to give its slot back, after its report."""
_SENT = "sent"
_SLOW_BYTES, _SLOW_FILES = 20_000_000, 500
"""In a second."""
_WORTH_SHARING = 0.1
"""Seconds of slow download."""


def announce(slot: Path, key: str, checksum: str) -> None:
    """Name one object that this slot's attempt has uploaded, by which its successor can know it."""
    with suppress(OSError):
        (slot / _SENT).write_text(json.dumps([key, checksum]))


@dataclass(frozen=True, slots=True)
class Neighbours:
    root: Root
    cache: Cache
    repository: str
    prefix: str
    shares: bool
    """False for a folder whose paths are not those of its keys."""

    def ending(self) -> Ending:
        """The slots that may soon be in the cache.

        An attempt gives its slot back only after its report, by when the next step may have begun.
        """
        found: Ending = {}
        for slot in self.root.in_use(self.repository):
            try:
                key, checksum = json.loads((slot / _SENT).read_bytes())
                found[slot.name.removesuffix(PARKING)] = str(key), str(checksum)
            except (OSError, ValueError, TypeError):
                if slot.name.endswith(PARKING) or not slot.exists():
                    found[slot.name.removesuffix(PARKING)] = None
        return found

    async def let_end(self, ending: Ending, entries: Mapping[str, Entry]) -> None:
        """Wait for those that are parking, and for those whose uploads are in our input: they have merged."""

        def is_listed(key: str, checksum: str) -> bool:
            entry = entries.get(key.removeprefix(self.prefix))
            return entry is not None and bool(checksum) and (entry.key, entry.checksum) == (key, checksum)

        names = [name for name, sent in ending.items() if sent is None or is_listed(*sent)]
        paths = [self.root.attempts / (name + suffix) for name in names for suffix in ("", PARKING)]
        if paths:
            await _wait(lambda: not any(path.exists() for path in paths), _slow_download(entries) / 10)

    async def outlast(self, names: Iterable[str]) -> None:
        """Wait for these slots to go. What is written into one that is about to would be lost unnoticed."""
        if locks := [self.root.attempts / name / LOCK for name in names]:
            await _wait(
                lambda: not any(lock.exists() and not lock.with_name(KEPT).exists() for lock in locks),
                _ENDING,
            )

    @asynccontextmanager
    async def turn(self, family: str, commit: CommitId, missing: Mapping[str, Entry]) -> AsyncIterator[None]:
        """Of several attempts that start on one commit together, let the first download for all."""
        path, seconds = self.root.attempts / f"{family}.{commit}{FILLING}", _slow_download(missing)
        held: list[int] = []

        def begin() -> bool:
            if (lock := try_lock(path)) is not None:
                held.append(lock)
            return bool(held)

        def end() -> None:
            while held:
                end_turn(path, held.pop())

        try:
            if self.shares and seconds >= _WORTH_SHARING and not await on_disk(begin):
                await _wait(begin, seconds)
                await on_disk(end)  # Those who waited can all copy at once.
            yield
        finally:
            if held:
                await on_disk(end)

    def borrow(self, missing: Mapping[str, Entry], into: Path) -> dict[str, Record]:
        """Copy what other slots have of `missing`. Returns their records of what was copied, by path."""
        copied: dict[str, Record] = {}
        for slot in self._others(into.parent) if self.shares else ():
            for key, source, record in read_manifest(slot, self.prefix):
                entry = missing.get(path := key.removeprefix(self.prefix))
                if not entry or not entry.checksum or path in copied:
                    continue
                if (entry.key, entry.size, entry.checksum) == (key, record.status.size, record.checksum):
                    mentions: Mentions = {}
                    if _copy(slot, source, f"{into}/{path}", entry, mentions) == record.digest:
                        copied[path] = record._replace(mentions=mentions or None)
                    else:  # Its function has changed it.
                        remove(f"{into}/{path}")
            if len(copied) == len(missing):
                break
        return copied

    def _others(self, ours: Path) -> Iterator[int]:
        """As descriptors, which outlast a rename. A slot that moves before it is opened is found again."""
        seen = {ours}
        for _ in range(3):
            names = [slot.name for slot in self.cache.slots() if slot.name.startswith(f"{self.repository}.")]
            slots = [*(self.root.cache / name for name in names), *self.root.in_use(self.repository)]
            for slot in (slot for slot in slots if slot not in seen):
                seen.add(slot)
                with suppress(OSError), Opened(slot, os.O_DIRECTORY) as descriptor:
                    yield descriptor


def _copy(slot: int, source: str, target: str, entry: Entry, mentions: Mentions) -> str | None:
    """The digest of the copy."""
    try:
        with (
            Opened(f"{FILES}/{source}", at=slot) as original,
            Opened(target, NEW_FILE, executable=entry.executable) as copy,
        ):
            copy_bytes(original, copy, entry.size)
        return digest(target, entry.size, mentions)
    except OSError:
        return None


def _slow_download(entries: Mapping[str, Entry]) -> float:
    return len(entries) / _SLOW_FILES + sum(entry.size for entry in entries.values()) / _SLOW_BYTES


async def _wait(condition: Callable[[], bool], seconds: float) -> None:
    began = time.monotonic()
    while not await on_disk(condition) and (waited := time.monotonic() - began) < PATIENCE + seconds:
        await asyncio.sleep(min(0.003 + waited / 10, 0.25))
