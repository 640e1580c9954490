"""Making sure that what is in a folder is all that was written to it.

A file that is still open may lack its last buffer, and an archive its index. What Python knows how to
finish is finished, as at the end of a script. Anything else is refused by name.
"""

from __future__ import annotations

import fcntl
import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from perago_runtime.errors import PeragoError
from perago_runtime.worker.keeper import children_of

_WINDING_DOWN_SECONDS = 0.2
# Started on first use, kept for good, and never given work by the function.
_HARMLESS_THREADS = ("tqdm.", "opentelemetry.", "perago_runtime.")
# Classes that only `close` completes, outermost first, and the attribute that leads to their file.
_WRAPPERS = (
    ("tarfile", "TarFile", "fileobj"),
    ("zipfile", "ZipFile", "fp"),
    ("gzip", "GzipFile", "fileobj"),
    ("bz2", "BZ2File", "_fp"),
    ("lzma", "LZMAFile", "_fp"),
)


class OpenFiles:
    """Made before the work begins. Threads that exist by then are not held against it."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = os.path.join(os.path.realpath(folder), "")
        self._threads = set(threading.enumerate())

    def finish(self) -> None:
        """Flush or close what is open in the folder, or raise if a file there may be incomplete."""
        self.detach_loggers()
        if self.ours():
            gc.collect()  # Files that only a reference cycle kept open close here.
        if self.ours() and (threads := self.new_threads()) and (files := self.ours()):
            raise _still_open(min(files.values()), f"the thread {threads[0].name!r} is running")
        if files := self.ours():
            whole = self._complete(files) | self.mapped()
            if unknown := set(self.ours().values()) - whole:
                raise _still_open(min(unknown), "whatever opened it may have more to write")
        for name in self._subprocesses_files():
            raise _still_open(name, "a subprocess is writing it")

    def detach_loggers(self) -> None:
        """A handler would open its file again at the next record, when the folder is gone."""
        known = (logging.root, *logging.root.manager.loggerDict.values())
        for logger in (each for each in known if isinstance(each, logging.Logger)):
            for handler in list(logger.handlers):
                if isinstance(handler, logging.FileHandler) and self._inside(handler.baseFilename):
                    logger.removeHandler(handler)
                    handler.close()

    def ours(self) -> dict[int, str]:
        """The folder's files that this process has open for writing, by descriptor."""
        files = {}
        with suppress(OSError):
            for descriptor in map(int, os.listdir("/proc/self/fd" if sys.platform == "linux" else "/dev/fd")):
                with suppress(OSError):
                    writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
                    if writable and (name := self._name(_path_of(descriptor))):
                        files[descriptor] = name
        return files

    def mapped(self) -> set[str]:
        """The folder's files that this process has mapped for writing. A mapping has no buffer."""
        with suppress(OSError), open("/proc/self/maps", "rb") as file:
            if os.fsencode(self._folder) in (maps := file.read()):
                lines = (line for line in maps.splitlines() if b" rw-s " in line)
                return {name for line in lines if (name := self._name(os.fsdecode(line.split(None, 5)[-1])))}
        return set()

    def new_threads(self) -> list[threading.Thread]:
        new = [each for each in threading.enumerate() if each not in self._threads and _may_write(each)]
        give_up = time.monotonic() + _WINDING_DOWN_SECONDS
        for thread in new:
            with suppress(RuntimeError):  # It is only just starting.
                thread.join(max(0.0, give_up - time.monotonic()))
        return [thread for thread in new if thread in threading.enumerate()]

    def _complete(self, files: dict[int, str]) -> set[str]:
        """Returns the files that are whole though they stay open."""
        for text in _writers(files, "io", "TextIOBase"):
            text.flush()
        for wrapping in _WRAPPERS:
            for wrapper in _writers(files, *wrapping):
                wrapper.close()
        for connection in _instances("sqlite3", "Connection"):
            with suppress(connection.Error):  # It is closed, or another thread's.
                cursor = connection.cursor()
                cursor.row_factory = None
                path = os.fsdecode(cursor.execute("PRAGMA database_list").fetchall()[0][2])
                if path and self._inside(path) and not connection.in_transaction:
                    connection.close()
        whole = set()
        for file in _writers(files, "io", "IOBase"):
            file.flush()
            whole.add(files[file.fileno()])
        return whole

    def _subprocesses_files(self) -> Iterator[str]:
        if not _has_subprocesses():
            return
        pending = list(children_of(os.getpid()))
        for pid in pending:
            pending += children_of(pid)
            with suppress(OSError):
                for link in os.scandir(f"/proc/{pid}/fd"):
                    with suppress(OSError):  # A descriptor's link has the write bit if it can write.
                        writable = link.stat(follow_symlinks=False).st_mode & 0o200
                        if writable and (name := self._name(os.readlink(link))):
                            yield name

    def _inside(self, path: str) -> bool:
        return os.path.realpath(path).startswith(self._folder)

    def _name(self, real_path: str) -> str | None:
        is_ours = real_path.startswith(self._folder) and not real_path.endswith(" (deleted)")
        return real_path.removeprefix(self._folder) if is_ours else None


def _instances(module: str, name: str) -> list[Any]:
    """Of a class whose module may never have been imported."""
    kind = getattr(sys.modules.get(module), name, None)
    return [each for each in gc.get_objects() if issubclass(type(each), kind)] if kind else []


def _writers(files: dict[int, str], module: str, name: str, attribute: str | None = None) -> list[Any]:
    found = []
    for each in _instances(module, name):
        with suppress(Exception):  # It is closed, or is no file of the system's.
            if (getattr(each, attribute) if attribute else each).fileno() in files:
                found.append(each)
    return found


def _still_open(name: str, cause: str) -> PeragoError:
    return PeragoError(
        f"{name!r} is still open for writing, and {cause}. It may be incomplete, so nothing was published. "
        "Close files, and wait for the threads and subprocesses that write them.",
        code="file_still_open",
    )


def _has_subprocesses() -> bool:
    if sys.platform != "linux":
        return False  # We could not look into them.
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # Looks, and reaps nobody.
    except ChildProcessError:
        return False
    return True


def _may_write(thread: threading.Thread) -> bool:
    if isinstance(thread, threading._DummyThread):  # A native library's, which once called into Python.
        return False
    origin = getattr(thread, "_target", None) or type(thread)
    return not str(getattr(origin, "__module__", "")).startswith(_HARMLESS_THREADS)


def _path_of(descriptor: int) -> str:
    if sys.platform == "darwin":
        return os.fsdecode(fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024)).rstrip(b"\0"))
    return os.readlink(f"/proc/self/fd/{descriptor}")
