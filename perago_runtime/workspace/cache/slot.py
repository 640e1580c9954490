"""A slot: one folder of files, with its lock and manifest beside it. Renaming a slot hands it over.

Whoever holds the lock owns the slot. The kernel drops a dead process's locks, so no process id is needed.
The owner locks the folder itself too, since systemd-tmpfiles then leaves all that is in it alone.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from perago_runtime.workspace.disk import remove

FILES = "files"
LOCK = "lock"
KEPT = "kept"
"""Marks a slot whose files are a person's now, and are never cleared away."""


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
    def __init__(self, path: Path, lock: int, folder: int) -> None:
        self.path = path
        self.lock = lock
        self._folder = folder

    @classmethod
    def seize(cls, path: Path) -> Slot | None:
        """The slot at `path`, unless somebody else has it, or a cleaner is at work in it."""
        if (lock := try_lock(path / LOCK)) is None:
            return None
        try:
            slot = cls(path, lock, os.open(path, os.O_RDONLY | os.O_DIRECTORY))
        except OSError as error:
            unlock(lock)
            if isinstance(error, FileNotFoundError):
                return None
            raise
        try:
            fcntl.flock(slot._folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            slot.release()
            return None
        except OSError:
            pass  # This file system cannot lock a folder, for a cleaner either.
        return slot

    @property
    def files(self) -> Path:
        return self.path / FILES

    def move(self, path: Path) -> None:
        self.path = self.path.rename(path)

    def keep(self) -> None:
        """Give the slot up, and leave its files where they are for good. It needs no free space."""
        try:
            for name in set(os.listdir(self.path)) - {FILES, LOCK}:
                remove(self.path / name)
            (self.path / LOCK).touch()
            (self.path / LOCK).rename(self.path / KEPT)
        finally:
            self.release()

    def release(self) -> None:
        with suppress(OSError):
            unlock(self._folder)
        unlock(self.lock)

    def destroy(self) -> None:
        try:
            remove(self.files)  # First, so that the lock is there for as long as the work takes.
            remove(self.path)
        finally:
            self.release()
