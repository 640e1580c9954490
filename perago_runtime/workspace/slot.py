"""A slot: one folder of files, with its lock and manifest beside it. Renaming a slot hands it over.

Whoever holds the lock owns the slot. The kernel drops a dead process's locks, so no process id is needed.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from perago_runtime.workspace.disk import remove

FILES = "files"
LOCK = "lock"


def try_lock(path: Path) -> int | None:
    """A descriptor that holds the lock, or None if somebody else does, or has removed its folder."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
    except BaseException:
        os.close(descriptor)
        raise
    os.close(descriptor)
    return None


def unlock(descriptor: int) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # Closing is not enough if a fork has a copy.
    finally:
        os.close(descriptor)


class Slot:
    def __init__(self, path: Path, lock: int) -> None:
        self.path = path
        self.lock = lock

    @classmethod
    def seize(cls, path: Path) -> Slot | None:
        """The slot at `path`, unless somebody else has it."""
        lock = try_lock(path / LOCK)
        return None if lock is None else cls(path, lock)

    @property
    def files(self) -> Path:
        return self.path / FILES

    def move(self, path: Path) -> None:
        self.path = self.path.rename(path)

    def release(self) -> None:
        unlock(self.lock)

    def destroy(self) -> None:
        try:
            remove(self.files)  # First, so that the lock is there for as long as the work takes.
            remove(self.path)
        finally:
            self.release()
