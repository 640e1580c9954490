"""What a file system can prove about its files. Each claim is tried out, never assumed."""

from __future__ import annotations

import fcntl
import mmap
import os
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from perago_runtime.workspace.disk import Opened

_TICK_TRIES = 50
_TICK_PAUSE = 0.001


@dataclass(frozen=True, slots=True)
class Traits:
    shows_writes: bool
    """Every write moves the file's change time. On tmpfs, one through `mmap` does not."""
    shows_writers: bool
    """`may_have_writer` can say no."""


_known: dict[int, Traits] = {}


def traits(folder: Path) -> Traits:
    """`folder` must be ours alone."""
    if (device := folder.stat().st_dev) not in _known:
        _known[device] = _try_out(folder / "probe")
    return _known[device]


def clock_passes(descriptor: int, moment: int) -> bool:
    """Wait until a write would be stamped later than `moment`. The clock ticks every few milliseconds."""
    for tries in range(_TICK_TRIES):
        os.utime(descriptor)
        if os.fstat(descriptor).st_ctime_ns > moment:
            return True
        if tries:  # Newer kernels stamp finely as soon as somebody has looked.
            time.sleep(_TICK_PAUSE)
    return False


def may_have_writer(path: str) -> bool:
    """False only if no process has the file open or mapped for writing. Linux grants a lease only then."""
    if sys.platform == "linux":
        with suppress(OSError), Opened(path) as descriptor:
            # Should a writer come in this instant we are signalled, and the usual SIGIO would end us.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            return False
    return True


def may_be_stood_in(folder: Path) -> bool:
    """False only if no process has its working directory in there, which would follow a rename."""
    inside = f"{folder.resolve()}/"
    try:
        processes = [name for name in os.listdir("/proc") if name.isdecimal()]
    except OSError:
        return True
    for process in processes:
        with suppress(OSError):  # It has ended, or is another user's, who cannot enter.
            if f"{os.readlink(f'/proc/{process}/cwd')}/".startswith(inside):
                return True
    return False


def _try_out(probe: Path) -> Traits:
    probe.write_bytes(b"0")
    try:
        with Opened(probe, os.O_RDWR) as descriptor:
            shows_writes = _shows_a_mapped_write(probe, descriptor)
            sees_ours = may_have_writer(str(probe))
        return Traits(shows_writes, sees_ours and not may_have_writer(str(probe)))
    finally:
        probe.unlink()


def _shows_a_mapped_write(probe: Path, descriptor: int) -> bool:
    before = os.fstat(descriptor).st_ctime_ns
    with suppress(OSError), Opened(probe.parent, os.O_DIRECTORY) as folder:
        if clock_passes(folder, before):
            with mmap.mmap(descriptor, 1) as mapping:
                mapping[0] += 1  # The hardest case: read first, never flushed, and still mapped.
                return probe.stat().st_ctime_ns != before
    return False
