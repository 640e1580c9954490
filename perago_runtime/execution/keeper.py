"""Starts the process that runs functions, and makes sure that it and all it started end together.

`python keeper.py DESCRIPTOR COMMAND...` runs the command until it exits. A byte on standard input kills
it at once. The end of standard input, which is what the worker's death looks like, does so after a moment.
The keeper then ends whatever is left, and prints the command's exit status. Being a process of its own, it
works while a function holds the GIL.

This file is run as a script and imports nothing of the package, so that it stays at a few MiB.
"""

import _thread
import os
import signal
import sys
import time
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_MOMENT = 1.0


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


def kill(pid: int, number: int = signal.SIGKILL) -> bool:
    """A negative number names a process group."""
    try:
        os.kill(pid, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def flush_c_streams() -> None:
    """What a native library has printed waits in a buffer of its own."""
    _call_c("fflush", 0)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        _call_c("prctl", option, value, 0, 0, 0)


def _call_c(name: str, *numbers: int) -> None:
    with suppress(ImportError, OSError, AttributeError):
        import ctypes

        getattr(ctypes.pythonapi, name)(*map(ctypes.c_ulong, numbers))


def _watch_worker(child: int) -> None:
    if not os.read(0, 1):
        time.sleep(_MOMENT)
    kill(child)


def _let_group_end(group: int) -> None:
    """A pool's resource tracker ignores SIGTERM, and frees the pool's shared memory once the rest is gone."""
    give_up = time.monotonic() + _MOMENT
    kill(-group, signal.SIGTERM)
    with suppress(ChildProcessError):
        while time.monotonic() < give_up:
            if not os.waitpid(-group, os.WNOHANG)[0]:
                time.sleep(0.005)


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
    _let_group_end(child)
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
