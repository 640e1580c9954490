"""Starts the process that runs functions, and makes sure that it and all it started end together.

`python keeper.py DESCRIPTOR COMMAND...` runs the command until it exits or until standard input
closes, which is also what the worker's death looks like. It then kills whatever is left, and prints
the command's exit status. Being a process of its own, it works while a function holds the GIL.

This file is run as a script and imports nothing of the package, so that it stays at a few MiB.
"""

import _thread
import os
import signal
import sys
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> None:
    """On Linux, stay the ancestor even of processes that start a session or detach themselves."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def children_of(parent: int) -> set[int]:
    """Empty where there is no /proc."""
    found = set()
    for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
        if name.isdecimal():
            with suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as stat:
                if int(stat.read().rpartition(b")")[2].split()[1]) == parent:
                    found.add(int(name))
    return found


def kill(pid: int) -> bool:
    """A negative number names a process group."""
    try:
        os.kill(pid, signal.SIGKILL)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _watch_worker(child: int) -> None:
    os.read(0, 1)
    kill(child)


def _keep(descriptor: int, command: list[str]) -> int:
    adopt_orphans()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # Not SIG_IGN, which the command would inherit.
    # What a function prints goes to stderr: stdout is for results.
    streams = [(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0), (os.POSIX_SPAWN_DUP2, 2, 1)]
    child = os.posix_spawn(command[0], command, os.environ, file_actions=streams, setpgroup=0)
    os.close(descriptor)
    _thread.start_new_thread(_watch_worker, (child,))
    while (ended := os.wait())[0] != child:
        pass
    kill(-child)
    # Each death hands us that process's own children, so go on until none is left.
    while killed := [pid for pid in children_of(os.getpid()) if kill(pid)]:
        for pid in killed:
            os.waitpid(pid, 0)
    return os.waitstatus_to_exitcode(ended[1])


if __name__ == "__main__":
    status = _keep(int(sys.argv[1]), sys.argv[2:])
    with suppress(BrokenPipeError):
        os.write(1, b"%d" % status)
    os._exit(0)
