"""Noticing a function that wrote to a relative path, where it meant its own folder."""

from __future__ import annotations

import os
import stat
import sys
import time
from contextlib import suppress

_MOST_ENTRIES = 2000
_COARSE_CLOCK = 5 if sys.platform == "linux" else time.CLOCK_REALTIME
"""The one that files get their times from."""


def file_time() -> int:
    return time.clock_gettime_ns(_COARSE_CLOCK)


def written_since(moment: int, folder: str) -> str | None:
    """A file at or near the top of the working directory, other than our own log and tasks' folders."""
    ours = {os.path.dirname(os.path.dirname(folder))}
    logs = [os.fstat(descriptor) for descriptor in (1, 2)]
    pending, seen = [os.curdir], 0
    for parent in pending:
        with suppress(OSError), os.scandir(parent) as entries:
            for entry in entries:
                if (seen := seen + 1) > _MOST_ENTRIES:
                    return None
                if entry.name.startswith((".", "__pycache__")) or entry.name.endswith(".log"):
                    continue
                found = entry.stat(follow_symlinks=False)
                if stat.S_ISDIR(found.st_mode):
                    pending += {os.path.abspath(entry.path)} - ours
                elif found.st_ctime_ns >= moment and not any(os.path.samestat(found, log) for log in logs):
                    return os.path.relpath(entry.path)
    return None
