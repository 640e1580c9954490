"""Slots at rest, bounded in size. The one that was used longest ago goes first.

A slot is *sealed* if it was shown that no process could still write to it, and its files' times can be
believed. Only then is it handed to another attempt whole. From any other, files are copied and checked.
"""

from __future__ import annotations

import functools
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from perago_runtime.workspace.cache.layout import FAMILY, Root
from perago_runtime.workspace.cache.slot import Slot
from perago_runtime.workspace.disk import free_space, too_little_room

MAX_SLOTS = 256

_UNSEALED = "open"
_NAME = re.compile(rf"({FAMILY})\.([0-9]+)\.([0-9]+)\.(\w+)")


class Resting(NamedTuple):
    """All of this is in the slot's name, so one listing surveys the cache."""

    used: int
    name: str
    family: str
    size: int
    sealed: bool


class Cache:
    def __init__(self, root: Root, limit: int, free: Callable[[Path], int] = free_space) -> None:
        self.limit = limit
        self._root = root
        self._free = functools.partial(free, root.path)

    def slots(self) -> list[Resting]:
        """Newest first."""
        found = filter(None, map(_NAME.fullmatch, os.listdir(self._root.cache)))
        slots = [Resting(int(m[2]), m[0], m[1], int(m[3]), m[4] == _seal() != _UNSEALED) for m in found]
        return sorted(slots, reverse=True)

    def take(self, family: str) -> Slot | None:
        sealed = (resting for resting in self.slots() if resting.family == family and resting.sealed)
        return next(filter(None, map(self._take, sealed)), None)

    def room(self, incoming: int = 0) -> int:
        """The most that it may hold: its limit, and half of what the disk would otherwise have free."""
        return min(self.limit, (self._free() + incoming + sum(slot.size for slot in self.slots())) // 2)

    def put(self, slot: Slot, family: str, size: int, *, sealed: bool) -> None:
        for resting in self.slots():
            if resting.family == family and not resting.sealed:
                self._evict(resting)  # What was of use in it has been copied.
        slot.move(self._root.cache / f"{family}.{time.time_ns()}.{size}.{_seal() if sealed else _UNSEALED}")

    def trim(self) -> None:
        slots, room = self.slots(), self.room()
        while len(slots) > MAX_SLOTS or sum(slot.size for slot in slots) > room:
            self._evict(slots.pop())

    def make_room(self, needed: int) -> None:
        """Evict until the disk has `needed` bytes free. If that cannot be enough, evict nothing, and fail."""
        if needed <= (free := self._free()):
            return
        slots = self.slots()
        if needed <= free + (held := sum(slot.size for slot in slots)):
            while slots:
                self._evict(slots.pop())
                if needed <= (free := self._free()):
                    return
            held = 0
        way_out = (
            "Point PERAGO_WORKSPACE_ROOT at a larger disk, or fetch less with WorkspaceSpec(include=[...])."
        )
        raise too_little_room(self._root.path, needed, free + held, way_out)

    def _take(self, resting: Resting) -> Slot | None:
        if slot := Slot.seize(self._root.cache / resting.name):
            with suppress(OSError):
                slot.move(self._root.new_name(resting.family))
                return slot
            slot.release()
        return None

    def _evict(self, resting: Resting) -> None:
        if slot := self._take(resting):
            slot.destroy()


@functools.cache
def _seal() -> str:
    """Names this boot of this machine. Files are never synced, so a power cut can leave any bytes in them."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().replace("-", "")[:16]
    except OSError:
        return _UNSEALED
