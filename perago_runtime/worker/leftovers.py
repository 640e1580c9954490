"""What a function left behind that could still write to its folder.

Folders are reused, so a process with such leftovers is ended before its folder is compared.
"""

from __future__ import annotations

import fcntl
import gc
import io
import os
import sys
import threading
import time
from contextlib import suppress

from perago_runtime.worker.keeper import children_of

_WINDING_DOWN_SECONDS = 0.2
# Started on first use, kept for good, and never given work by the function.
_HARMLESS_THREADS = ("tqdm.", "opentelemetry.")


class Leftovers:
    """Made before a call. What exists by then, such as a pool made at import, is not held against it."""

    def __init__(self, folder: str) -> None:
        self._folder = os.path.join(os.path.realpath(folder), "")
        self._threads = set(threading.enumerate())
        self._subprocesses = running_subprocesses()

    def find(self) -> list[str]:
        """In words, for the log."""
        found = [f"the thread {thread.name!r}" for thread in self._new_threads()]
        if new := running_subprocesses() - self._subprocesses - _resource_tracker():
            found.append("a subprocess" if len(new) == 1 else f"{len(new)} subprocesses")
        if self._open_files() or self._has_mapping():
            gc.collect()  # Files that only a reference cycle kept open close here.
            files = self._open_files()
            _flush(set(files))
            found += [f"the open file {name!r}" for name in files.values()]
            if not files and self._has_mapping():
                found.append("a file mapped into memory")
        return found

    def _new_threads(self) -> list[threading.Thread]:
        new = [each for each in threading.enumerate() if each not in self._threads and _may_write(each)]
        give_up = time.monotonic() + _WINDING_DOWN_SECONDS
        for thread in new:
            with suppress(RuntimeError):  # It is only just starting.
                thread.join(max(0.0, give_up - time.monotonic()))
        return [thread for thread in new if thread in threading.enumerate()]

    def _open_files(self) -> dict[int, str]:
        files = {}
        with suppress(OSError):
            for descriptor in map(int, os.listdir("/proc/self/fd" if sys.platform == "linux" else "/dev/fd")):
                with suppress(OSError):
                    writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
                    if writable and (path := _path_of(descriptor)).startswith(self._folder):
                        files[descriptor] = path.removeprefix(self._folder)
        return files

    def _has_mapping(self) -> bool:
        folder = os.fsencode(self._folder)
        with suppress(OSError), open("/proc/self/maps", "rb") as file:
            if folder in (maps := file.read()):
                return any(folder in line and b" rw-s " in line for line in maps.splitlines())
        return False


def running_subprocesses() -> set[int]:
    """Also reaps those that have ended, since adopted orphans have nobody else to do that."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return set()
    return children_of(os.getpid()) or {0}  # Without /proc we know only that there are some.


def _resource_tracker() -> set[int]:
    """`multiprocessing` keeps this helper for the life of the process."""
    tracker = getattr(sys.modules.get("multiprocessing.resource_tracker"), "_resource_tracker", None)
    return {getattr(tracker, "_pid", None) or -1}


def _may_write(thread: threading.Thread) -> bool:
    if isinstance(thread, threading._DummyThread):  # A native library's, which once called into Python.
        return False
    origin = getattr(thread, "_target", None) or type(thread)
    return not str(getattr(origin, "__module__", "")).startswith(_HARMLESS_THREADS)


def _path_of(descriptor: int) -> str:
    if sys.platform == "darwin":
        return os.fsdecode(fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024)).rstrip(b"\0"))
    return os.readlink(f"/proc/self/fd/{descriptor}")


def _flush(descriptors: set[int]) -> None:
    """As the end of a script would, so that what the function wrote is what gets published."""
    for each in gc.get_objects() if descriptors else ():
        if issubclass(type(each), io.IOBase):
            with suppress(Exception):
                if each.fileno() in descriptors:
                    each.flush()
