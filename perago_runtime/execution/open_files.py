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
from perago_runtime.execution.idle_pools import working_threads
from perago_runtime.execution.keeper import children_of

_WINDING_DOWN_SECONDS = 0.2
_WAIT = "Close files, and wait for the threads and subprocesses that write them."
_AT_EXIT = (
    "Close it. If a library keeps it open until Python exits, as dbt does, use @task(fresh_process=True): "
    "its process exits before the folder is read."
)
# Classes that only `close` completes, outermost first, and the attribute that leads to their file.
_WRAPPERS = (
    ("tarfile", "TarFile", "fileobj"),
    ("zipfile", "ZipFile", "fp"),
    ("gzip", "GzipFile", "fileobj"),
    ("bz2", "BZ2File", "_fp"),
    ("lzma", "LZMAFile", "_fp"),
)


class OpenFiles:
    """Made before the work begins. Threads that are at work by then are not held against it."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = os.path.join(os.path.realpath(folder), "")
        self._threads = working_threads()

    def finish(self, *, exiting: bool = False) -> None:
        """Flush or close what is open in the folder, or raise if a file there may be incomplete.

        A process that is `exiting` normally leaves libraries to close their own files.
        """
        self.detach_loggers()
        if self.ours():
            gc.collect()  # Files that only a reference cycle kept open close here.
        if self.ours() and (threads := self.new_threads()) and (files := self.ours()):
            raise _still_open(min(files.values()), f"the thread {threads[0].name!r} is running")
        if files := self.ours():
            whole = self._complete(files) | self.mapped()
            if not exiting and (unknown := set(self.ours().values()) - whole):
                raise _still_open(min(unknown), "whatever opened it may have more to write", _AT_EXIT)
        for _, name, is_writing in self._subprocesses_files():
            if is_writing:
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

    def mapped(self, pid: int | str = "self") -> set[str]:
        """The folder's files that a process has mapped for writing. A mapping has no buffer."""
        with suppress(OSError), open(f"/proc/{pid}/maps", "rb") as file:
            if os.fsencode(self._folder) in (maps := file.read()):
                lines = (line for line in maps.splitlines() if b" rw-s " in line)
                return {name for line in lines if (name := self._name(os.fsdecode(line.split(None, 5)[-1])))}
        return set()

    def new_threads(self) -> list[threading.Thread]:
        """Those that have gone to work since, and do not finish within a moment."""
        give_up = time.monotonic() + _WINDING_DOWN_SECONDS
        while (new := working_threads() - self._threads) and time.monotonic() < give_up:
            time.sleep(0.002)
        return sorted(new, key=lambda thread: thread.name)

    def subprocesses_inside(self) -> set[int]:
        """Those that stand in the folder, or have a file there open or mapped."""
        found = {pid for pid, _, _ in self._subprocesses_files()}
        for pid in _descendants():
            with suppress(OSError):
                if self._inside(os.readlink(f"/proc/{pid}/cwd")) or self.mapped(pid):
                    found.add(pid)
        return found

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

    def _subprocesses_files(self) -> Iterator[tuple[int, str, bool]]:
        """Who has which file open, and whether for writing."""
        for pid in _descendants():
            with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as links:
                for link in links:
                    with suppress(OSError):  # A descriptor's link has the write bit if it can write.
                        if name := self._name(os.readlink(link)):
                            yield pid, name, bool(link.stat(follow_symlinks=False).st_mode & 0o200)

    def _inside(self, path: str) -> bool:
        return f"{os.path.realpath(path)}/".startswith(self._folder)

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


def _still_open(name: str, cause: str, way_out: str = _WAIT) -> PeragoError:
    return PeragoError(
        f"{name!r} is still open for writing, and {cause}. It may be incomplete, so nothing was published. "
        + way_out,
        code="file_still_open",
    )


def _descendants() -> list[int]:
    if sys.platform != "linux":
        return []  # We could not look into them.
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # Looks, and reaps nobody.
    except ChildProcessError:
        return []
    found = list(children_of(os.getpid()))
    for pid in found:
        found += children_of(pid)
    return found


def _path_of(descriptor: int) -> str:
    if sys.platform == "darwin":
        return os.fsdecode(fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024)).rstrip(b"\0"))
    return os.readlink(f"/proc/self/fd/{descriptor}")
