"""The modification times of a commit's files and folders. They are the objects' own, warm or cold."""

from __future__ import annotations

import time
from collections.abc import Mapping

from perago_runtime.ports.store import Entry

EARLIEST = 315_619_200 * 10**9
"""2 January 1980, in nanoseconds. A ZIP archive refuses a file that is older."""

_STEP = 1000
"""The least that still shows in `st_mtime`, which is a float."""


def times_of(entries: Mapping[str, Entry]) -> dict[str, int]:
    """In nanoseconds, by path. A folder has the time of the newest object in it, at any depth."""
    stored = _in_the_past({entry.modified for entry in entries.values()})
    times = {"": EARLIEST}
    for path, entry in entries.items():
        moment = stored[entry.modified]
        while times.get(path, 0) < moment:
            times[path] = moment
            path = path[: path.rfind("/", 0, -1) + 1]
    return times


def _in_the_past(seconds: set[float]) -> dict[float, int]:
    """What a function writes must be newer than its input, even if the store's clock is ahead of ours.

    So times that are still to come are put just before now, in their order.
    """
    now = time.time_ns()
    times = {each: max(round(each * 10**6) * 1000, EARLIEST) for each in seconds}
    ahead = sorted(each for each in seconds if times[each] > now)
    start = max([now - len(ahead) * _STEP, *(moment for moment in times.values() if moment <= now)])
    return times | {each: start + place * _STEP for place, each in enumerate(ahead, 1)}
