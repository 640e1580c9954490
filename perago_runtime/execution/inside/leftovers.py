"""What a function left behind that could still write to its folder, or read from it.

Folders are reused, so a process with such leftovers is ended before its folder is compared.
"""

from __future__ import annotations

import gc
import os

from perago_runtime.execution.idle_pools import idle_subprocesses
from perago_runtime.execution.keeper import children_of
from perago_runtime.execution.open_files import OpenFiles


class Leftovers:
    """Made before a call. What is at work by then, such as a server started at import, is not its doing."""

    def __init__(self, files: OpenFiles) -> None:
        self._files = files
        self._subprocesses = _working_subprocesses()

    def find(self) -> list[str]:
        """In words, for the log."""
        found = [f"the thread {thread.name!r}" for thread in self._files.new_threads()]
        if new := (_working_subprocesses() - self._subprocesses) | self._files.subprocesses_inside():
            found.append("a subprocess" if len(new) == 1 else f"{len(new)} subprocesses")
        if self._files.ours() or self._files.mapped():
            gc.collect()  # Files that only a reference cycle kept open close here.
            names = {*self._files.ours().values(), *self._files.mapped()}
            found += [f"the open file {name!r}" for name in sorted(names)]
        return found


def reap() -> bool:
    """Adopted orphans have nobody else to do that. Says whether any subprocess is still running."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _working_subprocesses() -> set[int]:
    if not reap():
        return set()
    # Without /proc we know only that there are some.
    return (children_of(os.getpid()) or {0}) - idle_subprocesses()
