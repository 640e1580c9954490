"""What a function left behind that could still write to its folder.

Folders are reused, so a process with such leftovers is ended before its folder is compared.
"""

from __future__ import annotations

import gc
import os
import sys

from perago_runtime.worker.keeper import children_of
from perago_runtime.worker.open_files import OpenFiles


class Leftovers:
    """Made before a call. What exists by then, such as a pool made at import, is not held against it."""

    def __init__(self, folder: str) -> None:
        self._files = OpenFiles(folder)
        self._subprocesses = running_subprocesses()

    def find(self) -> list[str]:
        """In words, for the log."""
        found = [f"the thread {thread.name!r}" for thread in self._files.new_threads()]
        if new := running_subprocesses() - self._subprocesses - _multiprocessing_helpers():
            found.append("a subprocess" if len(new) == 1 else f"{len(new)} subprocesses")
        if self._files.ours() or self._files.mapped():
            gc.collect()  # Files that only a reference cycle kept open close here.
            names = {*self._files.ours().values(), *self._files.mapped()}
            found += [f"the open file {name!r}" for name in sorted(names)]
        return found


def running_subprocesses() -> set[int]:
    """Also reaps those that have ended, since adopted orphans have nobody else to do that."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return set()
    return children_of(os.getpid()) or {0}  # Without /proc we know only that there are some.


def _multiprocessing_helpers() -> set[int]:
    """It keeps these for the life of the process. A fork server that has workers is no mere helper."""
    tracker = getattr(sys.modules.get("multiprocessing.resource_tracker"), "_resource_tracker", None)
    server = getattr(sys.modules.get("multiprocessing.forkserver"), "_forkserver", None)
    helpers = getattr(tracker, "_pid", None), getattr(server, "_forkserver_pid", None)
    return {pid for pid in helpers if pid and not children_of(pid)}
