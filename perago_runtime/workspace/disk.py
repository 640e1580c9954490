"""Small operations on files and folders, and the words for their failures."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ByteSize

from perago_runtime.errors import PeragoError

NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL

_BLOCK = 4096


class Status(NamedTuple):
    """What `stat` says of a file, as far as a write or a replacement would change it."""

    size: int
    mode: int
    links: int
    inode: int
    modified: int
    changed: int
    """Unlike `modified`, no program can set this time."""

    @classmethod
    def of(cls, found: os.stat_result) -> Status:
        return cls(
            found.st_size, found.st_mode, found.st_nlink, found.st_ino, found.st_mtime_ns, found.st_ctime_ns
        )

    @property
    def executable(self) -> bool:
        return bool(self.mode & stat.S_IXUSR)


class Opened:
    """A descriptor, for a `with` block. It follows no link, and does not wait for a pipe's other end."""

    __slots__ = ("_descriptor",)

    def __init__(
        self, path: str | Path, flags: int = os.O_RDONLY, *, executable: bool = False, at: int | None = None
    ) -> None:
        mode = 0o777 if executable else 0o666
        self._descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, mode, dir_fd=at)

    def __enter__(self) -> int:
        return self._descriptor

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


def write_at(descriptor: int, data: bytes, offset: int) -> None:
    while (written := os.pwrite(descriptor, data, offset)) < len(data):
        data, offset = data[written:], offset + written


def children(folder: str) -> list[tuple[str, Status]]:
    found = []
    with Opened(folder.rstrip("/"), os.O_DIRECTORY) as descriptor, os.scandir(descriptor) as entries:
        for entry in entries:
            try:  # noqa: SIM105 - `suppress` would take longer than the call
                found.append((entry.name, Status.of(entry.stat(follow_symlinks=False))))
            except FileNotFoundError:
                pass
    return found


def remove(path: str | Path) -> None:
    """Remove whatever is there, as far as that is possible."""
    with suppress(OSError, RecursionError):
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            os.unlink(path)
            return
        try:
            shutil.rmtree(path)
        except OSError:  # A function may have left folders that even their owner cannot write to.
            os.chmod(path, 0o700)
            for parent, folders, _ in os.walk(path):
                for folder in (Path(parent, name) for name in folders):
                    with suppress(OSError):
                        if not folder.is_symlink():
                            folder.chmod(0o700)
            shutil.rmtree(path, ignore_errors=True)


def attributes(path: str | Path) -> list[str]:
    """The extended attributes that a program has set."""
    if sys.platform == "linux":
        with suppress(OSError):
            return [name for name in os.listxattr(path, follow_symlinks=False) if name.startswith("user.")]
    return []


def footprint(sizes: Iterable[int]) -> int:
    """About what files of these sizes take on a disk."""
    return sum(-(-size // _BLOCK) * _BLOCK for size in sizes)


def free_space(folder: Path) -> int:
    usage = shutil.disk_usage(folder)
    return usage.free if usage.total else 2**63  # Some mounts report no size at all.


def too_little_room(folder: Path, needed: int, free: int, way_out: str) -> PeragoError:
    return PeragoError(
        f"The files need {_amount(needed)}, and the disk of {folder} has {_amount(free)} free. "
        f"Nothing was downloaded. {way_out}",
        code="disk_full",
    )


@contextmanager
def disk_errors(folder: Path, way_out: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise PeragoError(
            f"Cannot work in {folder}: {error.strerror or error}. {way_out}",
            code="disk_full" if full else "disk_error",
        ) from None


def _amount(size: int) -> str:
    return f"{ByteSize(size).human_readable(separator=' ')} ({size:,} bytes)"
